"""Fit the error of the sweep to echoes at any ranges, by generalised least squares.

What a reading leaves of its echo's phase is e(t) - e(t - delay), where e is the error of the
sweep's phase. Each beam's own delay, Doppler shift and jitter are projected out. The noise is that
of the estimator's own fit.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from fmcw_lidar_ros.estimation.iff.model import Model
from fmcw_lidar_ros.estimation.learning.echoes import Echoes, Steps, carriers, residual_steps
from fmcw_lidar_ros.estimation.learning.sweep_error import (
    BEND,
    PARAMETERS,
    SCALE,
    SKEW,
    TRIGGER,
    SweepError,
    expected_errors,
)
from fmcw_lidar_ros.sensor.noise import STD_PER_MAD
from fmcw_lidar_ros.sensor.sensor import Sensor, sweep_of
from fmcw_lidar_ros.sensor.sweeps import Floats

# A receiver's filter shifts the phase of a fast beat, and may make every turn seem so many samples
# late. Neither must pass for a scale. Besides a delay, its phase is odd with these powers of the
# frequency. The first is a jump at each turn.
_TURN_LAG, _POWERS = 0.3, np.array([0, 3, 5, 7])
_FILTER_PHASE = 0.2  # Cycles of each at the fastest beat, as of a steep filter near its corner.
_POINTS = 8  # In a segment, at which that phase is averaged.
# Echoes past this share of the beams, or past so many times the median delay, may be wrong aliases.
_USUAL_BEATS, _FAR_OFF = 0.9, 4.0
# A sweep that is bent may have any flaw at its turns, which may mimic so many cycles of the phase
# that a scale adds there. Where a turn has under the second figure, such a flaw is likelier than a
# scale that is off by more than a few times the bend.
_TURN_FLAW, _LEAST_TURN, _SCALE_BENDS = 0.04, 30.0, 3.0
# The columns of a beam: the parameters, the filter's, that flaw, the phase, and its own unknowns.
_LAG, _FLAW = PARAMETERS, PARAMETERS + 1 + len(_POWERS)
_PHASE, _DELAY, _DOPPLER = range(_FLAW + 1, _FLAW + 4)
_FILTER, _SHARED = slice(_LAG, _FLAW), slice(_PHASE)
CONVERGED = 1.0  # The gain in chi-square for each beam.
_ALIKE = 0.4  # A mean weight. Beams of one model have 0.7.
# Marquardt's. On a smooth sweep a bend can undo a shift, but only to first order.
_DAMPING = 1e-4
_REWEIGHTINGS = 6
_BEST_SHARE = 0.1  # Of the beams, which say how well a beam can fit.
# The chi-square that each group of parameters must gain, and a share of that for each beam: an
# error that is far under one beam's noise is not worth learning.
_GROUPS = {TRIGGER: 30.0, SCALE: 30.0, SKEW: 30.0, BEND.start: 100.0}
_GAIN_PER_BEAM = 0.3
_LEAST_JITTER = 0.02  # Samples.
_LEAST_STEPS = 8


class SweepFit(NamedTuple):
    error: SweepError
    gain: float
    """The chi-square that a beam has gained."""
    covariance: Floats
    """Of the parameters."""
    scale_std: float
    """The share by which that may move a typical echo's delay."""
    jitter: float
    """The deviation of the trigger in samples, or 0 if it is steady."""
    misfit: float
    """The chi-square of a good beam over its freedom, or 1 if that is more."""
    delay: Floats
    doppler: Floats
    """Each echo's, refitted."""
    weights: Floats
    """1 for a typical beam, and near 0 for one that does not fit."""

    @property
    def is_shared(self) -> bool:
        """Whether the fit has converged, with most beams agreeing."""
        return bool(self.gain < CONVERGED and self.weights.mean() > _ALIKE)


