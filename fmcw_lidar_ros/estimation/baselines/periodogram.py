"""The conventional method: the peak of each chirp's periodogram is its beat frequency.

The paper describes it in sections IV and VII-A1.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.baselines.beamwise import (
    BeamwiseMethod,
    Echo,
    detection_share,
    needs_periods_of,
)
from fmcw_lidar_ros.estimation.method import EstimatorSettings
from fmcw_lidar_ros.estimation.phases import on_steps, phasor, wrap
from fmcw_lidar_ros.estimation.power import Beams
from fmcw_lidar_ros.sensor.ambiguity import Space
from fmcw_lidar_ros.sensor.sensor import Sensor, range_per_delay, to_delay
from fmcw_lidar_ros.sensor.sweeps import Floats

_CACHED_SAMPLES = 1 << 19  # Of the weights that are kept: 8 MB.


class Chirps(NamedTuple):
    """The up-chirps of a beam, or its down-chirps: a row each, padded to the longest."""

    samples: NDArray[np.intp]
    """(chirps, samples) of indices into the beam."""
    inside: NDArray[np.bool_]
    """False for the padding."""
    threshold: float
    """The share of their energy that a peak must hold."""


class Periodogram(BeamwiseMethod):
    """Frequencies are in cycles a sample. The periodograms of like chirps are added."""

    @classmethod
    def refusal(cls, sensor: Sensor) -> str | None:
        reason = needs_periods_of("triangular", sensor)
        if sensor.real_valued and sensor.frequency_offset and not reason:
            return "cannot tell the sign of a real beat that has a sensor.frequency_offset"
        return reason

    @classmethod
    def space(cls, sensor: Sensor) -> Space:
        """Equation (31), or (28) for real samples."""
        chirps = min(sensor.sample_rate / sensor.bandwidth / (1 + sensor.real_valued), 2)
        reach, speed = (
            range_per_delay(sensor) * sensor.chirp_duration * chirps,
            sensor.max_velocity / 2,
        )
        if sensor.real_valued:
            return Space(max(reach - sensor.internal_path_length / 2, 0.0), speed, rhombus=True)
        return Space(reach, speed)

    def __init__(self, sensor: Sensor, settings: EstimatorSettings) -> None:
        super().__init__(sensor, settings)
        # The nudge keeps a sample that falls on a turning point in the chirp that it starts.
        number, self._age = np.divmod(self.time + 1e-6 / sensor.sample_rate, sensor.chirp_duration)
        self._chirps = [self._gather(number, number % 2 == side) for side in (0, 1)]
        self._delay_per_cycle = sensor.sample_rate * sensor.chirp_duration / sensor.bandwidth
        self._weights = functools.lru_cache(_CACHED_SAMPLES // self.count)(self._make_weights)
        if not sensor.real_valued:
            self.delay_period = self._delay_per_cycle

    def locate(self, beam: Beams, snr: float) -> Echo | None:
        single = beam.astype(np.complex64 if np.iscomplexobj(beam) else np.float32)
        beats, shares = [], []
        for chirps in self._chirps:
            rows = single[chirps.samples] * chirps.inside
            beat, power = self._peak(rows)
            share = power / (rows.shape[1] * float(np.vdot(rows, rows).real) + 1e-300)
            shares.append(2 * share if self.sensor.real_valued else share)
            if shares[-1] < chirps.threshold:
                return None
            beats.append(self.refine(rows, beat))
        up, down = wrap(np.array(beats))
        up, down = (abs(up), -abs(down)) if self.sensor.real_valued else four_cases(up, down)
        # Equation (19), which these signs turn into (21) for real samples.
        delay, doppler = self._delay_per_cycle * (up - down) / 2, (up + down) / 2
        if not self.sensor.real_valued:
            # The beats' errors depend on the true delay, which an internal path may put aliases on.
            inside = float(to_delay(self.sensor, 0.0))
            delay += self.delay_period * math.ceil((inside - delay) / self.delay_period - 0.01)
        rate = self.sensor.sample_rate
        return Echo(delay, doppler * rate, self._weights(math.ceil(delay * rate)), min(shares))

    def refine(self, rows: Beams, beat: float) -> float:
        """For a subclass: a better beat, from (chirps, samples) and their periodogram's peak."""
        return beat

    def _gather(self, number: Floats, chosen: NDArray[np.bool_]) -> Chirps:
        samples = np.flatnonzero(chosen & self.kept)
        _, first, lengths = np.unique(number[samples], return_index=True, return_counts=True)
        column = np.arange(lengths.max())
        inside = column < lengths[:, None]
        freedom = len(samples) / 2 if self.sensor.real_valued else len(samples)
        threshold = detection_share(
            freedom, len(column), self.settings.false_alarm_rate, len(first)
        )
        return Chirps((samples[first, None] + column) * inside, inside, threshold)

    def _peak(self, rows: Beams) -> tuple[float, float]:
        """The beat and power of equation (33): a padded FFT's highest bin, then Newton's method."""
        length = rows.shape[1]
        padded = scipy.fft.next_fast_len(4 * length)
        beat = int(spectrum(rows, padded).argmax()) / padded
        index, powers = _centred_powers(length)
        for _ in range(2):
            moments = (rows * phasor(-beat * index)) @ powers
            (power, slope, second), (_, first, _), _ = (moments.conj().T @ moments).tolist()
            curvature = second.real - first.real
            if curvature > 0:
                beat += min(max(slope.imag / (2 * np.pi * curvature), -1 / padded), 1 / padded)
        return beat, power.real

    def _make_weights(self, lag: int) -> Floats:
        """A peak is the slope of the phase over the part of each chirp that has a steady beat."""
        steady = self._age >= min(lag / self.sensor.sample_rate, 0.75 * self.sensor.chirp_duration)
        slopes = np.zeros((2, self.count))
        for slope, (index, inside, _) in zip(slopes, self._chirps, strict=True):
            used = inside & steady[index]
            middle = (index * used).sum(axis=1) / np.maximum(used.sum(axis=1), 1)
            offset = (index - middle[:, None])[used]
            slope[index[used]] = offset / max(np.sum(offset**2), 1.0)
        up, down = on_steps(slopes) / 2
        return np.array(
            [self._delay_per_cycle * (up - down), self.sensor.sample_rate * (up + down)]
        )


@functools.lru_cache(maxsize=4)
def _centred_powers(length: int) -> tuple[Floats, NDArray[np.complex64]]:
    index = np.arange(length, dtype=np.float64) - length / 2
    return index, np.vander(index, 3, increasing=True).astype(np.complex64)


def spectrum(rows: Beams, length: int) -> Floats:
    """The summed power spectra of (chirps, samples), each padded to `length` bins."""
    return np.asarray((np.abs(scipy.fft.fft(rows, length)) ** 2).sum(axis=0))


def four_cases(up: float, down: float) -> tuple[float, float]:
    """Undo the aliasing of both chirps' beats, in cycles a sample; equation (30).

    The delay is then positive, and the Doppler shift within a quarter cycle.
    """
    if up + down > 0.5:
        return up, down - 1
    if up + down < -0.5:
        return up + 1, down
    return (up, down) if up > down else (up + 1, down - 1)
