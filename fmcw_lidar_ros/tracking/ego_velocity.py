"""The sensor's own velocity from the Doppler shifts of a scan, and what moves besides it."""

import dataclasses
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.tracking.motion_groups import (
    ACCELERATION,
    BIAS,
    EXPECTED_ACCELERATION,
    EXPECTED_BIAS,
    PRIOR,
    UNKNOWN_VARIANCE,
    VELOCITY,
    DopplerPoints,
    Group,
    find_groups,
    inverse,
)
from fmcw_lidar_ros.tracking.world_choice import Candidate, weigh

_LONGEST_GAP = 5  # Scan periods after which the scan before says nothing of this one.
_JERK = 1.0  # m/s^3.
_BIAS_DRIFT = 1e-3  # m/s in a second, as a random walk.
# A group is followed through this acceleration in m/s^2, and this much noise in m/s.
_FOLLOWED_ACCELERATION, _FOLLOWED_NOISE = 4.0, 0.1
# If a rival of this probability is right, the error is seven deviations. A lesser one is left out.
_LEAST_RIVAL = 0.02
_SIGNIFICANT = {1: 10.8, 3: 16.3}  # Chi-square at 0.1%, by degrees of freedom.
_MOVING_DEVIATIONS = 4.0  # One still point in 16,000 passes by noise.


class _Estimate(NamedTuple):
    mean: Floats
    covariance: Floats

    def part(self, axes: slice) -> "_Estimate":
        return _Estimate(self.mean[axes], self.covariance[axes, axes])


_NO_MOTION = _Estimate(np.zeros(len(PRIOR)), np.linalg.inv(PRIOR))


class _History(NamedTuple):
    """What the fit of the next scan builds on."""

    candidates: list[Candidate]
    motion: _Estimate
    steady: _Estimate | None
    """The world's `Group.steady`; None if the world was out of sight."""
    change: Floats
    """The acceleration since the scan before."""


@dataclasses.dataclass(frozen=True)
class EgoVelocity:
    """The sensor's (3,) velocity in m/s, in its own frame and at the middle of the scan."""

    stamp_ns: int
    velocity: Floats
    covariance: Floats
    own_speed: Floats
    """For each point: the radial velocity that the sensor's motion does not explain."""
    own_speed_std: Floats
    history: _History

    @property
    def sees_world(self) -> bool:
        """False while the velocity is only held, for lack of still points."""
        return self.history.steady is not None

    def moving(self, least_speed: float) -> NDArray[np.bool_]:
        """(points,): those whose own speed is significant, and above `least_speed` in m/s."""
        return is_moving(self.own_speed, self.own_speed_std, least_speed)

    def own_speed_of(self, points: DopplerPoints) -> Floats:
        """The own speeds of further points of the same scan, in m/s."""
        mean = self.history.motion.mean
        steady, change = np.array([mean[VELOCITY], mean[ACCELERATION]]) @ points.direction.T
        return np.asarray(points.speed + steady + change * points.time - mean[BIAS])


def is_moving(own_speed: Floats, std: Floats, least_speed: float) -> NDArray[np.bool_]:
    """Which own speeds exceed both their noise and `least_speed`. All are in m/s."""
    return np.asarray(np.abs(own_speed) > np.maximum(least_speed, _MOVING_DEVIATIONS * std))


def fit_points(
    points: DopplerPoints, stamp_ns: int, period: float, previous: EgoVelocity | None = None
) -> EgoVelocity:
    """The velocity against the likeliest world, with a covariance that takes in its rivals.

    `stamp_ns` is the middle of the scan, and `period` the seconds between scans. `previous` tells
    which group was the world, and steadies the acceleration and the bias.
    """
    interval = (stamp_ns - previous.stamp_ns) / 1e9 if previous else 0.0
    if previous and period / 2 < interval < _LONGEST_GAP * period:
        past = previous.history
    else:
        past, interval = _History([], _NO_MOTION, None, np.zeros(3)), period
    gate = _FOLLOWED_ACCELERATION * interval + _FOLLOWED_NOISE
    candidates = weigh(find_groups(points, past.motion.mean[BIAS].item()), past.candidates, gate)
    if candidates and (world := candidates[0].group):
        follows = world.mismatch(past.motion.mean[VELOCITY]) < gate
        history = _update(world, past, follows, interval)
    else:
        history = _History([], _coast(past.motion, interval, bool(candidates)), None, np.zeros(3))
    velocity, covariance = _drop_insignificant(history.motion).part(VELOCITY)
    if candidates:
        candidates[0] = candidates[0]._replace(velocity=velocity)
    for rival in candidates[1:]:
        if rival.probability > _LEAST_RIVAL:
            apart = rival.velocity - velocity
            covariance = covariance + rival.probability * np.outer(apart, apart)
    own_speeds = _own_speeds(points, history.motion)
    history = history._replace(candidates=candidates)
    return EgoVelocity(stamp_ns, velocity, covariance, *own_speeds, history)


