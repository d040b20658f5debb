"""Sort a cloud's points into groups that move alike, each of which may be the still world.

If a group stands still, its point in direction u shows the radial velocity b - u . (v + a t).
The sensor's acceleration a is fitted beside its velocity v, because a scanner sweeps from side to
side in time, so that braking looks like sideways motion. The bias b is what a moving mirror adds.

Neighbours on one surface are first averaged into a patch. Its mean is precise enough to tell a slow
body from the world where single points are not.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.sensor.noise import STD_PER_MAD
from fmcw_lidar_ros.sensor.sweeps import Floats

UNKNOWN_VARIANCE = 1e6
# The parts of a motion, which is a vector of seven numbers.
VELOCITY, ACCELERATION, BIAS = slice(0, 3), slice(3, 6), slice(6, 7)
EXPECTED_ACCELERATION, EXPECTED_BIAS = 3.0, 0.05  # m/s^2 and m/s.
PRIOR = np.diag([1 / UNKNOWN_VARIANCE] * 3 + [EXPECTED_ACCELERATION**-2] * 3 + [EXPECTED_BIAS**-2])
"""What is known of a motion beforehand, as an information matrix."""

_STEADY = PRIOR + np.diag([0.0] * 3 + [1e9] * 3 + [0.0])  # This prior holds the acceleration at 0.
_CHANCE_WORSENING = 1.02  # The factor by which more patches may raise the mean residual by chance.
_HARDEST_BRAKING = 10.0  # m/s^2, as tyres allow.
_MIN_POINTS = 10  # A few more than the unknowns.
# A patch spans these shares of the view's azimuth and elevation, and up to this factor in range.
_PATCH_VIEW, _PATCH_DEPTH = np.array([1 / 32, 1 / 4]), 2.0
_PATCH_GAP = 5.0  # Deviations between two speeds, from which they are on different bodies.
_MAX_GROUPS = 3
_LEAST_RIVAL = 0.2  # Of the points. Fewer are not searched once the world has been recognised.

# RANSAC. If half are outliers, 128 draws of 4 patches all miss once in 4,000 scans.
_HYPOTHESES, _DRAWN, _SAMPLED = 128, 4, 192
_INLIER_DEVIATIONS = 3
_RIDGE = 1e-9  # Drawn beams may lie in one plane.
_SLACK = 0.005  # m/s beyond a patch's noise, within which it belongs to a motion.

# m/s of residual beyond a patch's noise, by round. The first lets an acceleration show.
_TOLERANCES = (0.03, 0.003, 0.002, 0.001)
_POINTING = 3e-4  # Radians. The error of a beam's direction, which adds that share of the speed.
_TUKEY = 4.685  # The biweight's cut-off in deviations, for 95% efficiency.
_BLOCKS = 16  # Sectors of the view, whose mean residuals show errors that neighbours share.
_BY_CHANCE = 2.0  # Their variance exceeds this multiple of the expected one in 1% of the scans.

_LONGEST_VEHICLE = 20.0  # Metres: a lorry with its trailer.
# The ground is this many times wider than thick, and its normal is within 25 degrees of z.
_FLATNESS, _UPRIGHT = 20.0, 0.9


@dataclasses.dataclass(frozen=True)
class DopplerPoints:
    """The points of one scan from any sensor."""

    direction: Floats
    """(points, 3) unit vectors."""
    range: Floats
    """Metres."""
    speed: Floats
    """Radial, in m/s, and positive when receding."""
    speed_std: Floats
    time: Floats
    """Seconds after the middle of the scan."""

    def take(self, rows: NDArray[np.intp]) -> "DopplerPoints":
        columns = self.direction, self.range, self.speed, self.speed_std, self.time
        return DopplerPoints(*(column[rows] for column in columns))

    @functools.cached_property
    def design(self) -> Floats:
        """(points, 7): times a motion, it gives the speed that each still point would show."""
        inward = -self.direction.T
        return np.vstack([inward, inward * self.time, np.ones(len(self.time))]).T


@dataclasses.dataclass(frozen=True)
class Group:
    """Points that move alike, with the sensor's motion if they stand still."""

    information: Floats
    moment: Floats
    """With `information`, the normal equations of the motion, without `PRIOR`."""
    spread: Floats
    """(3, 3): the mean outer product of the points' directions."""
    prominence: float
    """Greater for a group that has more points, is wider and lies farther away."""
    cues: int
    """0 to 2: one if it holds the ground, and one if it is larger than any vehicle."""

    @functools.cached_property
    def steady(self) -> tuple[Floats, Floats]:
        """The velocity and its covariance, if there is neither an acceleration nor a bias."""
        covariance = inverse((self.information + PRIOR)[VELOCITY, VELOCITY])
        return covariance @ self.moment[VELOCITY], covariance

    def mismatch(self, velocity: Floats) -> float:
        """The RMS radial speed by which its points differ from still ones at this velocity."""
        difference = self.steady[0] - velocity
        return float(np.sqrt(abs(difference @ self.spread @ difference)))


