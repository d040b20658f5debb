"""Generalised least squares on the steps of an echo's phase, for 16 cases side by side.

This solves equation (7) for the model of equations (5) and (6).
The steps' covariance is that of the laser's phase now less a delay ago, plus additive noise. It is
factored exactly, by Cholesky's method with the phase and its derivatives as four more rows.
"""

import math
from typing import NamedTuple

from fmcw_lidar_ros.compiled.jit import inline, routine
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Singles,
    Vector,
    absolute,
    aligned,
    choose,
    highest,
    larger,
    load,
    root,
    smaller,
    splat,
    store,
)
from fmcw_lidar_ros.compiled.vector_math import logarithm
from fmcw_lidar_ros.estimation.iff.model import Model
from fmcw_lidar_ros.estimation.iff.phases import (
    BY_DELAY,
    BY_DOPPLER,
    BY_TRIGGER,
    COVARIANCE,
    PHASE,
    ROWS,
    STEP,
    VARIANCE,
)
from fmcw_lidar_ros.estimation.iff.priors import trigger_odds

# The trigger's deviation in samples, and more for a near echo: as much as turns its phase by half a
# cycle. A larger error has to be proposed.
_TRIGGER_DEVIATION, _TRIGGER_JUMP = 1.0, 1 / 8
_STEADIER = 0.6  # So much less from half a chirp on, where a trigger trades against the delay.
_SCALE_ODDS = 4.0  # Against noise that is stronger or weaker than stated, Occam's factor included.
_LEAST_LAG = 0.03  # Segments. Below it the covariance only scales, and would be lost to rounding.
_DRIFT_DEVIATIONS = 3.0  # By which the steps must exceed their stated variance.
_DRIFT_MARGIN = 2.0  # A smooth drift keeps its direction, so a filter must be that much quicker.
_NUGGET = 1e-3  # Of a drift, as white steps. Single precision cannot factor a smoother one.
_ROUNDING = 1e-6
_TINY = 1e-30


class Fit(NamedTuple):
    rows: Singles
    """What `phases.unwrap` writes."""
    covariance: Singles
    """The stationary part of the steps' covariance, by lag."""
    factor: Singles


def make_fit(model: Model) -> Fit:
    steps = model.segments
    return Fit(*(aligned(n * LANES) for n in (steps * ROWS, steps + 8, (steps + 8) ** 2)))


@routine
def laser_covariance(model: Model, delay: Vector, covariance: Singles) -> Vector:
    """Of w(t) - w(t - delay) for the laser's phase w, averaged over segments and then differenced.

    Without 1/f noise, w is a random walk, and the steps of its own averages have a cubic B-spline
    as their covariance. Returns the variance that this part gives.
    """
    length = model.segment * model.block
    exact = absolute(delay) / length
    lag = larger(exact, _LEAST_LAG)
    scale = model.diffusion * length * (exact / lag) * (exact / lag)
    for apart in range(model.segments):
        own = 2 / 3 if apart == 0 else 1 / 6 if apart == 1 else 0.0
        shape = 2 * own - spline(absolute(lag - apart)) - spline(lag + apart)
        store(covariance, apart * LANES, scale * shape)
    variance = load(covariance, 0)
    if model.flicker:
        add_drift(model, 0.5 * model.flicker * delay * delay, flicker_width(exact), covariance)
    return variance


@inline
def flicker_width(lag: Vector) -> Vector:
    """Half the delay, in segments, or what a segment's own mean smooths over."""
    return 0.5 * root(lag * lag + 0.5)


@routine
def add_drift(model: Model, level: Vector, width: Vector, covariance: Singles) -> None:
    """Add that of a phase with a spectrum of exp(-w width) / w.

    Its structure function is 2 level ln(1 + (lag / width)^2), whose second difference this takes.
    """
    scale = 1.0 / (width * width)
    for lag in range(model.segments):
        middle = 1.0 + scale * (lag * lag)
        sides = (middle + scale * (1 - 2 * lag)) * (middle + scale * (1 + 2 * lag))
        drift = level * logarithm(sides / (middle * middle)) * (1.0 if lag else 1 + _NUGGET)
        store(covariance, lag * LANES, load(covariance, lag * LANES) + drift)


