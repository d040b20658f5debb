"""The step in delay and Doppler shift that best explains the phase steps between segments.

Each lane of a vector holds one model of what the stated noise lacks. Lane 0 lacks nothing. The
lanes after it add a growing random walk, and the upper half also lets the trigger be off.
"""

import math

import numpy as np

from fmcw_lidar_ros.compiled.jit import inline, outline, stage
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Row,
    Vector,
    absolute,
    lane_index,
    larger,
    load,
    singles,
    splat,
    split_exponent,
    store,
)
from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.general import workspace as w
from fmcw_lidar_ros.estimation.iff.general.blocks import row_of
from fmcw_lidar_ros.estimation.iff.general.workspace import MAX_BAND, RING, Work

_COLUMNS = 4  # Slope, time, beat and phase.
_ENTRIES = MAX_BAND + _COLUMNS  # Of a row of `work.factor`.
_COVARIANCES = MAX_BAND + LANES  # Of a row of `work.covariance`.
_UNRELATED = 1e6  # The variance of a step across a break, in cycles squared.
_ROUNDING = 2e-7  # Of single precision, in a difference of large terms.
# Rows of `work.lanes`.
_DRIFT, _SIZE, _EXPONENT, _MISFIT, _DELAY, _DOPPLER, _DELAY_VARIANCE, _DOPPLER_VARIANCE = range(8)


@inline
def _column(work: Work, row: int) -> Row:
    return row_of(work.segments, row, work.max_segments)


@stage
def solve(work: Work, count: int, delay: float) -> tuple[float, float, float, float]:
    """The step in delay and Doppler shift, and their deviations, from so many segments."""
    band, lanes = _fill_covariance(work, count, delay), singles(work.lanes)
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
    _weigh(work, count - 1, band, (c.TRIGGER_TURN * max(work.turns, 1.0) / max(beat, 1e-6)) ** 2)

    # One beam shows the size of a drift only roughly, so take the mean over all models.
    plain = highest = -math.inf
    odds = delay = doppler = delay_std = doppler_std = 0.0
    for lane in range(LANES):
        misfit = max(lanes[_MISFIT * LANES + lane], 1e-30) / freedom
        size = math.log(lanes[_SIZE * LANES + lane]) + math.log(2) * lanes[_EXPONENT * LANES + lane]
        likelihood = -(size + freedom * math.log(misfit)) / 2
        plain = plain if lane else likelihood
        if not likelihood > highest - c.NEGLIGIBLE:
            continue
        old, new = 1.0, math.exp(-abs(likelihood - highest))
        if likelihood > highest:
            old, new, highest = new, 1.0, likelihood
        odds, delay = odds * old + new, delay * old + new * lanes[_DELAY * LANES + lane]
        doppler = doppler * old + new * lanes[_DOPPLER * LANES + lane]
        delay_std = delay_std * old + new * math.sqrt(
            misfit * lanes[_DELAY_VARIANCE * LANES + lane]
        )
        doppler_std *= old
        doppler_std += new * math.sqrt(misfit * lanes[_DOPPLER_VARIANCE * LANES + lane])
    if not odds > 0:
        return 0.0, 0.0, math.inf, math.inf
    # The stated noise holds unless the residuals contradict it beyond doubt.
    misfit = max(lanes[_MISFIT * LANES], 1e-30) / freedom
    doubt = math.log(misfit) / (c.MISFIT_DEVIATIONS * math.sqrt(2 / freedom))
    if doubt > 1 or highest > plain + c.DRIFT_EVIDENCE:
        return delay / odds, doppler / odds, delay_std / odds, doppler_std / odds * (not work.still)
    scale = misfit if doubt < -1 else 1.0
    return (
        np.float64(lanes[_DELAY * LANES]),
        np.float64(lanes[_DOPPLER * LANES]),
        math.sqrt(scale * lanes[_DELAY_VARIANCE * LANES]),
        math.sqrt(scale * lanes[_DOPPLER_VARIANCE * LANES]) * (not work.still),
    )


@inline
def _length(work: Work, segment: int) -> float:
    return singles(_column(work, w.HIGH))[segment] - singles(_column(work, w.LOW))[segment]