class _Fit(NamedTuple):
    motion: Floats
    information: Floats
    moment: Floats
    explained: NDArray[np.bool_]


def find_groups(points: DopplerPoints, bias: float) -> list[Group]:
    """The largest groups, with the `bias` in m/s that is expected."""
    groups: list[Group] = []
    if len(points.speed) < _MIN_POINTS:
        return groups
    patch, design, speed, std = _patches(points, _noise(points, bias))
    left = np.ones(len(speed), bool)
    while left.sum() >= _MIN_POINTS and len(groups) < _MAX_GROUPS:
        if any(group.cues for group in groups) and left[patch].mean() < _LEAST_RIVAL:
            break
        rows = design[left], speed[left], std[left]
        if not (fit := _fit(*rows, _ransac(*rows, bias))):
            break
        before = left[patch]
        left[left] = ~fit.explained
        members = np.flatnonzero(before & ~left[patch])
        groups.append(Group(fit.information, fit.moment, *_describe(points, members)))
    return groups


def inverse(information: Floats) -> Floats:
    """A covariance that stays symmetric and positive where some direction is all but unobserved."""
    strength, axes = np.linalg.eigh(information)
    strength -= np.finfo(float).eps * len(strength) * strength[-1]  # Rounding is no information.
    return np.asarray((axes / np.maximum(strength, 1 / UNKNOWN_VARIANCE)) @ axes.T)


def _noise(points: DopplerPoints, bias: float) -> Floats:
    """Each point's deviation. Vibration may widen the scatter beyond what the points report.

    It is measured from one point to the next, so that a second group does not pass for scatter.
    """
    std = np.hypot(points.speed_std, _TOLERANCES[-1])
    residual = points.speed - points.design @ _ransac(points.design, points.speed, std, bias)
    scatter = np.abs(np.diff(residual)) / np.sqrt(std[1:] ** 2 + std[:-1] ** 2)
    return np.asarray(std * max(1.0, STD_PER_MAD * float(np.median(scatter))))


def _patches(points: DopplerPoints, std: Floats) -> tuple[NDArray[np.intp], Floats, Floats, Floats]:
    """Each point's patch; and by patch, the mean design, the mean speed and its deviation."""
    x, y, z = points.direction.T
    view = np.array([np.arctan2(y, x), z])
    view -= view.min(axis=1, keepdims=True)
    size = (view.max(axis=1) + _RIDGE) * _PATCH_VIEW
    layer = np.log1p(points.range) / np.log(_PATCH_DEPTH)
    index = np.vstack([view / size[:, None], layer]).astype(np.intp)
    cell = np.ravel_multi_index(tuple(index), index.max(axis=1) + 1)
    by_speed = np.argsort(points.speed)
    order = by_speed[np.argsort(cell[by_speed].astype(np.uint16), kind="stable")]
    speed, variance = points.speed[order], std[order] ** 2
    is_apart = np.diff(speed) ** 2 > _PATCH_GAP**2 * np.minimum(variance[1:], variance[:-1])
    is_first = np.append(True, is_apart | (np.diff(cell[order]) != 0))
    patch, first = np.empty_like(order), np.flatnonzero(is_first)
    patch[order] = is_first.cumsum() - 1
    precision = np.add.reduceat(1 / variance, first)
    rows = np.vstack([points.design.T.take(order, axis=1), speed]) / variance
    means = np.add.reduceat(rows, first, axis=1) / precision
    return patch, means[:-1].T, means[-1], precision**-0.5


