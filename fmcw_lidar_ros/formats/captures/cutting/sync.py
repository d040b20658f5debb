"""Where beams start in a free-running record, by the rising edges of a sync channel."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.noise import STD_PER_MAD
from fmcw_lidar_ros.sensor.sensor import Sensor, chirps_per_period, samples_per_period
from fmcw_lidar_ros.sensor.sweeps import Floats

MAX_JITTER = 3  # Samples by which a period may differ from the config's, beside `_PERIOD_ERROR`.
_PERIOD_ERROR = 0.02  # Of a period. More bears a rougher config, but lets more glitches pass.
_BLOCK = 1 << 20  # Samples that are searched at once, so that memory stays flat.
_MAX_LEVEL_BLOCK = 4 * _BLOCK  # However long a period is, as such a block is sorted in memory.
_LEVEL_BLOCKS = 16  # Spread over the record.
# A state changes this share of the swing past the middle, so that noise cannot switch it back.
_HYSTERESIS = 0.15
_MIN_SWING = 16  # In deviations of the noise. A noisier sync is smoothed until it has this.
_MIN_CONTRAST = 2.5  # Noise split at its middle has a swing of 1.35 deviations.
_LEVEL_PERIODS = 8  # In each block that is searched for the levels.
_LEVEL_ITERATIONS = 8  # Of k-medians, for the two levels.

Samples = Callable[[int, int], NDArray[Any]]


class _Levels(NamedTuple):
    middle: float
    swing: float
    smoothing: int


def find_edges(read: Samples, length: int, sensor: Sensor) -> NDArray[np.int64]:
    """The first sample of each beam. `read` gives the sync from a start to a stop."""
    period = samples_per_period(sensor)
    slack = MAX_JITTER + _PERIOD_ERROR * period
    levels = _levels(read, length, period)
    edges = np.fromiter(_rising(read, length, levels, round(period)), np.int64)
    # A record that the sync itself triggered starts just after an edge.
    first = edges[0] if len(edges) else length
    if abs(first - period) <= MAX_JITTER and np.median(_block(read, 0, MAX_JITTER)) > levels.middle:
        edges = np.append(0, edges)
    if not len(edges):
        raise InputError("capture.sync has no rising edge")
    if len(edges) > 2:
        gap = float(np.median(np.diff(edges)))
        _check_period(gap, period, slack, sensor)
        edges = _without_glitches(edges, gap, slack)
    return _one_a_beam(edges, sensor.samples_per_beam - slack)


def _block(read: Samples, start: int, stop: int) -> Floats:
    values = read(start, stop).astype(np.float64)
    is_known = np.isfinite(values)
    if is_known.all() or not is_known.any():
        return np.nan_to_num(values, posinf=0.0, neginf=0.0)
    return np.asarray(np.interp(np.arange(len(values)), np.flatnonzero(is_known), values[is_known]))


def _levels(read: Samples, length: int, period: float) -> _Levels:
    """From the stretch that swings most, as the sweep may start late or end early."""
    size = min(
        length, max(round(_LEVEL_PERIODS * period), _BLOCK // _LEVEL_BLOCKS), _MAX_LEVEL_BLOCK
    )
    starts = np.unique(np.linspace(0, length - size, _LEVEL_BLOCKS).astype(int)).tolist()
    values = max((_block(read, start, start + size) for start in starts), key=np.var)
    # A pulse may be one sample a period, so the levels start from that many extremes.
    extremes = max(1, int(size / period / 2))
    ordered = np.sort(values)
    middle = (ordered[extremes - 1] + ordered[-extremes]) / 2
    for _ in range(_LEVEL_ITERATIONS):
        low, high = np.split(ordered, [np.searchsorted(ordered, middle, "right")])
        if not (len(low) and len(high)):
            raise InputError("capture.sync is constant")
        middle = (low[len(low) // 2] + high[len(high) // 2]) / 2
    swing = high[len(high) // 2] - low[len(low) // 2]
    # Steps, unlike the spread about a level, are blind to a sound card's droop.
    noise = float(np.median(np.abs(np.diff(values)))) * STD_PER_MAD / math.sqrt(2)
    if swing < _MIN_CONTRAST * noise:
        raise InputError("capture.sync is no square wave or pulse, or is lost in noise")
    shorter = period * min(len(low), len(high)) / size
    smoothing = min((_MIN_SWING * noise / swing) ** 2, shorter)
    return _Levels(float(middle), float(swing), max(1, round(smoothing)))


def _rising(read: Samples, length: int, levels: _Levels, margin: int) -> Iterator[int]:
    from scipy.ndimage import uniform_filter1d

    margin, step = min(margin, _BLOCK), _HYSTERESIS * levels.swing
    for start in range(0, length, _BLOCK):
        first = max(0, start - margin)
        values = _block(read, first, min(length, start + _BLOCK + margin)) - levels.middle
        smooth = uniform_filter1d(values, levels.smoothing, mode="nearest")
        if first == 0 and abs(smooth[0]) <= step:  # Behind a capacitor, a sync rests at its middle.
            smooth[0] = -2 * step
        decided = np.flatnonzero(np.abs(smooth) > step)
        is_high = smooth[decided] > 0
        for high in decided[1:][is_high[1:] & ~is_high[:-1]].tolist():
            if start <= first + high < start + _BLOCK:
                low = max(0, high - 2 * levels.smoothing)
                high += levels.smoothing
                level = (smooth[low:high].min() + smooth[low:high].max()) / 2
                # The likeliest step between two levels is where the running sum is least.
                yield first + low + 1 + int(np.cumsum(values[low:high] - level).argmin())


def _check_period(gap: float, period: float, slack: float, sensor: Sensor) -> None:
    said = (
        f"capture.sync rises every {gap:g} samples, but a period of the config's sweep has "
        f"{period:g}; check sensor.chirp_duration and sensor.modulation"
    )
    if gap < period - slack:
        raise InputError(said)
    # A sawtooth may rest between its ramps.
    most = max(period, sensor.samples_per_beam) * (2 if chirps_per_period(sensor) == 1 else 1)
    if gap > most + slack:
        warnings.warn(f"{said}. Each edge gives one beam", stacklevel=2)


def _without_glitches(edges: NDArray[np.int64], gap: float, slack: float) -> NDArray[np.int64]:
    """Of edges that crowd each other, keep those that lie a period from another."""
    is_regular = np.zeros(len(edges), bool)
    for other in (edges - gap, edges + gap):
        is_regular |= np.searchsorted(edges, other - slack) < np.searchsorted(edges, other + slack)
    is_near = np.diff(edges) < gap - slack
    return edges[is_regular | ~(np.append(is_near, False) | np.append(False, is_near))]


def _one_a_beam(edges: NDArray[np.int64], least_gap: float) -> NDArray[np.int64]:
    """A beam of several periods takes up several edges."""
    kept = edges[:1].tolist()
    for edge in edges[1:].tolist():
        if edge - kept[-1] >= least_gap:
            kept.append(edge)
    return np.array(kept, np.int64)