@inline
def spline(x: Vector) -> Vector:
    outer, inner = larger(2.0 - x, 0.0), larger(1.0 - x, 0.0)
    return (outer * outer * outer - 4.0 * inner * inner * inner) * (1 / 6)


@routine
def solve(
    model: Model, fit: Fit, freedom: Vector, delay: Vector, was_late: Vector
) -> tuple[Vector, ...]:
    """Fit the delay, the Doppler shift and, if it `was_late` or gains its odds, the trigger.

    Returns their changes; the variances of the first two; the log likelihood; the misfit, which is
    1 for noise as stated; the log odds that the trigger costs; and the delay that it stands for.
    """
    steps, height = model.segments - 1, (model.segments + 6) * LANES
    log_size = _factor(fit, steps, height)
    pp = pt = pf = pd = tt = tf = td = ff = fd = dd = splat(_TINY)
    for at in range(height - 4 * LANES, steps * height, height):
        p, t = load(fit.factor, at), load(fit.factor, at + LANES)
        f, d = load(fit.factor, at + 2 * LANES), load(fit.factor, at + 3 * LANES)
        pp, pt, pf, pd, tt = pp + p * p, pt + p * t, pf + p * f, pd + p * d, tt + t * t
        tf, td, ff, fd, dd = tf + t * f, td + t * d, ff + f * f, fd + f * d, dd + d * d
    # Eliminate the Doppler shift, and then the delay.
    free, floor = model.moving / ff, _ROUNDING * pp
    f_p, f_t, f_d = pf * free, tf * free, fd * free
    pp, pt, pd = pp - pf * f_p, pt - tf * f_p, pd - fd * f_p
    tt, td, dd = larger(tt - tf * f_t, _ROUNDING * tt), td - fd * f_t, dd - fd * f_d
    t_p, t_d = pt / tt, td / tt
    pp, pd = larger(pp - pt * t_p, floor), pd - td * t_p
    usual = 1.0 - _STEADIER * smaller(absolute(delay) * (2 / model.chirp), 1.0)
    jump = smaller(_TRIGGER_JUMP / (model.rate * absolute(delay) + _TINY), model.max_trigger / 3)
    spread = splat(model.jitter) if model.jitter else jump + _TRIGGER_DEVIATION * usual
    dd = larger(dd - td * t_d, 0.0) + 1.0 / (spread * spread)
    freedom = larger(freedom - (1 + model.moving), 1.0)
    steady, steady_scale = _likelihood(pp, freedom)
    late, late_scale = _likelihood(larger(pp - pd * pd / dd, floor), freedom)
    cost = trigger_odds(model) + 0.5 * logarithm(dd * spread * spread)
    is_late = larger(late - cost > steady, larger(was_late, model.jitter > 0))
    is_late *= model.max_trigger > 0
    scale, trigger_variance = choose(is_late, late_scale, steady_scale), is_late / dd
    trigger = pd * trigger_variance
    later, f_d = t_p - t_d * trigger, f_d - f_t * t_d
    return (
        later,
        f_p - f_t * t_p - f_d * trigger,
        trigger,
        scale * (1.0 / tt + t_d * t_d * trigger_variance),
        scale * (free + f_t * f_t / tt + f_d * f_d * trigger_variance),
        choose(is_late, late - cost, steady) - log_size - 0.5 * logarithm(tt),
        pp / freedom,
        is_late * cost,
        t_d,
    )


@inline
def _likelihood(squares: Vector, freedom: Vector) -> tuple[Vector, Vector]:
    """Of whitened residuals, with their variance as stated or as it fits best; and that scale."""
    scale = squares / freedom
    stated, fitted = -0.5 * squares, -0.5 * freedom * (1.0 + logarithm(scale)) - _SCALE_ODDS
    return larger(stated, fitted), choose(fitted > stated, scale, 1.0)


