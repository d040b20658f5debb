"""The step in delay and Doppler shift that best explains the phase steps between segments.

Each lane of a vector holds one model of what the stated noise lacks. Lane 0 lacks nothing. The
lanes after it add a growing random walk, and the upper half also lets the trigger be off. If
the trigger was corrected, all do.
"""

import math

import numpy as np

from fmcw_lidar_ros.compiled.jit import inline, outline, stage
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Row,
    Vector,
    absolute,
    highest,
    lane_index,
    larger,
    load,
    singles,
    splat,
    split_exponent,
    store,
)
from fmcw_lidar_ros.compiled.vector_math import logarithm
from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.general import workspace as w
from fmcw_lidar_ros.estimation.iff.general.blocks import row_of
from fmcw_lidar_ros.estimation.iff.general.workspace import MAX_BAND, Work

_GROUP = 4  # Entries of the factor that are summed at once. Slope, time, beat and phase are one.
# A row of `work.factor`: those four, the pivot's inverse, then the band and a group of zeros.
_INVERSE, _BAND = _GROUP * LANES, (_GROUP + 1) * LANES
_COVARIANCES = MAX_BAND + LANES  # Of a row of `work.covariance`.
_UNRELATED = 1e6  # The variance of a step across a break, in cycles squared.
_ROUNDING = 2e-7  # Of single precision, in a difference of large terms.
# Rows of `work.models`.
_DRIFT, _LIKELIHOOD, _MISFIT, _DELAY, _DOPPLER, _DELAY_VARIANCE, _DOPPLER_VARIANCE = range(7)


@inline
def _column(work: Work, row: int) -> Row:
    return row_of(work.segments, row, work.max_segments)


