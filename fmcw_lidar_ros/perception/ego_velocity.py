"""The sensor's own velocity from the Doppler shifts of a scan, and what moves besides it.

A still point in direction u shows the radial velocity -u . (v + a t). The acceleration a is
fitted too: a scanner sweeps from side to side in time, so braking looks like sideways motion.
"""

import dataclasses

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.perception.scan import Scan
from fmcw_lidar_ros.sensor.sweeps import Floats

UNKNOWN_VARIANCE = 1e6

_MIN_POINTS = 10  # A few more than the six unknowns.
# Of the sensor's whole span. A vaguer velocity is a guess, whose error many points do not average.
_VAGUEST_SHARE = 0.05
_ACCELERATION, _JERK = 3.0, 1.0  # Expected sizes, in m/s^2 and m/s^3.
_HARDEST_BRAKING = 10.0  # m/s^2, as tyres allow.
_PRIOR = np.diag([1 / UNKNOWN_VARIANCE] * 3 + [_ACCELERATION**-2] * 3)
_KNOWN_VARIANCE = 1.0  # A velocity that is vaguer on every axis cannot guide the next fit.
_LONGEST_GAP = 5  # Scan periods after which the scan before says nothing of this one.

# RANSAC. If half are outliers, 128 draws of 4 points all miss once in 4,000 scans.
_HYPOTHESES, _DRAWN_POINTS, _SCORED_POINTS = 128, 4, 192
_INLIER_DEVIATIONS = 3
_RIDGE = 1e-9  # Drawn beams may lie in one plane.
_LEAST_MINORITY = 1 / 3  # Of the majority's support, for a motion that follows on the last one.

_TOLERANCES = (0.05, 0.02, 0.005, 0.001)  # m/s of residual beyond a point's noise, by round.
_TUKEY = 4.685  # The biweight's cut-off in deviations, for 95% efficiency.
_STD_PER_MEDIAN = 1.4826  # Of a Gaussian's absolute values.
_SIGNIFICANT = 16.3  # Chi-square with three degrees of freedom, at 0.1%.
_MOVING_DEVIATIONS = 4.0  # One still point in 16,000 passes by noise.


@dataclasses.dataclass(frozen=True)
class EgoVelocity:
    """In the sensor's frame, at the middle of the scan."""

    stamp_ns: int
    velocity: Floats
    covariance: Floats
    own_speed: Floats
    """For each of `Scan.echoes`: the radial velocity that the sensor's motion does not explain."""
    own_speed_std: Floats
    raw: tuple[Floats, Floats]
    """Velocity and covariance with nothing assumed from the scan before."""
    acceleration: Floats
    """The acceleration since the scan before."""

    def moving(self, least_speed: float) -> NDArray[np.bool_]:
        limit = np.maximum(least_speed, _MOVING_DEVIATIONS * self.own_speed_std)
        return np.asarray(np.abs(self.own_speed) > limit)

    def approach(self, least_speed: float) -> Floats:
        """The speed at which each moving point comes closer by its own motion; else 0."""
        return np.where(self.moving(least_speed), np.maximum(-self.own_speed, 0.0), 0.0)


def fit_ego_velocity(scan: Scan, previous: EgoVelocity | None = None) -> EgoVelocity:
    """Fit the largest set of points that one motion explains. `previous` steadies the fit."""
    returns, period = scan.echoes, 1 / scan.description.scan.rate
    vaguest = _VAGUEST_SHARE * 2 * scan.description.sensor.max_velocity
    valid = returns.valid & ~(returns.velocity_std > vaguest)
    middle = scan.duration / 2
    stamp_ns = scan.stamp_ns + round(middle * 1e9)
    inward = -scan.by_echo(scan.directions).compress(valid, axis=1).T
    design = np.hstack([inward, inward * (scan.by_echo(scan.time)[valid, None] - middle)])
    speed = returns.velocity[valid]
    std = np.nan_to_num(returns.velocity_std[valid], nan=_TOLERANCES[0])

    interval = (stamp_ns - previous.stamp_ns) / 1e9 if previous else 0.0
    if not period / 2 < interval < _LONGEST_GAP * period:
        previous = None

    start = _find_still_world(inward, speed, std, previous, interval)
    information, moment = _robust_normal_equations(design, speed, std, start)
    inverse = _inverse(information)
    motion = inverse @ moment
    raw = motion[:3], inverse[:3, :3]
    own_speed, own_speed_std = np.full((2, len(valid)), np.nan)
    own_speed[valid] = speed - design @ motion
    own_speed_std[valid] = np.sqrt(std**2 + np.abs(((design @ inverse) * design).sum(axis=1)))

    acceleration = np.zeros(3)
    if previous:
        acceleration = (raw[0] - previous.raw[0]) / interval
        change = acceleration - previous.acceleration  # It may be a bump that is over already.
        uncertainty = (raw[1] + previous.raw[1]) / interval**2 + np.outer(change, change)
        precision = np.linalg.inv(uncertainty + (_JERK * interval / 2) ** 2 * np.eye(3))
        information[3:, 3:] += precision
        moment[3:] += precision @ acceleration
        inverse = _inverse(information)
        velocity, covariance = (inverse @ moment)[:3], inverse[:3, :3]
    elif motion[3:] @ np.linalg.solve(inverse[3:, 3:], motion[3:]) < _SIGNIFICANT:
        # Steady motion is the best guess, but the covariance allows for the other.
        velocity = _inverse(information[:3, :3]) @ moment[:3]
        covariance = raw[1] + np.outer(velocity - raw[0], velocity - raw[0])
    else:
        velocity, covariance = raw
    return EgoVelocity(stamp_ns, velocity, covariance, own_speed, own_speed_std, raw, acceleration)


