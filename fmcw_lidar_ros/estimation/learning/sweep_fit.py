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
from fmcw_lidar_ros.sensor.sensor import sweep_of
from fmcw_lidar_ros.sensor.sweeps import Floats

# The columns of a beam: the parameters, a lag of all turns, the phase, and the beam's own delay.
_LAG, _PHASE, _DELAY, _DOPPLER = range(PARAMETERS, PARAMETERS + 4)
_SHARED = slice(_PHASE)
# Samples. A receiver's filter may make every turn seem so late, which must not pass for a scale.
_TURN_LAG = 0.3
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
    columns[..., _LAG] *= not is_pinned
    lower = np.linalg.cholesky(_covariance(model, echoes.delay, steps))
    white = np.array([_whitened(*each) for each in zip(lower, columns, strict=True)])
    whole = white.transpose(0, 2, 1) @ white
    own = np.linalg.pinv(whole[:, _DELAY:, _DELAY:], 1e-13) @ whole[:, _DELAY:, :_DELAY]
    gram = whole[:, :_DELAY, :_DELAY] - whole[:, :_DELAY, _DELAY:] @ own
    freedom = np.maximum(np.sum(steps.unknown == 0, axis=1) - 2, 1)

    current = np.append(error.values, 0.0)
    precision = np.append(expected_errors(error.stated), _TURN_LAG) ** -2.0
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
    change = -residual[_SHARED] if is_full else _simplest(summed, current, precision, weights.sum())
    residual[_SHARED] = -change
    gain = (summed[_PHASE, _PHASE] - summed @ residual @ residual) / weights.sum()
    is_free = (current + change != 0) | np.isin(np.arange(_PHASE), [SCALE, _LAG])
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
    # The trigger that a reading has found is a part of what is to be explained.
    found = (echoes.trigger - echoes.late + np.rint(echoes.late))[:, np.newaxis]
    columns[..., _PHASE], columns[..., _DOPPLER] = steps.phase + (sent - echoed) * found, length
    return columns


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


def _simplest(gram: Floats, current: Floats, precision: Floats, beams: float) -> Floats:
    """The change with the fewest groups of parameters that the beams need."""
    costs = np.array(list(_GROUPS.values())) + _GAIN_PER_BEAM * beams
    sizes = np.diff([*_GROUPS, PARAMETERS])
    candidates = []
    for chosen in itertools.product((False, True), repeat=len(costs)):
        is_free = np.append(np.repeat(chosen, sizes), True)
        is_free[[TRIGGER, SKEW]] |= chosen[-1]  # A bend would mimic them.
        change, misfit = _solve(gram, current, precision, is_free)
        candidates.append((misfit + costs @ chosen, change))
    return min(candidates, key=lambda each: each[0])[1]
