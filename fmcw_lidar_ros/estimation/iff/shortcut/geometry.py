"""The scales that follow from a sensor: which delays to cover, and in what steps and blocks."""

import math
from typing import NamedTuple

import numpy as np

from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.scales import power_of_two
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
_KURTOSIS_ALLOWED = 1.6  # Of the chirp rate, as a ratio of amplitudes. A sinusoid has 1.22.
# Cycles that the beat may sweep within a block of lag products: at the RMS rate, and the steepest.
_LAG_SWEEP, _STEEPEST_LAG_SWEEP = 0.36, 0.7
# Longer blocks would alias the correlation's error in the Doppler shift. On a sweep with a steep
# part, they are at most the second figure times its RMS rate over that part's.
_MAX_BLOCK, _STEEP_BLOCK = 16, 33
_LAG_BLOCKS, _SEGMENTS, _DRIFT_SUMS = 16, 40, 6  # The least of each in a period.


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
    sharp_rate = max(rate, math.sqrt(np.mean(rates**4)) / rate / _KURTOSIS_ALLOWED)
    lag_block = power_of_two(
        min(_LAG_SWEEP / rate, _STEEPEST_LAG_SWEEP / steepest, period / _LAG_BLOCKS)
    )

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
        return c.COHERENT / diffusion if diffusion * delay > c.COHERENT else math.inf

    segment = max(2, power_of_two(period / _SEGMENTS))
    # On the steepest part of the sweep, the correlation's error must not turn a block's phase over.
    block = max(
        2,
        power_of_two(
            min(
                segment,
                _MAX_BLOCK,
                coherent(last) / c.BLOCKS_IN_COHERENCE,
                _STEEP_BLOCK * rate / steepest,
            )
        ),
    )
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
        min(c.GUARD_CELLS * per_second / sensor.bandwidth, (last - first) * c.GUARD_SHARE),
        lag_block,
        block,
        segment,
        power_of_two(period / _DRIFT_SUMS / block),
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
