"""Undo what the receiver added to a beam: its scale, offset and wild samples."""

import math

import numpy as np

from fmcw_lidar_ros.compiled.jit import outline, stage
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Row,
    absolute,
    highest,
    larger,
    load,
    singles,
    splat,
    store,
    total,
)
from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.general.detection import is_steady
from fmcw_lidar_ros.estimation.iff.general.workspace import Work


@outline
def clean(work: Work) -> bool:
    """Centre the beam and scale it to within 1. False if it is unusable."""
    real, imag, kept, unit = work.real_part, work.imag_part, work.kept_part, 1.0
    for attempt in range(c.WILD_ROUNDS + 1):
        scale, xx, yy, xy, peak = _centre(work, kept if attempt else work.unblanked)
        unit, limit = unit / scale, c.WILD_POWER * (xx + yy) / work.kept
        if not peak > limit or attempt == c.WILD_ROUNDS:
            break
        for at in range(0, work.samples, LANES):
            x, y = load(real, at), load(imag, at)
            store(kept, at, load(kept, at) * (x * x + y * y < limit))
    work.power, work.residual, work.dechirped_delay = (xx + yy) / work.kept, xx + yy, math.nan
    # I and Q on a line come from a dead channel. NaN fails these tests too.
    if 0 < xx + yy < math.inf and (work.real or xx * yy - xy * xy > c.LEAST_AREA * (xx + yy) ** 2):
        work.unit, work.has_signal = unit, is_steady(work)
        return True
    for at in range(0, work.samples, LANES):
        store(real, at, 0.0)
        store(imag, at, 0.0)
    work.unit, work.has_signal = 0.0, False
    return False


@stage
def _centre(work: Work, mask: Row) -> tuple[float, ...]:
    """Return the scale that it applied, the sums of xx, yy and xy, and the highest power."""
    real, imag, kept = work.real_part, work.imag_part, work.kept_part
    # Sums about a sample lose nothing to a large offset, and leave a constant beam exactly zero.
    first_x, first_y = singles(real)[work.samples >> 1], singles(imag)[work.samples >> 1]
    used = sum_x = sum_y = extent = splat(0.0)
    for at in range(0, work.samples, LANES):
        keep = load(mask, at)
        x, y = (load(real, at) - first_x) * keep, (load(imag, at) - first_y) * keep
        used, sum_x, sum_y = used + keep, sum_x + x, sum_y + y
        extent = larger(extent, absolute(x) + absolute(y))
    work.kept, scale = total(used), 1.0 / highest(extent)
    mean_x, mean_y = first_x + total(sum_x) / work.kept, first_y + total(sum_y) / work.kept
    xx = yy = xy = squares = peak = splat(0.0)
    for at in range(0, work.samples, LANES):
        keep = load(mask, at)
        x, y = (
            (load(real, at) - mean_x) * (keep * scale),
            (load(imag, at) - mean_y) * (keep * scale),
        )
        store(real, at, x)
        store(imag, at, y)
        store(kept, at, keep)
        power = x * x + y * y
        xx, yy, xy = xx + x * x, yy + y * y, xy + x * y
        squares, peak = squares + power * power, larger(peak, power)
    sums = np.float64(total(xx)), np.float64(total(yy)), np.float64(total(xy))
    work.ripple = (total(squares) * work.kept / (sums[0] + sums[1]) ** 2 - 1) / (1 + work.real)
    return scale, sums[0], sums[1], sums[2], np.float64(highest(peak))
