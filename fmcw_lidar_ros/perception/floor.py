"""Find the floor in a scan, and tell which points lie on it.

The floor at the robot is a plane, which is fitted anew in each scan, since a robot pitches. From
there it goes on, outward along each azimuth, wherever three points in a row make a gentle slope.
"""

import collections
import math
import statistics
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.jit import inline, lean_kernel
from fmcw_lidar_ros.sensor.sweeps import Floats

CLEARANCE = 0.05  # Metres. What rises more is an obstacle; a pallet has 0.14.
_POINTING = math.radians(0.2)  # The error of a beam's elevation, which adds to the clearance.
_NOISE_DEVIATIONS = 3.0
_STEEPEST = math.tan(math.radians(10))  # A garage's ramp has 8.5 degrees.
# A slope is measured over this many metres, so that noise makes none; but on no more points.
_RUN, _LONGEST_ROW = 0.2, 32
_PITCH = math.tan(math.radians(2.5))  # What a robot's braking or load may tilt it by.
# The plane's greatest slope in the level frame, if the mount is known, and if not.
_TILT, _UNKNOWN_TILT = 2 * _PITCH, math.tan(math.radians(25))
# Metres by which the plane may pass above and below the expected floor. A robot's base frame often
# lies at its axles, but never under the floor.
_ABOVE, _BELOW = 0.1, 0.5
_HYPOTHESES, _SAMPLED, _LEAST_PAIRS = 48, 256, 4  # RANSAC.
_RIDGE = np.diag([0.0, 1e-6, 1e-6])  # The drawn points may lie on one line.
_REMEMBERED_SCANS = 600  # Without a mount, the height is the median of so many findings.


class Columns(NamedTuple):
    """A scan's points in the level frame, by step of azimuth, and in each from the lowest beam."""

    step: NDArray[np.intp]
    azimuth: Floats
    distance: Floats
    """Level, in metres, as are the rest."""
    height: Floats
    """Above the sensor."""
    height_std: Floats


class Plane(NamedTuple):
    """z = slope . (x, y) - height."""

    height: float
    """Of the sensor above it."""
    slope: tuple[float, float] = (0.0, 0.0)

    def rise(self, azimuth: Floats) -> Floats:
        """Its slope along each azimuth."""
        return np.asarray(self.slope[0] * np.cos(azimuth) + self.slope[1] * np.sin(azimuth))


class Floor(NamedTuple):
    """The floor that one scan shows."""

    plane: Plane
    """Level and at a height of 0 if no floor is known."""
    is_on: NDArray[np.bool_]
    """By point."""
    climb: Floats
    """By point: how far the floor under it is higher than that under the sensor."""


class FloorFinder:
    """`mount_height` is the sensor's, in metres above the floor; not positive if unknown."""

    def __init__(self, mount_height: float) -> None:
        self._mount_height = max(mount_height, 0.0)
        self._found: collections.deque[float] = collections.deque(maxlen=_REMEMBERED_SCANS)

    def find(self, points: Columns) -> Floor:
        """The floor among one scan's points."""
        clearance = CLEARANCE + _POINTING * points.distance + _NOISE_DEVIATIONS * points.height_std
        planes, support = _propose_planes(points, clearance)
        tilt = _TILT if self._mount_height else _UNKNOWN_TILT
        support /= 1 + np.hypot(*planes[1:]) / _PITCH  # A ramp ahead may fill more of the view.
        support[(np.hypot(*planes[1:]) > tilt) | (planes[0] > -CLEARANCE)] = 0
        if not self._mount_height and support.max(initial=0) > 0:
            self._found.append(-planes[0, support.argmax()])
        height = self._mount_height or statistics.median(self._found or [0.0])
        is_on, climb = np.zeros(len(clearance), bool), np.zeros(len(clearance))
        if not height:
            return Floor(Plane(0.0), is_on, climb)
        support[(planes[0] > _ABOVE - height) | (planes[0] < -_BELOW - height)] = 0
        pitch_margin = np.zeros(len(clearance))
        if support.max(initial=0) > 0:
            plane = _refit(points, clearance, planes[:, support.argmax()])
        else:  # A pitch would not show, and may lift the floor into the beams that point at it.
            plane = Plane(height)
            pitch_margin = _PITCH * points.distance * (points.height < -_PITCH * points.distance)
        climb = plane.rise(points.azimuth) * points.distance
        above = points.height + plane.height - climb
        base_height = max(plane.height - height, 0.0)
        _follow(
            points.step, points.distance, above, clearance, pitch_margin, base_height, is_on, climb
        )
        return Floor(plane, is_on, climb)


def _level_pairs(points: Columns) -> NDArray[np.intp]:
    """The points below the sensor from which the next beam's lies farther on, and not steeply."""
    is_level = np.abs(np.diff(points.height)) < _UNKNOWN_TILT * np.diff(points.distance)
    return np.flatnonzero(is_level & (np.diff(points.step) == 0) & (points.height[1:] < 0))