@stage
def solve(work: Work, count: int, delay: float) -> tuple[float, float, float, float]:
    """The step in delay and Doppler shift, and their deviations, from so many segments."""
    band, lanes = _fill_covariance(work, count, delay), singles(work.models)
    joined, noise, drift, beat = 0.0, 0.0, 0.0, 0.0
    for step in range(count - 1):
        each = singles(_column(work, w.JOINED))[step]
        joined, noise = joined + each, noise + each * _step_covariance(work, step, 0)
        drift += each * (_length(work, step) + _length(work, step + 1)) / 3
        beat += each * abs(singles(_column(work, w.STEP_BEAT))[step])
    freedom = joined - 2 + work.still
    if freedom < 1:
        return 0.0, 0.0, math.inf, math.inf
    amount = noise / drift / joined**2
    for trial in range(c.DRIFT_TRIALS + 1):
        lanes[trial] = lanes[trial + LANES // 2] = amount * (trial > 0)
        amount *= c.DRIFT_STEP
    trigger_variance = (c.TRIGGER_TURN * max(work.turns, 1.0) / max(beat, 1e-6)) ** 2
    _fit_models(work, count - 1, band, abs(delay), trigger_variance, freedom)

    # The stated noise holds unless the residuals contradict it beyond doubt.
    plain, best = lanes[_LIKELIHOOD * LANES], highest(load(work.models, _LIKELIHOOD * LANES))
    misfit = np.float64(lanes[_MISFIT * LANES])
    doubt = math.log(misfit) / (c.MISFIT_DEVIATIONS * math.sqrt(2 / freedom))
    if not (doubt <= 1 and best <= plain + c.DRIFT_EVIDENCE):
        return _mean_of_models(work, np.float64(best))
    scale = misfit if doubt < -1 else 1.0
    return (
        np.float64(lanes[_DELAY * LANES]),
        np.float64(lanes[_DOPPLER * LANES]),
        math.sqrt(scale * lanes[_DELAY_VARIANCE * LANES]),
        math.sqrt(scale * lanes[_DOPPLER_VARIANCE * LANES]) * (not work.still),
    )


@outline
def _mean_of_models(work: Work, best: float) -> tuple[float, float, float, float]:
    """One beam shows the size of a drift only roughly, so each model counts by its likelihood."""
    lanes = singles(work.models)
    odds = delay = doppler = delay_std = doppler_std = 0.0
    for lane in range(LANES):
        if lanes[_LIKELIHOOD * LANES + lane] > best - c.NEGLIGIBLE:
            each = math.exp(lanes[_LIKELIHOOD * LANES + lane] - best)
            misfit = np.float64(lanes[_MISFIT * LANES + lane])
            odds += each
            delay += each * lanes[_DELAY * LANES + lane]
            doppler += each * lanes[_DOPPLER * LANES + lane]
            delay_std += each * math.sqrt(misfit * lanes[_DELAY_VARIANCE * LANES + lane])
            doppler_std += each * math.sqrt(misfit * lanes[_DOPPLER_VARIANCE * LANES + lane])
    if not odds > 0:
        return 0.0, 0.0, math.inf, math.inf
    return delay / odds, doppler / odds, delay_std / odds, doppler_std / odds * (not work.still)


@inline
def _length(work: Work, segment: int) -> float:
    return singles(_column(work, w.HIGH))[segment] - singles(_column(work, w.LOW))[segment]


@outline
def _fill_covariance(work: Work, count: int, delay: float) -> int:
    """Of the segments' mean phases, then of the steps between them. Return the latter's band.

    Phase noise has a triangle for its autocorrelation, whose second sum is a cubic.
    """
    lag, part, band = abs(delay), delay - math.floor(delay), 2
    lows, highs = _column(work, w.LOW), _column(work, w.HIGH)
    for row in range(count if work.diffusion else 0):
        while (
            band < min(MAX_BAND, count - row)
            and singles(lows)[row + band] - singles(highs)[row + 1] < lag
        ):
            band += 1
    for row in range(count):
        low, high, length = singles(lows)[row], singles(highs)[row], _length(work, row)
        for at in range(0, band + 1, LANES):
            start, end = load(lows, row + at), load(highs, row + at)
            sums = (_cubic(start - high, lag) - _cubic(start - low, lag)) + (
                _cubic(end - low, lag) - _cubic(end - high, lag)
            )
            each = sums * (work.diffusion / (6 * length)) / larger(end - start, 1.0)
            store(work.covariance, row * _COVARIANCES + at, each)
        own = lag**2 + part * (1 - part) + _ROUNDING * lag**3 / length
        own = work.diffusion * own / length + 1 / singles(_column(work, w.WEIGHT))[row]
        singles(work.covariance)[row * _COVARIANCES] += own
    means, steps = work.covariance, work.step_covariance
    for row in range(0, (count - 1) * _COVARIANCES, _COVARIANCES):
        for at in range(row, row + band, LANES):
            crossed = load(means, at + 1) + load(means, at + _COVARIANCES - 1)
            store(steps, at, load(means, at) + load(means, at + _COVARIANCES) - crossed)
        both = singles(means)[row] + singles(means)[row + _COVARIANCES]
        singles(steps)[row] = both - 2 * singles(means)[row + 1]
    return band


@inline
def _cubic(apart: Vector, lag: float) -> Vector:
    left = larger(lag - absolute(apart), 0.0)
    return left * left * left


@inline
def _step_covariance(work: Work, step: int, ahead: int) -> float:
    return singles(work.step_covariance)[step * _COVARIANCES + ahead]


@outline
def _fit_models(
    work: Work, steps: int, band: int, lag: float, trigger_variance: float, freedom: float
) -> None:
    """Fill `work.models`, by a banded LDL factor."""
    factor, drift, size, exponent = work.factor, load(work.models, 0), splat(1.0), splat(0.0)
    aa = ab = at = ay = bb = bt = by = tt = ty = yy = splat(0.0)
    for step in range(steps):
        # Until the delay has passed, a step shares noise with the one before it only.
        passed = singles(_column(work, w.HIGH))[step + 1] - singles(_column(work, w.LOW))[0]
        depth = min(step + 1, band if passed > lag else 2)
        row = _factor_row(work, step, band, min(band, steps - step), depth, drift)
        pivot = larger(load(factor, row + _BAND), 1e-6 * _step_covariance(work, step, 0) + 1e-30)
        size, twos = split_exponent(size * pivot)
        exponent, inverse = exponent + twos, 1.0 / pivot
        store(factor, row + _INVERSE, inverse)
        a, b, t, y = _load_group(factor, row)
        aa, ab, at, ay = (
            aa + a * inverse * a,
            ab + a * inverse * b,
            at + a * inverse * t,
            ay + a * inverse * y,
        )
        bb, bt, by = bb + b * inverse * b, bt + b * inverse * t, by + b * inverse * y
        tt, ty, yy = tt + t * inverse * t, ty + t * inverse * y, yy + y * inverse * y
    # The trigger's error is a third unknown, with a prior. It is eliminated first.
    prior = (lane_index() > (0 if work.trigger else LANES // 2) - 0.5) * trigger_variance
    widened = 1.0 + prior * tt
    gain = prior / widened
    aa, ab, ay = aa - gain * at * at, ab - gain * at * bt, ay - gain * at * ty
    bb, by, yy = (
        bb - gain * bt * bt + (1e-30 + work.still),
        by - gain * bt * ty,
        yy - gain * ty * ty,
    )
    share = ab / bb
    aa = larger(aa - share * ab, 1e-6 * aa + 1e-30)
    delay = (ay - share * by) / aa
    doppler = by / bb - share * delay
    for each in (aa, bb, widened):
        size, twos = split_exponent(size * each)
        exponent += twos
    misfit = larger(larger(yy - delay * ay - doppler * by, 1e-6 * yy) / freedom, 1e-30)
    log_size = logarithm(size) + exponent * math.log(2)
    store(work.models, _LIKELIHOOD * LANES, (log_size + logarithm(misfit) * freedom) * -0.5)
    store(work.models, _MISFIT * LANES, misfit)
    store(work.models, _DELAY * LANES, delay)
    store(work.models, _DOPPLER * LANES, doppler)
    store(work.models, _DELAY_VARIANCE * LANES, 1.0 / aa)
    store(work.models, _DOPPLER_VARIANCE * LANES, 1.0 / bb + share * share / aa)


@inline
def _factor_row(work: Work, step: int, band: int, reach: int, depth: int, drift: Vector) -> int:
    """Fill a step's row: its covariances and columns, less what the earlier steps explain."""
    width, joined = _BAND + (band + _GROUP) * LANES, singles(_column(work, w.JOINED))[step]
    factor, row = work.factor, step * width
    for ahead in range(0, reach, _GROUP):
        a, b = (
            splat(_step_covariance(work, step, ahead)),
            splat(_step_covariance(work, step, ahead + 1)),
        )
        d, e = (
            splat(_step_covariance(work, step, ahead + 2)),
            splat(_step_covariance(work, step, ahead + 3)),
        )
        if not ahead:
            shared = _length(work, step + 1)
            a += drift * ((_length(work, step) + shared) / 3) + _UNRELATED * (1 - joined)
            b += drift * (shared / 6)
        at = _BAND + ahead * LANES
        _eliminate(factor, row, width, min(band - ahead, depth), at, LANES, (a, b, d, e))
    for ahead in range(band, band + _GROUP):
        store(factor, row + _BAND + ahead * LANES, 0.0)
    columns = (
        splat(singles(_column(work, w.STEP_SLOPE))[step] * joined),
        splat(singles(_column(work, w.STEP_TIME))[step] * joined),
        splat(singles(_column(work, w.STEP_BEAT))[step] * joined),
        splat(singles(_column(work, w.STEP_PHASE))[step] * joined),
    )
    _eliminate(factor, row, width, depth, 0, 0, columns)
    return row


@inline
def _eliminate(
    factor: Row, row: int, width: int, depth: int, at: int, skew: int, group: tuple[Vector, ...]
) -> None:
    """Store four entries of a row. In each earlier row, their columns lie `skew` further on."""
    a, b, d, e = group
    for back in range(depth - 1, 0, -1):
        earlier = row - back * width
        gain = load(factor, earlier + _BAND + back * LANES) * load(factor, earlier + _INVERSE)
        p, q, r, s = _load_group(factor, earlier + at + back * skew)
        a, b, d, e = a - gain * p, b - gain * q, d - gain * r, e - gain * s
    row += at
    store(factor, row, a)
    store(factor, row + LANES, b)
    store(factor, row + 2 * LANES, d)
    store(factor, row + 3 * LANES, e)


@inline
def _load_group(row: Row, at: int) -> tuple[Vector, ...]:
    return (
        load(row, at),
        load(row, at + LANES),
        load(row, at + 2 * LANES),
        load(row, at + 3 * LANES),
    )
