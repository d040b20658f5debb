"""The step in delay and Doppler shift that best explains the phase steps between segments."""

import math
from typing import Any

from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.jit import inline, stage
from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.general.workspace import MAX_BAND, Record

Segments = NDArray[Any]


@stage
def solve(s: Record, segments: Segments, delay: float) -> tuple[float, float, float, float]:
    """The step in delay and Doppler shift, and their deviations."""
    steps, band, ratio = _fill_steps(s, segments, delay)
    freedom = steps - 2 + s.still
    if freedom < 1:
        return 0.0, 0.0, math.inf, math.inf
    plain = _weigh(s, segments, steps, band, 0.0)
    # One beam shows the size of a drift only roughly, so take the mean over all sizes.
    highest, odds = plain[0], 0.0
    delay = doppler = delay_std = doppler_std = 0.0
    for trial in range(c.DRIFT_TRIALS + 1):
        amount = ratio / steps**2 * c.DRIFT_STEP**trial
        fit = _weigh(s, segments, steps, band, amount) if trial else plain
        old, new = math.exp(min(highest - fit[0], 0.0)), math.exp(min(fit[0] - highest, 0.0))
        highest, odds = max(highest, fit[0]), odds * old + new
        delay, doppler = delay * old + new * fit[2], doppler * old + new * fit[3]
        delay_std = delay_std * old + new * math.sqrt(fit[1] * fit[4])
        doppler_std = doppler_std * old + new * math.sqrt(fit[1] * fit[5])
    # The model's deviations hold unless the residuals contradict it beyond doubt.
    doubt = math.log(plain[1]) / (c.MISFIT_DEVIATIONS * math.sqrt(2 / freedom))
    if doubt > 1 or highest > plain[0] + c.DRIFT_EVIDENCE:
        return delay / odds, doppler / odds, delay_std / odds, doppler_std / odds
    scale = plain[1] if doubt < -1 else 1.0
    return plain[2], plain[3], math.sqrt(scale * plain[4]), math.sqrt(scale * plain[5])


@inline
def _fill_steps(s: Record, segments: Segments, delay: float) -> tuple[int, int, float]:
    """Give entry n the nth step between joined segments, and its covariance with earlier ones.

    Return how many there are, the covariance's band, and its size over that of a drift.
    """
    count, band, noise, drift = 0, 2, 0.0, 0.0
    for end in range(1, len(segments)):
        before, after, step = segments[end - 1], segments[end], segments[count]
        if before.group != after.group:
            continue
        step.end = end
        for column in range(3):
            step.steps[column] = (
                after.means[column] / after.weight - before.means[column] / before.weight
            )
        step.steps[1] *= not s.still
        for back in range(MAX_BAND):
            step.covariance[back] = 0.0
            other = segments[max(count - back, 0)].end
            if (
                back <= count
                and before.low - segments[other].high < abs(delay) * (s.diffusion > 0) + 1
            ):
                band = max(band, back + 1)
                for corner in range(4):
                    i, j = corner & 1, corner >> 1
                    each = _covariance(s, segments[end - i], segments[other - j], delay)
                    step.covariance[back] += each if i == j else -each
        noise, drift = noise + step.covariance[0], drift + _drift(segments, end, end)
        count += 1
    return count, band, noise / max(drift, 1.0)


@stage
def _covariance(s: Record, one: Record, other: Record, delay: float) -> float:
    """Of two segments' mean phases. Phase noise has a triangle for its autocorrelation."""
    lag, part, length = abs(delay), delay - math.floor(delay), one.high - one.low
    laser = _twice_summed(one.high - other.low, lag) + _twice_summed(one.low - other.high, lag)
    laser -= _twice_summed(one.high - other.high, lag) + _twice_summed(one.low - other.low, lag)
    laser *= s.diffusion / (length * (other.high - other.low))
    if one.low == other.low:
        return laser + s.diffusion * part * (1 - part) / length + 1 / one.weight
    return laser


@inline
def _twice_summed(apart: float, lag: float) -> float:
    u = abs(apart)
    return (lag**3 + 3 * lag * u**2 - u**3) / 6 if u < lag else lag**2 * u / 2


@inline
def _drift(segments: Segments, end: int, other: int) -> float:
    """The covariance that a random walk gives the steps that end in two segments."""
    shared = segments[end - 1].high - segments[end - 1].low
    if end == other:
        return (shared + segments[end].high - segments[end].low) / 3
    return shared / 6 if end == other + 1 else 0.0


@stage
def _weigh(s: Record, segments: Segments, steps: int, band: int, drift: float) -> tuple[float, ...]:
    """By a banded Cholesky factor: the likelihood, the misfit, the step and its variances."""
    size = aa = ab = bb = ay = by = yy = 0.0
    for row in range(steps):
        this, reach = segments[row], min(band - 1, row)
        a, b, y = this.steps[0], this.steps[1], this.steps[2]
        for back in range(reach, -1, -1):
            other = segments[row - back]
            entry = this.covariance[back] + drift * _drift(segments, this.end, other.end)
            for further in range(back + 1, reach + 1):
                entry -= this.factor[further] * other.factor[further - back]
            if back:
                this.factor[back] = entry = entry / other.factor[0]
                a, b = a - entry * other.whitened[0], b - entry * other.whitened[1]
                y -= entry * other.whitened[2]
            else:
                this.factor[0] = math.sqrt(max(entry, 1e-9 * this.covariance[0]))
        a, b, y = a / this.factor[0], b / this.factor[0], y / this.factor[0]
        this.whitened[0], this.whitened[1], this.whitened[2] = a, b, y
        size += math.log(this.factor[0])
        aa, ab, bb, ay, by, yy = (
            aa + a * a,
            ab + a * b,
            bb + b * b,
            ay + a * y,
            by + b * y,
            yy + y * y,
        )
    aa, bb = aa * (1 + 1e-12) + 1e-30, bb * (1 + 1e-12) + s.still + 1e-30
    determinant, freedom = aa * bb - ab * ab, steps - 2 + s.still
    delay, doppler = (bb * ay - ab * by) / determinant, (aa * by - ab * ay) / determinant
    misfit = max(yy - delay * ay - doppler * by, 1e-30) / freedom
    likelihood = -size - math.log(determinant) / 2 - freedom / 2 * math.log(misfit)
    return likelihood, misfit, delay, doppler, bb / determinant, aa / determinant * (not s.still)
