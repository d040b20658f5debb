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

_MIN_POINTS = 10
# Of the sensor's whole span. A vaguer velocity is a guess, whose error many points do not average.
_VAGUEST_SHARE = 0.05
_HYPOTHESES, _JUDGES = 128, 192
_ACCELERATION, _JERK = 3.0, 1.0  # Expected sizes, in m/s^2 and m/s^3.
_HARDEST_BRAKING = 10.0
_PRIOR = np.diag([1 / UNKNOWN_VARIANCE] * 3 + [_ACCELERATION**-2] * 3)
_SLACKS = (0.05, 0.02, 0.005, 0.001)  # m/s of misfit allowed beyond a point's noise, by round
_TUKEY = 4.685
_SIGNIFICANT = 16.3  # Chi-square with three degrees of freedom, at 0.1%.
_MOVING_DEVIATIONS = 4.0


@dataclasses.dataclass(frozen=True)
class EgoVelocity:
    """In the sensor's frame, at the middle of the scan."""

    stamp_ns: int
    velocity: Floats
    covariance: Floats
    own_speed: Floats
    """For each of `Scan.echoes`: the radial velocity that the sensor's motion does not explain."""
    own_speed_std: Floats
    alone: tuple[Floats, Floats]
    """Velocity and covariance with nothing assumed from the scan before."""
    trend: Floats
    """The acceleration since the scan before."""

    def moving(self, least_speed: float) -> NDArray[np.bool_]:
        limit = np.maximum(least_speed, _MOVING_DEVIATIONS * self.own_speed_std)
        return np.asarray(np.abs(self.own_speed) > limit)


def fit_ego_velocity(scan: Scan, previous: EgoVelocity | None = None) -> EgoVelocity:
    """Fit the largest set of points that one motion explains. `previous` steadies the fit."""
    returns, period = scan.echoes, 1 / scan.description.scan.rate
    vaguest = _VAGUEST_SHARE * 2 * scan.description.sensor.max_velocity
    valid = returns.valid & ~(returns.velocity_std > vaguest)
    middle = scan.duration / 2
    stamp_ns = scan.stamp_ns + round(middle * 1e9)
    toward = -scan.by_echo(scan.directions).compress(valid, axis=1).T
    design = np.hstack([toward, toward * (scan.by_echo(scan.time)[valid, None] - middle)])
    speed = returns.velocity[valid]
    std = np.nan_to_num(returns.velocity_std[valid], nan=_SLACKS[0])

    wait = (stamp_ns - previous.stamp_ns) / 1e9 if previous else 0.0
    if not period / 2 < wait < 5 * period:
        previous = None

    start = _find_still_world(toward, speed, std, previous, wait)
    information, evidence = _robust_normal_equations(design, speed, std, start)
    spread = _inverse(information)
    motion = spread @ evidence
    alone = motion[:3], spread[:3, :3]
    own_speed, own_speed_std = np.full((2, len(valid)), np.nan)
    own_speed[valid] = speed - design @ motion
    own_speed_std[valid] = np.sqrt(std**2 + np.abs(((design @ spread) * design).sum(axis=1)))

    trend = np.zeros(3)
    if previous:
        trend = (alone[0] - previous.alone[0]) / wait
        jolt = trend - previous.trend  # A new trend may be a bump that is over already.
        doubt = (alone[1] + previous.alone[1]) / wait**2 + np.outer(jolt, jolt)
        weight = np.linalg.inv(doubt + (_JERK * wait / 2) ** 2 * np.eye(3))
        information[3:, 3:] += weight
        evidence[3:] += weight @ trend
        spread = _inverse(information)
        velocity, covariance = (spread @ evidence)[:3], spread[:3, :3]
    elif motion[3:] @ np.linalg.solve(spread[3:, 3:], motion[3:]) < _SIGNIFICANT:
        # Steady motion is the best guess, but the covariance owns up to the doubt.
        velocity = _inverse(information[:3, :3]) @ evidence[:3]
        covariance = alone[1] + np.outer(velocity - alone[0], velocity - alone[0])
    else:
        velocity, covariance = alone
    return EgoVelocity(stamp_ns, velocity, covariance, own_speed, own_speed_std, alone, trend)


def _find_still_world(
    toward: Floats, speed: Floats, std: Floats, previous: EgoVelocity | None, wait: float
) -> Floats:
    """The velocity that most points agree on, unless a passing truck has outvoted the world."""
    majority, votes = _consensus(toward, speed, std)
    if previous is None or np.diag(previous.covariance).min() > 1 or not votes:
        return majority
    expected, reach = toward @ previous.velocity, _HARDEST_BRAKING * wait
    if np.mean((toward @ majority - expected) ** 2) < reach**2:
        return majority
    near = np.abs(speed - expected) < reach
    minority, fewer_votes = _consensus(toward[near], speed[near], std[near])
    return minority if fewer_votes > votes / 3 else majority


def _robust_normal_equations(
    design: Floats, speed: Floats, std: Floats, start: Floats
) -> tuple[Floats, Floats]:
    """Reweighted least squares. Too few points that agree leave only the prior."""
    misfit = speed - design[:, :3] @ start
    scale = 1.0
    for slack in _SLACKS:
        variance = (scale * std) ** 2 + slack**2
        trust = np.maximum(1 - misfit**2 / (_TUKEY**2 * variance), 0) ** 2
        if np.count_nonzero(trust) < _MIN_POINTS:
            return _PRIOR.copy(), np.zeros(6)
        weighted = design.T * (trust / variance)
        information, evidence = weighted @ design + _PRIOR, weighted @ speed
        misfit = speed - design @ (_inverse(information) @ evidence)
        # Pointing errors and vibration widen the scatter beyond what the points report.
        scatter = np.abs(misfit) / np.hypot(std, _SLACKS[-1])
        scale = max(1.0, 1.4826 * float(np.median(scatter[trust > 0])))
    return information, evidence


def _consensus(toward: Floats, speed: Floats, std: Floats) -> tuple[Floats, float]:
    """RANSAC, with fixed draws so that it always gives the same answer, and its support."""
    if len(speed) < _MIN_POINTS:
        return np.zeros(3), 0.0
    rng = np.random.default_rng(0)
    drawn = rng.integers(len(speed), size=(_HYPOTHESES, 4))
    across = toward[drawn].transpose(0, 2, 1)
    normal = across @ toward[drawn] + 1e-9 * np.eye(3)
    guesses = np.linalg.solve(normal, across @ speed[drawn, None])[..., 0]
    judges = np.linspace(0, len(speed) - 1, min(_JUDGES, len(speed))).astype(int)
    misfit = (speed[judges] - guesses @ toward[judges].T) / (3 * std[judges] + 2 * _SLACKS[0])
    votes = np.maximum(1 - misfit**2, 0).mean(axis=1) * len(speed)
    return guesses[votes.argmax()], float(votes.max())


def _inverse(information: Floats) -> Floats:
    """Stays symmetric and positive where some direction is all but unobserved."""
    strength, axes = np.linalg.eigh(information)
    strength -= np.finfo(float).eps * len(strength) * strength[-1]  # Rounding is no information.
    return np.asarray((axes / np.maximum(strength, 1 / UNKNOWN_VARIANCE)) @ axes.T)
