"""The scales that follow from a sensor: which delays to cover, and in what steps and blocks."""

import math
from typing import NamedTuple

import numpy as np

from fmcw_lidar_ros.estimation.method import EstimatorSettings
from fmcw_lidar_ros.sensor.ambiguity import repeat_delay
from fmcw_lidar_ros.sensor.sensor import (
    Sensor,
    exact_beam_length,
    samples_per_period,
    sweep_of,
    sweep_period,
    to_delay,
    turning_points,
)
from fmcw_lidar_ros.sensor.sweeps import Floats

# Grid points to a cycle of the correlation's template. Four lie between two aliases of a triangular
# sweep, so that all of them are interpolated alike.
POINTS_PER_CYCLE = 8
# Complex entries that the correlation's template may have, and how many are cheap, per sample.
_MAX_TEMPLATE = 1 << 21
_CHEAP_TEMPLATE = 32


class Geometry(NamedTuple):
    samples: int
    period: float
    turn: float
    """A sample at which the sweep turns."""
    rate: float
    """The RMS chirp rate: a delay error of one sample shifts the beat by this much."""
    sharp_rate: float
    """The same, unless a short part of the sweep is far steeper and ripples the likelihood."""
    diffusion: float
    """The variance that the laser's phase gains in a sample."""
    first: float
    last: float
    """The delays that a strong echo is looked for in."""
    periodic: bool
    """They fill a whole period."""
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
    drift_steps: int
    """Steps between blocks that make up about a quarter of a chirp."""
    distance_only: bool


def geometry_of(sensor: Sensor, settings: EstimatorSettings) -> Geometry:
    per_second, period = sensor.sample_rate, samples_per_period(sensor)
    samples = math.floor(exact_beam_length(sensor))
    rates = _chirp_rates(sensor) / per_second**2
    rate, steepest = math.sqrt(np.mean(rates**2)), float(rates.max())
    sharp_rate = max(rate, math.sqrt(np.mean(rates**4)) / rate / 1.6)
    lag_block = _power_of_two(min(0.36 / rate, 0.7 / steepest, period / 16))

    zero = float(to_delay(sensor, 0.0)) * per_second
    near = float(to_delay(sensor, settings.min_range)) * per_second
    far = float(to_delay(sensor, settings.max_range or math.inf)) * per_second
    reach = repeat_delay(sensor, settings.distance_only) * per_second
    repeats = reach < period * (1 - 1e-9)
    first = near if repeats else min(zero, 0.0)
    last = first + (reach if repeats else period)
    # Covering all delays keeps echoes from outside the gate from aliasing into it. Where that is
    # dear, two aliases on either side are covered.
    entries_per_delay = POINTS_PER_CYCLE * sharp_rate * samples / lag_block
    if (last - first) * entries_per_delay > _CHEAP_TEMPLATE * samples:
        first, last = max(first, near - 1 / rate), min(last, far + 1 / rate)
        last = min(last, first + _MAX_TEMPLATE / entries_per_delay)

    diffusion = sensor.linewidth / per_second / (2 * np.pi)

    def coherent(delay: float) -> float:
        """How many samples add up in phase. The noise stops growing once they outlast the delay."""
        return 0.012 / diffusion if diffusion * delay > 0.012 else math.inf

    segment = max(2, _power_of_two(period / 40))
    # On the steepest part of the sweep, the correlation's error must not turn a block's phase over.
    block = max(2, _power_of_two(min(segment, 16, coherent(last) / 3, 33 * rate / steepest)))
    return Geometry(
        samples,
        period,
        float(turning_points(sensor)[0] - sensor.trigger_delay) * per_second % period,
        rate,
        sharp_rate,
        diffusion,
        first,
        last,
        last - first > period - 1e-6,
        min(near, last),
        min(far, last),
        min(1.25 * per_second / sensor.bandwidth, (last - first) / 50),
        lag_block,
        block,
        segment,
        _power_of_two(period / 6 / block),
        settings.distance_only,
    )


def sent_phase(sensor: Sensor, sample: Floats) -> Floats:
    """The laser's phase at sample numbers that may be fractional or negative."""
    return sweep_of(sensor).phase(sample / sensor.sample_rate + sensor.trigger_delay)


def _chirp_rates(sensor: Sensor) -> Floats:
    """The size of the chirp rate over a period, from differences: a measured table is noisy."""
    time, step = np.linspace(0, sweep_period(sensor), 257, retstep=True)
    rates = np.abs(np.diff(sweep_of(sensor).frequency(time))) / step
    return np.asarray(np.maximum(rates, 0.01 * sensor.bandwidth / sensor.chirp_duration))


def _power_of_two(limit: float) -> int:
    return 1 << max(0, math.floor(math.log2(limit) + 1e-9))
