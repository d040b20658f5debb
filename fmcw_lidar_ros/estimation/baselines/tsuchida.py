"""Tsuchida's method: with a short delay, the unwrapped phase is the sweep times that delay.

The paper gives its two equations in section VII-A3.
"""

import math

import numpy as np

from fmcw_lidar_ros.estimation.baselines.beamwise import (
    NEEDS_IQ,
    BeamwiseMethod,
    Echo,
    needs_periods_of,
)
from fmcw_lidar_ros.estimation.method import EstimatorSettings
from fmcw_lidar_ros.estimation.phases import on_steps, phase_steps
from fmcw_lidar_ros.estimation.power import Beams
from fmcw_lidar_ros.sensor.ambiguity import Space
from fmcw_lidar_ros.sensor.sensor import Sensor, samples_per_period, to_delay, to_range

# A step this far from the model, in cycles, means that unwrapping slipped.
_SLIP = 0.45


class Tsuchida(BeamwiseMethod):
    """The mean phase step is the Doppler shift, and the size of what is left gives the delay."""

    @classmethod
    def refusal(cls, sensor: Sensor) -> str | None:
        reason = NEEDS_IQ if sensor.real_valued else needs_periods_of("sinusoidal", sensor)
        if sensor.blanking_time and not reason:
            return "unwraps the whole beam, so sensor.blanking_time must be 0"
        return reason

    @classmethod
    def space(cls, sensor: Sensor) -> Space:
        """Unwrapping fails once the beat frequency reaches half the sample rate."""
        swing = min(sensor.sample_rate / sensor.bandwidth / 2, 1.0)
        delay = 2 * sensor.chirp_duration / np.pi * math.asin(swing)
        reach = float(to_range(sensor, delay))
        return Space(max(reach, 0.0), sensor.max_velocity, rhombus=True)

    def __init__(self, sensor: Sensor, settings: EstimatorSettings) -> None:
        super().__init__(sensor, settings)
        # Only over whole periods does the beat frequency average to the Doppler shift.
        whole = math.floor(sensor.periods) * samples_per_period(sensor)
        self._whole = min(round(whole), self.count)
        self._index = np.arange(self._whole)
        time = self.time[: self._whole]
        self._sent = self.sweep.frequency(time)
        self._sent -= self._sent.mean()
        self._mean_swing = float(np.abs(self._sent).mean())
        self._quadrature = self.sweep.chirp_rate(time) * sensor.chirp_duration / np.pi
        self._step_shapes = np.diff([self._sent, self._quadrature])
        # The steps span a sample less than whole periods; the two beside the gap stand in for it.
        self._average = np.full(self._whole - 1, 1 / whole)
        self._average[[0, -1]] += (whole - self._whole + 1) / (2 * whole)
        signs = np.sign(self._sent)
        delay = on_steps(signs - signs.mean()) / (self._whole * self._mean_swing)
        joint = [delay - delay.sum() * self._average, sensor.sample_rate * self._average]
        self._weights = np.array(joint if self.joint else [delay])
        self._least_delay = min(float(to_delay(sensor, 0.0)), 0.0) - 0.5 / sensor.bandwidth
        # Noise has uniform steps, whose squares have mean 1/12 and variance 1/180.
        odds = math.log(20 / settings.false_alarm_rate)
        self._most_misfit = len(delay) / 12 - math.sqrt(2 * odds * len(delay) / 180)

    def locate(self, beam: Beams, snr: float) -> Echo | None:
        steps = phase_steps(beam[: self._whole])
        phase = np.zeros(self._whole)
        steps.cumsum(out=phase[1:])
        doppler = float(steps @ self._average) if self.joint else 0.0
        phase -= doppler * self._index
        phase -= phase.sum() / len(phase)
        delay = np.abs(phase).sum() / len(phase) / self._mean_swing
        # Not in the paper: an echo almost a period late has the same size but the other sign.
        delay = math.copysign(delay, phase @ self._sent)
        if delay < self._least_delay or snr < 1:
            return None
        # The true phase lags the sweep by half the delay, and is a little smaller than assumed.
        lag = np.pi * delay / (2 * self.sensor.chirp_duration)
        shares = delay * np.array([math.cos(lag), -math.sin(lag)])
        residual = steps - doppler - shares @ self._step_shapes
        if np.abs(residual).max() > _SLIP or residual @ residual > self._most_misfit:
            return None
        doppler *= self.sensor.sample_rate
        return Echo(delay, doppler, self._weights, delay_bias=delay * lag**2 / 6)