@inline
def _factor(fit: Fit, steps: int, height: int) -> Vector:
    """Fill `factor` column by column, four rows at a time. Returns half the log determinant.

    Steps that are over a delay apart are independent, and the factor has the same band.
    """
    rows, covariance, factor = fit
    log_size, band, extra = splat(0.0), steps, height - 4 * LANES
    while band > 2 and highest(absolute(load(covariance, (band - 1) * LANES))) == 0:
        band -= 1
    for j in range(steps):
        column, own, end = j * height, j * LANES, min(j + band, steps) * LANES
        for at in range(own, min(end + (band + 3) * LANES, extra), LANES):
            store(factor, column + at, load(covariance, at - own))
        first = load(covariance, 0) + load(rows, j * STEP + VARIANCE)
        store(factor, column + own, first)
        below = load(covariance, LANES) + load(rows, j * STEP + COVARIANCE)
        store(factor, column + own + LANES, below)
        for row in range(4):
            store(factor, column + extra + row * LANES, load(rows, j * STEP + row * LANES))
        scale, at = splat(0.0), own
        while at < height:
            a, b = load(factor, column + at), load(factor, column + at + LANES)
            c, d = load(factor, column + at + 2 * LANES), load(factor, column + at + 3 * LANES)
            for earlier in range(max(j + 1 - band, 0), j):
                pivot, k = load(factor, earlier * height + own), earlier * height + at
                a, b = a - pivot * load(factor, k), b - pivot * load(factor, k + LANES)
                c -= pivot * load(factor, k + 2 * LANES)
                d -= pivot * load(factor, k + 3 * LANES)
            if at == own:
                variance = larger(a, _ROUNDING * first + _TINY)
                scale, log_size = 1.0 / root(variance), log_size + 0.5 * logarithm(variance)
            store(factor, column + at, a * scale)
            store(factor, column + at + LANES, b * scale)
            store(factor, column + at + 2 * LANES, c * scale)
            store(factor, column + at + 3 * LANES, d * scale)
            at = extra if end <= at + 4 * LANES <= extra else at + 4 * LANES
    return log_size


@routine
def drift(
    model: Model, fit: Fit, steps: Singles, laser: Vector, change: tuple[Vector, Vector, Vector]
) -> Vector:
    """The random walk, in radians squared a block, that follows what the fit leaves of the phase.

    `change` is that of the delay, the Doppler shift and the trigger, and `steps` are those between
    blocks. They show quick noise, and those between segments a drift besides the stated noise,
    of which `laser` is the random walk's part.
    """
    delay, doppler, trigger = change
    quick, white = _squares(steps, model.blocks, delay, doppler * model.block, trigger, splat(0.0))
    slow, stated = _squares(fit.rows, model.segments - 1, delay, doppler, trigger, laser)
    quick -= 2.0 * white * (1 + _DRIFT_DEVIATIONS * math.sqrt(3 / model.blocks))
    slow -= stated * (1 + _DRIFT_DEVIATIONS * math.sqrt(3 / model.segments))
    return larger(quick, _DRIFT_MARGIN * slow) * (4 * math.pi**2 / model.blocks)


@routine
def _squares(
    rows: Singles, count: int, delay: Vector, doppler: Vector, trigger: Vector, more: Vector
) -> tuple[Vector, Vector]:
    """The sum of the steps' squared residuals, and that of their variances and `more`."""
    seen = stated = splat(0.0)
    for at in range(0, count * STEP, STEP):
        fitted = load(rows, at + BY_DELAY) * delay + load(rows, at + BY_DOPPLER) * doppler
        left = load(rows, at + PHASE) - fitted - load(rows, at + BY_TRIGGER) * trigger
        counts = load(rows, at + BY_DOPPLER) > 0.0
        seen, stated = (
            seen + left * left,
            stated + counts * (smaller(load(rows, at + VARIANCE), 1.0) + more),
        )
    return seen, stated
