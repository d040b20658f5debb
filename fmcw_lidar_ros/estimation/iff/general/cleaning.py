"""Undo what the receiver added to a beam: its scale, offset and wild samples."""

import math

import numpy as np

from fmcw_lidar_ros.compiled.jit import stage
from fmcw_lidar_ros.compiled.simd import Singles
from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.general import workspace as w
from fmcw_lidar_ros.estimation.iff.general.workspace import Work


@stage
def clean(work: Work, beam: Singles) -> float:
    """Load (samples, channels) at a power of 1. Return their RMS, or 0 if they are unusable."""
    s, rows, last = work.state, work.samples, beam.shape[1] - 1
    kept, mean_x, mean_y, limit = rows[w.KEPT], 0.0, 0.0, math.inf
    xx = yy = xy = 0.0
    for attempt in range(c.WILD_ROUNDS + 1):
        used = sum_x = sum_y = 0.0
        for at in range(s.samples):
            x, y = np.float64(beam[at, 0]), np.float64(beam[at, last]) * last
            wild = (x - mean_x) ** 2 + (y - mean_y) ** 2 > limit
            kept[at] = (kept[at] if attempt else rows[w.UNBLANKED, at]) * (not wild)
            used, sum_x, sum_y = used + kept[at], sum_x + kept[at] * x, sum_y + kept[at] * y
        mean_x, mean_y, s.kept = sum_x / used, sum_y / used, used
        xx = yy = xy = peak = 0.0
        for at in range(s.samples):
            x, y = (beam[at, 0] - mean_x) * kept[at], (beam[at, last] - mean_y) * kept[at] * last
            xx, yy, xy, peak = xx + x * x, yy + y * y, xy + x * y, max(peak, x * x + y * y)
        limit = c.WILD_POWER * (xx + yy) / used
        if not peak > limit:
            break
    # I and Q on a line come from a dead channel. NaN fails these tests too.
    if not (
        0 < xx + yy < math.inf and (s.real or xx * yy - xy * xy > c.LEAST_AREA * (xx + yy) ** 2)
    ):
        return 0.0
    unit = math.sqrt((xx + yy) / s.kept)
    for at in range(s.samples):
        rows[w.REAL, at] = (beam[at, 0] - mean_x) * kept[at] / unit
        rows[w.IMAG, at] = (beam[at, last] - mean_y) * kept[at] * last / unit
    return unit
