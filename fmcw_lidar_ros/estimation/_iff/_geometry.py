"""The scales that follow from a sensor: which delays to cover, and in what steps and blocks."""

import math
from typing import NamedTuple

import numpy as np

from fmcw_lidar_ros.estimation._method import EstimatorSettings
from fmcw_lidar_ros.model._ambiguity import repeat_delay
from fmcw_lidar_ros.model._sensor import (
    Sensor,
    sample_times,
    samples_per_period,
    sweep_of,
    to_delay,
)
from fmcw_lidar_ros.model._sweeps import Floats

# Complex entries that the correlation's template may have, and how many are cheap, per sample.
_MAX_TEMPLATE = 1 << 22
_CHEAP_TEMPLATE = 32


class Geometry(NamedTuple):
    samples: int
    period: float
    rate: float
    """The RMS chirp rate: a delay error of one sample shifts the beat by this much."""
    diffusion: float
    """The variance that the laser's phase gains in a sample."""
    first: float
    last: float
    """The delays that a strong echo is looked for in."""
    near: float
    far: float
    """The range gate, within those."""
    guard: float
    """How far before zero a delay still counts as near, and not as one period later."""
    lag_block: int
    """Phase steps summed before they are correlated."""
    block: int
    """Dechirped samples summed before their phase is taken."""
    segment: int
    """Samples that share a weight in the fit."""
    span: int
    """Dechirped samples summed to detect a weak echo."""
    distance_only: bool


def geometry_of(sensor: Sensor, settings: EstimatorSettings) -> Geometry:
    per_second, period = sensor.sample_rate, samples_per_period(sensor)
    samples = math.floor(round(sensor.periods * period, 6))
    rate = _rms_chirp_rate(sensor) / per_second**2
    lag_block = _power_of_two(min(0.36 / rate, period / 16))

    zero = float(to_delay(sensor, 0.0)) * per_second
    near = float(to_delay(sensor, settings.min_range)) * per_second
    far = float(to_delay(sensor, settings.max_range or math.inf)) * per_second
    reach = repeat_delay(sensor, settings.distance_only) * per_second
    repeats = reach < period * (1 - 1e-9)
    first = near if repeats else min(zero, 0.0)
    last = first + (reach if repeats else period)
    # Covering all delays keeps echoes from outside the gate from aliasing into it. Where that is
    # dear, two aliases on either side are covered.
    entries_per_delay = 8 * rate * samples / lag_block
    if (last - first) * entries_per_delay > _CHEAP_TEMPLATE * samples:
        first, last = max(first, near - 1 / rate), min(last, far + 1 / rate)
        last = min(last, first + _MAX_TEMPLATE / entries_per_delay)

    diffusion = sensor.linewidth / per_second / (2 * np.pi)
    # Phase noise stops growing with a sum's length once that exceeds the delay.
    coherent = 0.012 / diffusion if diffusion * max(-first, last) > 0.004 else math.inf
    segment = max(2, _power_of_two(period / 40))
    block = max(2, _power_of_two(min(segment, 16, coherent / 3)))
    span = max(2 * block, _power_of_two(min(128, samples / 4, coherent)))
    return Geometry(
        samples, period, rate, diffusion, first, last, min(near, last), min(far, last),
        min(1.25 * per_second / sensor.bandwidth, (last - first) / 50), lag_block, block, segment,
        span, settings.distance_only,
    )  # fmt: skip


def sent_phase(sensor: Sensor, sample: Floats) -> Floats:
    """The laser's phase at sample numbers that may be fractional or negative."""
    return sweep_of(sensor).phase(sample / sensor.sample_rate + sensor.trigger_delay)


def kept_samples(sensor: Sensor, count: int) -> Floats:
    """1 for each sample that counts, and 0 within the blanking time after a turning point."""
    period = 2 * sensor.chirp_duration
    turns = np.array([0.0, sensor.chirp_duration])
    if not isinstance(sensor.modulation, str):
        time, frequency = np.transpose(sensor.modulation)
        turns = time[[frequency.argmin(), frequency.argmax()]]
    nudge = 1e-6 / sensor.sample_rate  # A sample on a turning point comes after it.
    since = (sample_times(sensor, count)[:, np.newaxis] - turns + nudge) % period
    return np.asarray(since.min(axis=1) >= sensor.blanking_time, dtype=np.float64)


def _rms_chirp_rate(sensor: Sensor) -> float:
    time = (np.arange(2048) + 0.5) * (sensor.chirp_duration / 1024)
    # Differences, not slopes: a measured table's rows are noisy.
    rate = np.abs(np.diff(sweep_of(sensor).frequency(time[::8]))) / (time[8] - time[0])
    # A sawtooth's flyback is too brief to shape the likelihood.
    rms = float(np.sqrt(np.mean(np.clip(rate, *np.quantile(rate, [0.02, 0.95])) ** 2)))
    return max(rms, 0.1 * sensor.bandwidth / sensor.chirp_duration)


def _power_of_two(limit: float) -> int:
    return 1 << max(0, math.floor(math.log2(limit) + 1e-9))