def _find_still_world(
    inward: Floats, speed: Floats, std: Floats, previous: EgoVelocity | None, interval: float
) -> Floats:
    """The velocity that most points agree on, unless most of them are on a passing truck."""
    majority, support = _ransac(inward, speed, std)
    if previous is None or np.diag(previous.covariance).min() > _KNOWN_VARIANCE or not support:
        return majority
    expected, reach = inward @ previous.velocity, _HARDEST_BRAKING * interval
    if np.mean((inward @ majority - expected) ** 2) < reach**2:
        return majority
    near = np.abs(speed - expected) < reach
    minority, its_support = _ransac(inward[near], speed[near], std[near])
    return minority if its_support > _LEAST_MINORITY * support else majority


def _robust_normal_equations(
    design: Floats, speed: Floats, std: Floats, start: Floats
) -> tuple[Floats, Floats]:
    """Reweighted least squares: the information matrix and vector. Few inliers leave the prior."""
    residual = speed - design[:, :3] @ start
    scale = 1.0
    for tolerance in _TOLERANCES:
        variance = (scale * std) ** 2 + tolerance**2
        biweight = np.maximum(1 - residual**2 / (_TUKEY**2 * variance), 0) ** 2
        if np.count_nonzero(biweight) < _MIN_POINTS:
            return _PRIOR.copy(), np.zeros(6)
        weighted = design.T * (biweight / variance)
        information, moment = weighted @ design + _PRIOR, weighted @ speed
        residual = speed - design @ (_inverse(information) @ moment)
        # Pointing errors and vibration widen the scatter beyond what the points report.
        scatter = np.abs(residual) / np.hypot(std, _TOLERANCES[-1])
        scale = max(1.0, _STD_PER_MEDIAN * float(np.median(scatter[biweight > 0])))
    return information, moment


def _ransac(inward: Floats, speed: Floats, std: Floats) -> tuple[Floats, float]:
    """RANSAC, with fixed draws so that it always gives the same answer, and its support."""
    if len(speed) < _MIN_POINTS:
        return np.zeros(3), 0.0
    rng = np.random.default_rng(0)
    drawn = rng.integers(len(speed), size=(_HYPOTHESES, _DRAWN_POINTS))
    across = inward[drawn].transpose(0, 2, 1)
    normal = across @ inward[drawn] + _RIDGE * np.eye(3)
    hypotheses = np.linalg.solve(normal, across @ speed[drawn, None])[..., 0]
    scored = np.linspace(0, len(speed) - 1, min(_SCORED_POINTS, len(speed))).astype(int)
    limit = _INLIER_DEVIATIONS * std[scored] + 2 * _TOLERANCES[0]
    residual = (speed[scored] - hypotheses @ inward[scored].T) / limit
    support = np.maximum(1 - residual**2, 0).mean(axis=1) * len(speed)
    return hypotheses[support.argmax()], float(support.max())


def _inverse(information: Floats) -> Floats:
    """Stays symmetric and positive where some direction is all but unobserved."""
    strength, axes = np.linalg.eigh(information)
    strength -= np.finfo(float).eps * len(strength) * strength[-1]  # Rounding is no information.
    return np.asarray((axes / np.maximum(strength, 1 / UNKNOWN_VARIANCE)) @ axes.T)