def _design(points: Columns, rows: NDArray[np.intp]) -> Floats:
    """(rows, 3): times a plane's z at the sensor and its two slopes, the plane's z there."""
    azimuth, distance = points.azimuth[rows], points.distance[rows]
    return np.stack(
        [np.ones(rows.shape), distance * np.cos(azimuth), distance * np.sin(azimuth)], -1
    )


def _propose_planes(points: Columns, clearance: Floats) -> tuple[Floats, Floats]:
    """(3, planes) through level pairs of points, and the support of each.

    The floor has the most: it is the surface that most pairs lie on, with nothing beneath it. Near
    points count most.
    """
    pairs = _level_pairs(points)
    if len(pairs) < _LEAST_PAIRS:
        return np.zeros((3, 0)), np.zeros(0)
    rng = np.random.default_rng(0)
    nearness = 1 / (1 + points.distance[pairs] ** 2)
    pairs = rng.choice(pairs, _SAMPLED, p=nearness / nearness.sum())
    drawn = pairs[: 2 * _HYPOTHESES].reshape(_HYPOTHESES, 2)
    drawn = np.hstack([drawn, drawn + 1])
    design = _design(points, drawn)
    across = design.transpose(0, 2, 1)
    planes = np.linalg.solve(across @ design + _RIDGE, across @ points.height[drawn, None])
    planes = planes[..., 0].T
    both = np.array([pairs, pairs + 1])
    above = (points.height[both, None] - _design(points, both) @ planes) / clearance[both, None]
    closeness = np.maximum(1 - 4 * (above**2).max(axis=0), 0)  # To within half the clearance.
    return planes.astype(float), closeness.sum(axis=0) - np.count_nonzero(above[0] < -1, axis=0)


def _refit(points: Columns, clearance: Floats, plane: Floats) -> Plane:
    """Least squares over all level pairs of points near this plane."""
    pairs = _level_pairs(points)
    design, height = _design(points, pairs), points.height[pairs]
    weight = (np.abs(height - design @ plane) < clearance[pairs] / 2) / clearance[pairs] ** 2
    steady = np.eye(3)  # Where the points leave the plane open, it stays as proposed.
    z, *slope = np.linalg.solve(
        design.T * weight @ design + steady, design.T * weight @ height + steady @ plane
    )
    return Plane(-z, (slope[0], slope[1]))


@lean_kernel
def _follow(
    step: NDArray[np.intp],
    distance: Floats,
    height: Floats,
    clearance: Floats,
    pitch_margin: Floats,
    base_height: float,
    is_on: NDArray[np.bool_],
    climb: Floats,
) -> None:
    """Walk out along each step. Set `is_on`, and add the floor's height over the plane to `climb`.

    `height` is over the plane, and `base_height` that of the floor under the robot. `pitch_margin`
    adds to the clearance of a point that is not on an upright face.
    """
    # The floor so far ends at the distance `reached`, at the height `level`, with the slope `rise`.
    reached = level = rise = first_step = base = 0.0
    for n in range(len(step)):
        if n == 0 or step[n] != step[n - 1]:
            reached, level, rise, first_step = 0.0, 0.0, 0.0, base_height
        if not _is_upright(step, distance, height, n - 1):
            base = min(level, height[n])  # A face stands on nothing higher than its lowest point.
        gap = max(distance[n] - reached, 0.0)
        slope = _slope_from(step, distance, height, clearance, n)
        # A slope must run back down to the floor so far, which the flat top of a box does not.
        highest = level + first_step + max(rise, slope, 0.0) * gap + clearance[n]
        if abs(slope) <= _STEEPEST and gap > 0 and height[n] <= highest:
            reached, level, rise, first_step = distance[n], height[n], slope, 0.0
            is_on[n] = True
        elif _is_upright(step, distance, height, n - 1) or _is_upright(step, distance, height, n):
            is_on[n] = height[n] <= base + clearance[n]
        elif abs(height[n] - level - rise * gap) <= clearance[n]:
            reached, level, is_on[n] = reached + gap, level + rise * gap, True
        else:
            is_on[n] = height[n] <= level + max(rise, 0.0) * gap + clearance[n] + pitch_margin[n]
        climb[n] += level


@inline
def _slope_from(
    step: NDArray[np.intp], distance: Floats, height: Floats, clearance: Floats, n: int
) -> float:
    """Of the line on which this point and two or more after it lie; else infinite."""
    last = n + 2
    while last < min(len(step), n + _LONGEST_ROW) - 1 and distance[last] - distance[n] < _RUN:
        last += 1
    if last >= len(step) or step[last] != step[n] or distance[last] - distance[n] < _RUN:
        return math.inf
    slope = (height[last] - height[n]) / (distance[last] - distance[n])
    for between in range(n + 1, last):
        run = distance[between] - distance[n]
        if run <= 0 or abs(height[between] - height[n] - slope * run) > clearance[between] / 4:
            return math.inf
    return float(slope)


@inline
def _is_upright(step: NDArray[np.intp], distance: Floats, height: Floats, n: int) -> bool:
    """Whether the next point is above this one, at 45 degrees or more."""
    if n < 0 or n + 1 >= len(step) or step[n + 1] != step[n]:
        return False
    return bool(height[n + 1] - height[n] > abs(distance[n + 1] - distance[n]))