def fit_sweep(
    error: SweepError, model: Model, echoes: Echoes, is_full: bool = False, is_pinned: bool = False
) -> SweepFit | None:
    """One Gauss-Newton step from `error`, or None if the echoes are too weak.

    With `is_full` all parameters are fitted, and not only those that the echoes need. With
    `is_pinned`, the delays are known.
    """
    steps = residual_steps(echoes, carriers(error.sensor, model, echoes), is_pinned)
    if steps.phase.shape[1] < _LEAST_STEPS:
        return None
    columns = _columns(error, echoes, steps)
    columns[..., _DELAY] *= not is_pinned
    columns[..., _DOPPLER] *= model.moving
    columns[..., _LAG:_PHASE] *= not is_pinned
    lower = np.linalg.cholesky(_covariance(model, echoes.delay, steps))
    white = np.array([_whitened(*each) for each in zip(lower, columns, strict=True)])
    whole = white.transpose(0, 2, 1) @ white
    own = np.linalg.pinv(whole[:, _DELAY:, _DELAY:], 1e-13) @ whole[:, _DELAY:, :_DELAY]
    gram = whole[:, :_DELAY, :_DELAY] - whole[:, :_DELAY, _DELAY:] @ own
    freedom = np.maximum(np.sum(steps.unknown == 0, axis=1) - 2, 1)

    current = np.pad(error.values, (0, _PHASE - _LAG))
    far = min(np.quantile(echoes.delay, _USUAL_BEATS), _FAR_OFF * np.median(echoes.delay))
    turn = model.rate * far**2 * (model.max_trigger > 0)
    others = _TURN_LAG, *[_FILTER_PHASE] * len(_POWERS), _TURN_FLAW / max(turn, 1)
    precision = np.append(expected_errors(error.stated), others) ** -2.0
    precision[SCALE] *= 1e-4 if is_pinned else 1.0
    precision[[TRIGGER, SKEW]] *= 1.0 if model.max_trigger else 1e12  # One ramp shows neither.
    residual, jitter = np.append(np.zeros(_PHASE), 1.0), 0.0
    for _ in range(_REWEIGHTINGS):
        jitter = _jitter(gram, residual, freedom) if model.max_trigger else 0.0
        reduced = _allow_for_jitter(gram, jitter)
        misfit = np.maximum(reduced @ residual @ residual / freedom, 1e-6)
        typical = max(float(np.quantile(misfit, _BEST_SHARE)), 1.0)
        # Near echoes misfit least, so they come first. A wrong alias never fits, and drops out.
        weights = 1 / (1 + (misfit / (2 * typical)) ** 2)
        summed = np.tensordot(weights / typical, reduced, 1)
        summed[[TRIGGER, SKEW], [TRIGGER, SKEW]] *= 1 + _DAMPING
        residual[_SHARED] = -_solve(summed, current, precision, np.ones(_PHASE, bool))[0]
    beams = None if is_full else weights.sum()
    change = _simplest(summed, current, precision, beams, np.ones(_PHASE, bool))
    wary = SweepError(error.stated, (current + change)[:_LAG])
    # The estimator knows no filter. So with the scale settled, the rest is fitted without one.
    start, may_vary = current.copy(), np.arange(_PHASE) <= _LAG
    may_vary[SCALE] = False
    if is_pinned or _has_credible_scale(wary, turn):
        start[SCALE] = -change[SCALE]
    change = _simplest(summed, start, precision, beams, may_vary)
    residual[_SHARED] = -change
    before = _solve(summed, 0 * current, precision, np.arange(_PHASE) == _LAG)[1]
    gain = (before - summed @ residual @ residual) / weights.sum()
    is_free = (current + change != 0) | np.isin(np.arange(_PHASE), np.r_[SCALE, _FILTER])
    is_free[_FLAW] = wary.is_bent
    information = (summed[_SHARED, _SHARED] + np.diag(precision))[np.ix_(is_free, is_free)]
    covariance = np.zeros((_PHASE, _PHASE))
    covariance[np.ix_(is_free, is_free)] = np.linalg.inv(information)
    covariance, by_parameter = covariance[:_LAG, :_LAG], own[:, 0, :_LAG]
    # A scale that shows too faintly to be learned still counts as an error.
    left_out = (_solve(summed, current, precision, is_free)[0] - change)[:_LAG]
    variance = np.sum(by_parameter @ covariance * by_parameter, axis=1)
    variance += (by_parameter @ left_out) ** 2
    scale_std = np.sqrt(np.median(variance / np.maximum(echoes.delay**2, 1e-12)))
    later, faster = (own @ residual).T
    fitted = SweepError(error.stated, (current + change)[:_LAG])
    moved = echoes.delay + later, echoes.doppler + faster
    return SweepFit(
        fitted, float(gain), covariance, float(scale_std), jitter, typical, *moved, weights
    )


