"""Try a sensor's settings on some beams, and see how much of them the echoes explain."""

import dataclasses
import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from fmcw_lidar_ros.estimation.estimator import Estimator
from fmcw_lidar_ros.estimation.phases import phasor, wrap
from fmcw_lidar_ros.estimation.returns import Returns
from fmcw_lidar_ros.formats.captures.capture import Capture
from fmcw_lidar_ros.sensor.ambiguity import nyquist_delay, separates_velocity
from fmcw_lidar_ros.sensor.sensor import (
    SPEED_OF_LIGHT,
    Sensor,
    beat_phase,
    exact_beam_length,
    sample_times,
    to_delay,
    to_doppler,
)
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.survey.spectra import TINY, Records, analytic, centred, power_of

_MAX_READ_BEAMS, _MAX_READ_SAMPLES = 256, 1 << 21  # More show more of the scene, but take longer.
# Of those, the ones on which settings are tried, which happens many times.
_MAX_TRIED_BEAMS, _MAX_TRIED_SAMPLES = 24, 1 << 16
_MIN_TRIED_BEAMS = 4  # However long they are, as some may have no echo.
SUMS_IN_A_CHIRP = 6  # Coherent sums, by which a trial is scored.
_ALIASES = 5  # A trial looks so many times as far as an FFT.
# Beyond half the reach, an echo is also a near one of the sweep that runs the other way.
_REACH_SHARE = 0.45
_ROUNDING_MARGIN = 0.995  # Rounding to three digits adds up to 0.5%.


class Beams(NamedTuple):
    signal: Records
    reference: Records | None

    def some(self, most: int = _MAX_TRIED_BEAMS) -> "Beams":
        """Evenly spread."""
        count = max(_MAX_TRIED_SAMPLES // self.signal.shape[1], _MIN_TRIED_BEAMS)
        count = min(count, most, len(self.signal))
        rows = np.linspace(0, len(self.signal) - 1, count).round().astype(int)
        return Beams(self.signal[rows], None if self.reference is None else self.reference[rows])


def read_beams(capture: Capture) -> Beams:
    sensor = capture.description.sensor
    wanted = min(_MAX_READ_BEAMS, _MAX_READ_SAMPLES // sensor.samples_per_beam)
    signals: list[Records] = []
    references: list[Records] = []
    for frame in capture.frames():
        if len(signals) >= wanted or frame.description.sensor != sensor:
            break
        signals.extend(to_records(sensor, frame.samples[:wanted]))
        references.extend([] if frame.reference is None else to_records(sensor, frame.reference))
    return Beams(np.array(signals[:wanted]), np.array(references[:wanted]) if references else None)


def to_records(sensor: Sensor, samples: Records) -> Records:
    values = np.array(samples[:, : math.floor(exact_beam_length(sensor))], np.float32, order="C")
    return values if sensor.real_valued else values.view(np.complex64)[..., 0]


def estimate(sensor: Sensor, beams: Beams, **options: Any) -> Returns:
    """What `iff` finds. Settings that are only tried deserve no warning."""
    options.setdefault("distance_only", not separates_velocity(sensor))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return Estimator(sensor, **options).estimate(beams.signal, reference=beams.reference)


def near_gate(sensor: Sensor) -> float:
    if not (separates_velocity(sensor) or sensor.reference_delay):
        return 0.0  # On one ramp the search ends with the first alias by itself.
    return min(_REACH_SHARE * sensor.max_range, _ALIASES * unaliased_range(sensor))


def unaliased_range(sensor: Sensor) -> float:
    """To three digits, and so far short of it that rounding lets no second alias in."""
    return float(f"{_ROUNDING_MARGIN * SPEED_OF_LIGHT / 2 * nyquist_delay(sensor):.3g}")


def echo_phase(sensor: Sensor, returns: Returns, time: Floats) -> Floats:
    """In cycles, for each valid beam."""
    delay = to_delay(sensor, returns.range[returns.valid])[:, None]
    doppler = to_doppler(sensor, returns.velocity[returns.valid])[:, None]
    return beat_phase(sensor, time, delay, doppler)


def dechirped(
    sensor: Sensor, signal: Records, returns: Returns, as_analytic: bool = False
) -> Records:
    """The valid beams without their echo's phase, and if asked without its mirror image."""
    cycles = echo_phase(sensor, returns, sample_times(sensor, signal.shape[1]))
    values = centred(signal[returns.valid])
    if as_analytic and sensor.real_valued:
        values, steps = analytic(values), np.diff(cycles, prepend=cycles[:, :1])
        cycles = np.cumsum(np.abs(wrap(steps)), axis=1)
    return np.asarray((values.conj() if sensor.swap_iq else values) * phasor(-cycles))


def explained(sensor: Sensor, signal: Records, returns: Returns) -> float:
    """The mean share of a beam's power that follows its echo. The sums reach across the turns."""
    if not returns.valid.any():
        return 0.0
    values = dechirped(sensor, signal, returns)
    span = max(
        round(min(sensor.chirp_duration * sensor.sample_rate, values.shape[1]) / SUMS_IN_A_CHIRP),
        2,
    )
    sums = power_of(uniform_filter1d(values, span, mode="constant")).mean(axis=1)
    share = sums / (power_of(values).mean(axis=1) + TINY)
    return float(share.sum() * (1 + sensor.real_valued) / len(signal))


def coherent_share(sensor: Sensor) -> float:
    """About the least of a right echo that `explained` keeps, given the laser's phase noise.

    Two samples of one sum lie a third of its length apart, on average.
    """
    return 1 / (1 + 2 * math.pi * sensor.linewidth * sensor.chirp_duration / SUMS_IN_A_CHIRP / 3)


class Trial(NamedTuple):
    sensor: Sensor
    returns: Returns
    score: float


def try_out(sensor: Sensor, beams: Beams, **changes: Any) -> Trial:
    sensor = dataclasses.replace(sensor, **changes)
    returns = estimate(sensor, beams, max_range=near_gate(sensor))
    if np.mean(returns.status == "ambiguous") > 0.5:  # As on a long chirp, whose turns are brief.
        returns = estimate(sensor, beams, max_range=unaliased_range(sensor))
    return Trial(sensor, returns, explained(sensor, beams.signal, returns))