@outline
def _fill_covariance(work: Work, count: int, delay: float) -> int:
    """Of each segment's mean phase with those from there on. Return the band of the steps'.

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
    return band


@inline
def _cubic(apart: Vector, lag: float) -> Vector:
    left = larger(lag - absolute(apart), 0.0)
    return left * left * left


@inline
def _step_covariance(work: Work, step: int, ahead: int) -> float:
    means, at = singles(work.covariance), step * _COVARIANCES + ahead
    crossed = means[at + 1] + means[at + _COVARIANCES - 1 if ahead else at + 1]
    return means[at] + means[at + _COVARIANCES] - crossed


@stage
def _weigh(work: Work, steps: int, band: int, trigger_variance: float) -> None:
    """Fill `work.lanes`, by a banded LDL factor whose rows enter and leave a ring."""
    factor, drift, size, exponent = work.factor, load(work.lanes, 0), splat(1.0), splat(0.0)
    aa = ab = at = ay = bb = bt = by = tt = ty = yy = splat(0.0)
    columns = MAX_BAND * LANES
    for step in range(1 - band, steps):
        if step + band - 1 < steps:
            _enter(work, step + band - 1, min(band, steps - step - band + 1), drift)
        if step < 0:
            continue
        row, reach = (step & (RING - 1)) * _ENTRIES * LANES, min(band, steps - step)
        pivot = larger(load(factor, row), 1e-6 * _step_covariance(work, step, 0) + 1e-30)
        size, twos = split_exponent(size * pivot)
        exponent, inverse = exponent + twos, 1.0 / pivot
        a, b = load(factor, row + columns), load(factor, row + columns + LANES)
        t, y = load(factor, row + columns + 2 * LANES), load(factor, row + columns + 3 * LANES)
        aa, ab, at, ay = (
            aa + a * inverse * a,
            ab + a * inverse * b,
            at + a * inverse * t,
            ay + a * inverse * y,
        )
        bb, bt, by = bb + b * inverse * b, bt + b * inverse * t, by + b * inverse * y
        tt, ty, yy = tt + t * inverse * t, ty + t * inverse * y, yy + y * inverse * y
        for ahead in range(1, reach):
            other, gain = (
                (step + ahead & (RING - 1)) * _ENTRIES * LANES,
                load(factor, row + ahead * LANES) * inverse,
            )
            for entry in range(0, (reach - ahead) * LANES, LANES):
                left = load(factor, other + entry) - gain * load(
                    factor, row + ahead * LANES + entry
                )
                store(factor, other + entry, left)
            for entry in range(columns, columns + _COLUMNS * LANES, LANES):
                store(
                    factor,
                    other + entry,
                    load(factor, other + entry) - gain * load(factor, row + entry),
                )
    # The trigger's error is a third unknown, with a prior. It is eliminated first.
    prior = (lane_index() > LANES // 2 - 0.5) * trigger_variance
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
    store(work.lanes, _SIZE * LANES, size)
    store(work.lanes, _EXPONENT * LANES, exponent)
    store(work.lanes, _MISFIT * LANES, larger(yy - delay * ay - doppler * by, 1e-6 * yy))
    store(work.lanes, _DELAY * LANES, delay)
    store(work.lanes, _DOPPLER * LANES, doppler)
    store(work.lanes, _DELAY_VARIANCE * LANES, 1.0 / aa)
    store(work.lanes, _DOPPLER_VARIANCE * LANES, 1.0 / bb + share * share / aa)


@inline
def _enter(work: Work, step: int, reach: int, drift: Vector) -> None:
    """Put a step's covariance with the next ones, and its columns, into the ring."""
    row, joined = (step & (RING - 1)) * _ENTRIES * LANES, singles(_column(work, w.JOINED))[step]
    for ahead in range(2, reach):
        store(work.factor, row + ahead * LANES, _step_covariance(work, step, ahead))
    own, shared = (
        _step_covariance(work, step, 0) + _UNRELATED * (1 - joined),
        _length(work, step + 1),
    )
    store(work.factor, row, drift * ((_length(work, step) + shared) / 3) + own)
    store(work.factor, row + LANES, drift * (shared / 6) + _step_covariance(work, step, 1))
    for column in range(_COLUMNS):
        value = singles(_column(work, w.STEP_SLOPE + column))[step] * joined
        store(work.factor, row + (MAX_BAND + column) * LANES, value)