def _has_credible_scale(error: SweepError, turn: float) -> bool:
    """`turn` is the chirp rate times the square of a far echo's delay, or 0 on one ramp."""
    scale, usual = abs(error.values[SCALE]), expected_errors(error.stated)[SCALE]
    is_small = turn > 0 and scale < _SCALE_BENDS * min(error.bend or usual, usual)
    return bool(is_small or turn > _LEAST_TURN * max(scale / usual, 1))


def _whitened(lower: Floats, columns: Floats) -> Floats:
    return np.asarray(solve_triangular(lower, columns, lower=True, check_finite=False))


def _columns(error: SweepError, echoes: Echoes, steps: Steps) -> Floats:
    """(beams, steps, columns): each step, and its derivatives."""
    sensor, length, (beams, count) = error.sensor, steps.length, steps.phase.shape
    start = sensor.trigger_delay * sensor.sample_rate + echoes.trigger[:, np.newaxis] - 0.5
    now = start + length * np.arange(count + 2)  # The edges of the segments.
    then = now - echoes.delay[:, np.newaxis]

    def stepped(integral: Floats) -> Floats:
        return np.asarray(np.diff(integral, 2, axis=1) / length)

    sent, echoed = (stepped(sweep_of(sensor).phase(t / sensor.sample_rate)) for t in (now, then))
    integral = _phase_integral(error)
    columns = np.empty((beams, count, _DOPPLER + 1))
    columns[..., TRIGGER], columns[..., _DELAY] = sent - echoed, echoed
    columns[..., SCALE:_LAG] = stepped(integral(now) - integral(then))
    columns[..., _LAG] = columns[..., SCALE] / np.maximum(echoes.delay[:, np.newaxis], _TURN_LAG)
    columns[..., _LAG + 1 : _FLAW] = _filter_columns(sensor, echoes, now)
    columns[..., _FLAW] = columns[..., SCALE] - echoes.delay[:, np.newaxis] * echoed
    # The trigger that a reading has found is a part of what is to be explained.
    found = (echoes.trigger - echoes.late + np.rint(echoes.late))[:, np.newaxis]
    columns[..., _PHASE], columns[..., _DOPPLER] = steps.phase + (sent - echoed) * found, length
    return columns


def _filter_columns(sensor: Sensor, echoes: Echoes, edges: Floats) -> Floats:
    """(beams, steps, powers): the steps of the beat's powers, between the segments with `edges`."""
    inside = np.diff(edges)[..., np.newaxis] * (np.arange(_POINTS) + 0.5) / _POINTS
    time, rate = edges[:, :-1, np.newaxis] + inside, sensor.sample_rate
    delay, doppler = (each.reshape(-1, 1, 1) for each in (echoes.delay, echoes.doppler))
    sent, echoed = (sweep_of(sensor).frequency(t / rate) / rate for t in (time, time - delay))
    beat = (sent - echoed + doppler)[..., np.newaxis]
    fastest = np.quantile(np.abs(beat).max(axis=(1, 2)), _USUAL_BEATS) or 1.0
    phases = np.sign(beat) * np.minimum(np.abs(beat) / fastest, 1 / _USUAL_BEATS) ** _POWERS
    return np.diff(phases.mean(axis=2), axis=1)