def _own_speeds(points: DopplerPoints, motion: _Estimate) -> tuple[Floats, Floats]:
    design = points.design
    variance = np.abs(np.einsum("ij,ji->i", design, motion.covariance @ design.T))
    return points.speed - design @ motion.mean, np.sqrt(points.speed_std**2 + variance)


def _update(world: Group, past: _History, follows: bool, interval: float) -> _History:
    """Join what the world shows now to the bias so far and, if it `follows` on, to its motion."""
    mean, covariance = _coast(past.motion, interval, follows)
    steady, change, conflict = _Estimate(*world.steady), np.zeros(3), 1.0
    if follows and past.steady:
        change = (steady.mean - past.steady.mean) / interval
        uncertainty = (steady.covariance + past.steady.covariance) / interval**2
        uncertainty += (_JERK * interval) ** 2 * np.eye(3)
        # A bump may be over already. Two changes in a row differ by three times their variance.
        if _chi_square(bump := change - past.change, 3 * uncertainty) > _SIGNIFICANT[3]:
            uncertainty += bump @ bump * np.eye(3)
        # An acceleration that leaves the velocity as it was means that the group is not one body.
        within, variance = _solve(world, _Estimate(mean, covariance)).part(ACCELERATION)
        conflict = max(1.0, _chi_square(within - change, variance + uncertainty) / _SIGNIFICANT[3])
        mean[ACCELERATION], covariance[ACCELERATION, ACCELERATION] = change, uncertainty
    return _History([], _solve(world, _Estimate(mean, covariance), conflict**-2), steady, change)


def _solve(group: Group, prior: _Estimate, weight: float = 1.0) -> _Estimate:
    precision = np.linalg.inv(prior.covariance)
    covariance = inverse(weight * group.information + precision)
    return _Estimate(covariance @ (weight * group.moment + precision @ prior.mean), covariance)


def _coast(motion: _Estimate, interval: float, is_known: bool) -> _Estimate:
    """The motion after `interval` seconds without sight of the world, if it was known."""
    mean, covariance = _NO_MOTION.mean.copy(), _NO_MOTION.covariance.copy()
    mean[BIAS], variance = motion.part(BIAS)
    covariance[BIAS, BIAS] = np.minimum(variance + _BIAS_DRIFT**2 * interval, EXPECTED_BIAS**2)
    if is_known:  # An acceleration lasts, so it is the deviations that add up.
        mean[VELOCITY], before = motion.part(VELOCITY)
        variance, axes = np.linalg.eigh(before)
        deviation = np.sqrt(np.abs(variance)) + EXPECTED_ACCELERATION * interval
        covariance[VELOCITY, VELOCITY] = axes * np.minimum(deviation**2, UNKNOWN_VARIANCE) @ axes.T
    return _Estimate(mean, covariance)


def _drop_insignificant(motion: _Estimate) -> _Estimate:
    """Leave out a bias or an acceleration that does not stand out from its noise.

    In a narrow view, fitting them costs much precision. The covariance still allows for them.
    """
    mean, given = motion
    for axes in (BIAS, ACCELERATION):
        if _chi_square(mean[axes], given[axes, axes]) < _SIGNIFICANT[axes.stop - axes.start]:
            gain = given[:, axes] @ np.linalg.inv(given[axes, axes])
            mean, given = mean - gain @ mean[axes], given - gain @ given[axes]
    shift = mean - motion.mean
    return _Estimate(mean, motion.covariance + np.outer(shift, shift))


def _chi_square(difference: Floats, covariance: Floats) -> float:
    return float(difference @ np.linalg.solve(covariance, difference))
