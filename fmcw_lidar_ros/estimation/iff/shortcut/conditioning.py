"""Undo what the receiver added to a beam: its scale, DC offset and wild samples."""

import math
from typing import NamedTuple

import numpy as np

from fmcw_lidar_ros.compiled.jit import inline, routine
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Singles,
    Vector,
    absolute,
    highest,
    larger,
    load,
    splat,
    store,
    total,
)
from fmcw_lidar_ros.estimation.iff.constants import WILD_ROUNDS

# A sample is wild if its power is so many deviations over the mean, but within these multiples of
# the mean. Noise passes the greater in one sample of 160,000.
_WILD_DEVIATIONS, _LEAST_WILD, _SURELY_WILD = 10.0, 2.0, 12.0
_ON_CIRCLE = 0.3  # The ripple about the circle of an echo at 7 dB. Noise has 1.
# The least area of the I/Q ellipse, where a circle has 0.25: for an arc, and for other beams.
_LEAST_ARC, _LEAST_AREA = 1e-5, 0.03
_MAX_KURTOSIS = 8.0  # Four times that of noise.
# A beam in which less of the power is steady holds no strong echo.
LEAST_SHARE = 0.55


class Mask(NamedTuple):
    weights: Singles
    """1 for each sample in use."""
    start: int
    """All vectors before this sample are in use, so their weights need not be read."""


class Conditioned(NamedTuple):
    """What is known of a conditioned beam, whose samples have a mean power of about 1."""

    used: float
    """Samples in use; 0 if the beam is unusable."""
    power: float
    ripple: float
    """The variance of the power over its squared mean: 0 for a lone echo, 1 for noise."""
    unit: float
    """The amplitude, in the input's units, that became 1."""


@routine
def condition(
    real: Singles, imag: Singles, kept: Mask, keep: Singles, count: int, is_needed: bool
) -> Conditioned:
    """Centre and scale a beam in place, and zero its blanked and wild samples.

    One with no strong echo is left as it is, unless it `is_needed` all the same.
    """
    mask = kept
    for attempt in range(WILD_ROUNDS + 1):
        used, mean_x, mean_y, scale = _locate(real, imag, mask, count)
        xx, yy, xy, xp, yp, pp, peak = _moments(
            real, imag, mask, count, mean_x, mean_y, scale, used
        )
        power = xx + yy
        spread = max(pp - power * power, 0.0)
        # No sample of n lies more than sqrt(n) deviations out, so a short beam gets half of that.
        wild = power + min(_WILD_DEVIATIONS, math.sqrt(used) / 2) * math.sqrt(spread)
        wild = max(min(wild, _SURELY_WILD * power), _LEAST_WILD * power)
        if not peak > wild or attempt == WILD_ROUNDS:
            break
        for at in range(0, count, LANES):
            x, y = (load(real, at) - mean_x) * scale, (load(imag, at) - mean_y) * scale
            store(keep, at, load(mask.weights, at) * (x * x + y * y < wild))
        mask = Mask(keep, 0)

    # An echo lies on a circle about the offset. Its mean does not, if its beat is near zero.
    area = xx * yy - xy * xy
    dx, dy = (yy * xp - xy * yp) / (2 * area), (xx * yp - xy * xp) / (2 * area)
    radius_squared = power + dx * dx + dy * dy
    on_circle = spread - 2 * (dx * xp + dy * yp) < _ON_CIRCLE * radius_squared**2
    # Samples on a line come from a dead channel, and spikes from glitches. NaN fails the test too.
    least_area = _LEAST_ARC if on_circle else _LEAST_AREA
    if not (area > least_area * power**2 and pp < _MAX_KURTOSIS * power**2):
        for at in range(0, count, LANES):
            store(real, at, 0.0)
            store(imag, at, 0.0)
        return Conditioned(0.0, 0.0, 1.0, 0.0)
    if not (on_circle or is_needed or spread < (1 - LEAST_SHARE**2) * power**2):
        return Conditioned(used, 1.0, spread / power**2, 0.0)
    if on_circle:
        mean_x, mean_y, power = mean_x + dx / scale, mean_y + dy / scale, radius_squared
    scale /= math.sqrt(power)
    excess, squares = _centre(real, imag, mask, count, mean_x, mean_y, scale)
    power = 1 + excess / used
    return Conditioned(used, power, (squares / used - (power - 1) ** 2) / power**2, 1 / scale)


@inline
def _masked(x: Vector, y: Vector, mask: Mask, at: int) -> tuple[Vector, Vector, Vector]:
    if at < mask.start:
        return x, y, splat(1.0)
    keep = load(mask.weights, at)
    return x * keep, y * keep, keep


@inline
def _locate(real: Singles, imag: Singles, mask: Mask, count: int) -> tuple[float, ...]:
    used = sum_x = sum_y = extent = splat(0.0)
    for at in range(0, count, LANES):
        x, y, keep = _masked(load(real, at), load(imag, at), mask, at)
        used, sum_x, sum_y = used + keep, sum_x + x, sum_y + y
        extent = larger(extent, absolute(x) + absolute(y))
    number = np.float64(total(used))
    return number, total(sum_x) / number, total(sum_y) / number, 1.0 / highest(extent)


@inline
def _moments(
    real: Singles,
    imag: Singles,
    mask: Mask,
    count: int,
    mean_x: float,
    mean_y: float,
    scale: float,
    used: float,
) -> tuple[float, ...]:
    xx = yy = xy = xp = yp = pp = peak = splat(0.0)
    for at in range(0, count, LANES):
        x, y = load(real, at) * scale - mean_x * scale, load(imag, at) * scale - mean_y * scale
        x, y, _ = _masked(x, y, mask, at)
        p = x * x + y * y
        xx, yy, xy = xx + x * x, yy + y * y, xy + x * y
        xp, yp, pp, peak = xp + x * p, yp + y * p, pp + p * p, larger(peak, p)
    each = 1 / used
    return (
        total(xx) * each,
        total(yy) * each,
        total(xy) * each,
        total(xp) * each,
        total(yp) * each,
        total(pp) * each,
        np.float64(highest(peak)),
    )


@inline
def _centre(
    real: Singles,
    imag: Singles,
    mask: Mask,
    count: int,
    centre_x: float,
    centre_y: float,
    scale: float,
) -> tuple[float, float]:
    excess = squares = splat(0.0)
    for at in range(0, count, LANES):
        x, y = load(real, at) * scale - centre_x * scale, load(imag, at) * scale - centre_y * scale
        x, y, keep = _masked(x, y, mask, at)
        store(real, at, x)
        store(imag, at, y)
        above = x * x + (y * y - keep)
        excess, squares = excess + above, squares + above * above
    return total(excess), total(squares)