def _phase_integral(error: SweepError) -> Any:
    """The integral of the phase's derivatives. A mean frequency or phase cancels in every beat."""
    from scipy.interpolate import PPoly  # A sixth of the start-up, and few sweeps are fitted.

    time, frequency = error.derivatives()
    curve = PPoly([np.diff(frequency, axis=0) / np.diff(time)[:, np.newaxis], frequency[:-1]], time)
    for _ in range(2):
        curve.c[-1] -= curve.integrate(time[0], time[-1]) / np.ptp(time)
        curve = curve.antiderivative()
    return PPoly(curve.c, time, "periodic")


def _covariance(model: Model, delay: Floats, steps: Steps) -> Floats:
    """That of `iff.fit`, in double precision and for any length of segment."""
    apart, lag = np.arange(steps.phase.shape[1]), np.abs(delay[:, np.newaxis]) / steps.length
    shape = 2 * _spline(apart) - _spline(np.abs(lag - apart)) - _spline(lag + apart)
    by_lag = model.diffusion * steps.length * shape
    structure = np.log1p(np.arange(-1, len(apart) + 1) ** 2 / (0.25 * lag**2 + 0.125))
    by_lag += 0.5 * model.flicker * delay[:, np.newaxis] ** 2 * np.diff(structure, 2)
    by_lag[:, :2] += steps.additive[:, np.newaxis] * [2, -1]
    covariance = by_lag[:, np.abs(apart[:, np.newaxis] - apart)]
    covariance[:, apart, apart] += steps.unknown + 1e-6 * by_lag[:, :1]
    return np.asarray(covariance)


def _spline(x: Any) -> Floats:
    return np.asarray((np.maximum(2 - x, 0) ** 3 - 4 * np.maximum(1 - x, 0) ** 3) / 6)


def _jitter(gram: Floats, residual: Floats, freedom: Floats) -> float:
    """How far the beams' own triggers scatter beyond their noise, in the more precise half."""
    information = np.maximum(gram[:, TRIGGER, TRIGGER], 1e-12)
    trigger = gram[:, TRIGGER] @ residual / information
    misfit = (gram @ residual @ residual - information * trigger**2) / freedom
    variance = np.maximum(misfit, 1.0) / information
    is_precise = variance <= np.median(variance)
    spread = STD_PER_MAD * np.median(np.abs(trigger[is_precise] - np.median(trigger[is_precise])))
    excess = spread**2 - variance[is_precise].mean()
    return (
        float(np.sqrt(excess))
        if excess > max(3 * variance[is_precise].mean(), _LEAST_JITTER**2)
        else 0.0
    )


def _allow_for_jitter(gram: Floats, jitter: float) -> Floats:
    along = gram[:, TRIGGER, :, np.newaxis]
    share = jitter**2 / (1 + jitter**2 * along[:, [TRIGGER]])
    return np.asarray(gram - share * along * along.transpose(0, 2, 1))


def _solve(gram: Floats, current: Floats, precision: Floats, is_free: Any) -> tuple[Floats, float]:
    """The best change that puts all but the free parameters back as stated, and its chi-square."""
    matrix, change = gram[_SHARED, _SHARED] + np.diag(precision), -current * ~is_free
    side = gram[_SHARED, _PHASE] - precision * current - matrix @ change
    change[is_free] = np.linalg.solve(matrix[np.ix_(is_free, is_free)], side[is_free])
    residual = np.append(-change, 1.0)
    return change, float(gram @ residual @ residual + precision @ (current + change) ** 2)


def _simplest(
    gram: Floats, current: Floats, precision: Floats, beams: float | None, may_vary: Any
) -> Floats:
    """The change with the fewest groups of parameters that so many `beams` need, or with all."""
    costs = np.array(list(_GROUPS.values())) + _GAIN_PER_BEAM * (beams or 0)
    sizes = np.diff([*_GROUPS, PARAMETERS])
    candidates = []
    for chosen in itertools.product((True, False) if beams else (True,), repeat=len(costs)):
        is_free = np.r_[np.repeat(chosen, sizes), [True] * (_FLAW - _LAG), False]
        is_free |= chosen[-1]  # A bend would mimic the others.
        change, misfit = _solve(gram, current, precision, is_free & may_vary)
        candidates.append((misfit + costs @ chosen, change))
    return min(candidates, key=lambda each: each[0])[1]