def _ransac(design: Floats, speed: Floats, std: Floats, bias: float) -> Floats:
    """The steady motion that most rows agree on. The draws are fixed, so the answer is too."""
    inward, steady = design[:, VELOCITY], speed - bias
    drawn = np.random.default_rng(0).integers(len(speed), size=(_HYPOTHESES, _DRAWN))
    across = inward[drawn].transpose(0, 2, 1)
    normal = across @ inward[drawn] + _RIDGE * np.eye(3)
    velocities = np.linalg.solve(normal, across @ steady[drawn, None])[..., 0]
    scored = _sample(len(speed))
    limit = _INLIER_DEVIATIONS * std[scored] + _SLACK
    residual = (steady[scored] - velocities @ inward[scored].T) / limit
    support = np.maximum(1 - residual**2, 0).sum(axis=1)
    return np.array([*velocities[support.argmax()], 0.0, 0.0, 0.0, bias])


def _fit(design: Floats, speed: Floats, std: Floats, start: Floats) -> _Fit | None:
    """The group around `start`. It accelerates only if its patches then fit no worse.

    An acceleration can bend the fit until it joins two groups, but then it fits neither well.
    """
    steady = _refine(design, speed, std, start, _STEADY, _TOLERANCES[1:])
    if steady is None:
        return None
    free = _refine(design, speed, std, steady.motion, PRIOR, _TOLERANCES)
    if free is None or np.linalg.norm(free.motion[ACCELERATION]) > _HARDEST_BRAKING:
        return steady
    design, speed, std = (each[steady.explained] for each in (design, speed, std))
    before, after = (np.abs((speed - design @ fit.motion) / std).mean() for fit in (steady, free))
    return free if after < _CHANCE_WORSENING * before else steady


def _refine(
    design: Floats,
    speed: Floats,
    std: Floats,
    start: Floats,
    prior: Floats,
    tolerances: Sequence[float],
) -> _Fit | None:
    """Reweighted least squares, with the information `prior` about `start`."""
    residual, pointing = speed - design @ start, _POINTING * np.linalg.norm(start[VELOCITY])
    for tolerance in tolerances:
        variance = std**2 + pointing**2 + tolerance**2
        weight = np.maximum(1 - residual**2 / (_TUKEY**2 * variance), 0) ** 2 / variance
        if np.count_nonzero(weight) < _MIN_POINTS:
            return None
        weighted = design.T * weight
        information, moment = weighted @ design, weighted @ speed
        motion = np.linalg.solve(information + prior, moment + prior @ start)
        residual = speed - design @ motion
    # An error that neighbours share does not average out, so the patches then count for fewer.
    blocks = np.arange(len(speed)) * _BLOCKS // len(speed)
    sums, totals = (np.bincount(blocks, each) for each in (weight * residual, weight))
    shared = max(1.0, np.mean(sums[totals > 0] ** 2 / totals[totals > 0]) / _BY_CHANCE)
    explained = np.abs(residual) < _TUKEY * np.sqrt(variance) + _SLACK
    return _Fit(motion, information / shared, moment / shared, explained)


def _describe(points: DopplerPoints, members: NDArray[np.intp]) -> tuple[Floats, float, int]:
    """The `spread`, `prominence` and `cues` of a group."""
    sample = members[_sample(len(members))]
    direction, distance = points.direction[sample], points.range[sample]
    place = direction * distance[:, None]
    # A few points of another body fit any motion by chance, so the outer tenths are left out.
    tenth = len(sample) // 10
    low, high = np.sort(np.column_stack([place, distance]), axis=0)[[tenth, -1 - tenth]]
    size, depth = float(np.linalg.norm((high - low)[:3])), float(high[3])
    cues = (size > _LONGEST_VEHICLE) + _is_ground(place[np.argsort(place[:, 2])[: 2 * tenth]])
    return direction.T @ direction / len(sample), len(members) * (1 + size) * (1 + depth), cues


def _is_ground(lowest: Floats) -> bool:
    """Whether these (points, 3) form a level surface below the sensor."""
    if len(lowest) < _MIN_POINTS:
        return False
    (thickness, width, _), axes = np.linalg.eigh(np.cov(lowest.T))
    is_flat = _FLATNESS**2 * abs(thickness) < width and abs(axes[2, 0]) > _UPRIGHT
    return bool(is_flat and lowest[:, 2].mean() < 0)


def _sample(count: int) -> NDArray[np.intp]:
    return np.linspace(0, count - 1, min(_SAMPLED, count)).astype(np.intp)
