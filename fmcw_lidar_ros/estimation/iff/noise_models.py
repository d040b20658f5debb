"""Fit an echo whose phase is not as the stated laser makes it, under 16 models of its noise.

The first is the stated laser. The others add a drift with a spectrum of exp(-w width) / w. That is
1/f noise of the laser if the width is about the delay, and a bend, an acceleration or speckle if it
is a good part of the beam. The result is their mean by posterior odds.
"""

import math

import numpy as np

from fmcw_lidar_ros.compiled.jit import routine
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Singles,
    aligned,
    choose,
    highest,
    lane,
    load,
    splat,
    store,
)
from fmcw_lidar_ros.estimation.iff.fit import Fit, add_drift, flicker_width, laser_covariance, solve
from fmcw_lidar_ros.estimation.iff.model import Model
from fmcw_lidar_ros.estimation.iff.phases import ROWS
from fmcw_lidar_ros.estimation.iff.state import Reading, is_possible

# Widths as shares of a beam, where 0 is half the delay; and for each, levels as multiples of the
# variance of the residuals. A wide drift needs more, since the fit takes up most of it.
_DRIFTS = {
    0: (0.02, 0.08, 0.3, 1),
    1 / 24: (0.1, 0.4, 1.5),
    1 / 8: (0.5, 2, 8),
    1 / 3: (5, 25, 125),
    1: (200, 2000),
}
_WIDTHS = aligned(LANES, [1, *(width for width, levels in _DRIFTS.items() for _ in levels)])
_LEVELS = aligned(LANES, [0, *np.concatenate(list(_DRIFTS.values()))])
_DRIFT_ODDS = 4.0  # Against each of them, so that together they are a quarter as likely as none.


@routine
def refit(model: Model, reading: Reading, rows: Singles, fit: Fit) -> None:
    """Update the reading from one lane of the rows of its fit, less that fit."""
    segments, delay = model.segments, splat(reading.delay)
    for row in range(len(rows)):
        store(fit.rows, row * LANES, rows[row])
    phase = mean = square = 0.0
    for step in rows[::ROWS]:
        phase += step
        mean, square = mean + phase / segments, square + phase * phase / segments
    laser_covariance(model, delay, fit.covariance)
    shares, level = load(_WIDTHS, 0), load(_LEVELS, 0) * (square - mean * mean)
    own = flicker_width(delay / (model.segment * model.block))
    add_drift(model, level, choose(shares, shares * segments, own), fit.covariance)
    solution = solve(model, fit, splat(reading.freedom), delay, splat(reading.trigger != 0))
    later, faster, _, delay_variance, doppler_variance, likelihood, _, _, _ = solution
    likelihood -= (level > 0.0) * _DRIFT_ODDS
    total = by_delay = by_doppler = delay_square = doppler_square = 0.0
    for k in range(LANES):
        weight = math.exp(lane(likelihood - highest(likelihood), k))
        if weight > 0:
            total, by_delay = total + weight, by_delay + weight * lane(later, k)
            by_doppler += weight * lane(faster, k)
            delay_square += weight * (lane(delay_variance, k) + lane(later, k) ** 2)
            doppler_square += weight * (lane(doppler_variance, k) + lane(faster, k) ** 2)
    by_delay, by_doppler = by_delay / total, by_doppler / total
    if not is_possible(model, reading.delay + by_delay, 0.0):
        by_delay = 0.0  # It stays within the laser's tables, and the variance allows for that.
    reading.delay, reading.doppler = reading.delay + by_delay, reading.doppler + by_doppler
    reading.delay_variance = delay_square / total - by_delay**2
    reading.doppler_variance = doppler_square / total - by_doppler**2
