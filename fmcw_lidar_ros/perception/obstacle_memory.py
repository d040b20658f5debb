"""Obstacles that earlier scans have seen, carried along with the robot until they are seen through.

A scan misses a post that stands between two beams, and a pallet that has come too near for the
lowest one. Neither is gone until a beam has passed through its place.
"""

import math

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.jit import lean_kernel
from fmcw_lidar_ros.perception.floor import CLEARANCE
from fmcw_lidar_ros.perception.free_space import SURFACE_DEPTH, View
from fmcw_lidar_ros.sensor.sweeps import Floats

MARK = np.dtype(
    [
        ("place", complex),  # x + iy in the level frame, m.
        ("bottom", float),  # Above the floor, m.
        ("top", float),
        ("points", float),  # That have been seen on it.
        ("age", float),  # Seconds since then.
        ("is_moving", bool),
        ("is_thin", bool),  # It may be narrower than a step of azimuth.
        ("is_seen", bool),  # By the latest scan.
        ("is_held", bool),  # No beam can reach it, so it does not age.
    ],
    align=True,
)
CELL = 0.05  # Metres. Marks in one cell are joined, and a costmap's cells are as wide.
MOVING_LIFETIME = 0.35  # Seconds for which a moving mark is kept: a costmap updates at 5 Hz.
_STILL_LIFETIME = 5.0  # Seconds for which a still mark is kept, if beams may meet it and do not.
_FARTHEST = 25.0  # Metres. A costmap reaches less far.
_CONFIRMED = 3  # Points. A false alarm has one.
_HEIGHT_SLACK = 0.01  # Metres by which the floor's plane differs from scan to scan.
_SAME_PLACE = 0.1  # Metres between a mark and where a mover has just been, if it is the mover's.

_FASTEST_TURN = math.radians(180)  # In a second.
_MATCHED, _MATCH_DEPTH = 96, 0.2  # Readings that are compared, and metres within which they agree.
_TRIED_TURNS = 32  # To each side: first coarsely, then finely around the best.
_SMOOTHING = 0.85  # Between two readings, their noise alone lowers the mismatch by this factor.
_TURN_COST = 0.05  # Metres of mean mismatch for a radian, so that a tie means no turn.


class ObstacleMemory:
    """`robot_top` is in metres above the sensor. What is higher, the robot may pass under."""

    def __init__(self, robot_top: float) -> None:
        self._robot_top = robot_top
        self.marks = np.zeros(0, MARK)
        self._outline = np.zeros(0, complex)

    def update(self, view: View, own_speed: Floats, travel: complex, seconds: float) -> None:
        """Take in a scan, made `seconds` after the last and `travel` metres from its place.

        `own_speed` is that of each step's obstacle: radial, and 0 unless it is moving.
        """
        marks, bins, seen = self.marks, view.bins, view.obstacles
        turn = np.exp(-1j * _find_turn(self._outline - travel, view, _FASTEST_TURN * seconds))
        marks["place"] = (marks["place"] - travel) * turn
        marks["age"] += seconds
        is_gone, is_unreachable = np.zeros((2, len(marks)), bool)
        steps, distance = bins.position(np.angle(marks["place"])), np.abs(marks["place"])
        before = np.where(own_speed != 0, seen.distance - own_speed * seconds, np.inf)
        rays = *view.rays, view.sensor_height, bins.full_circle
        _check(marks, steps, distance, seen.distance, before, *rays, is_gone, is_unreachable)
        is_in_way = marks["bottom"] < view.sensor_height + self._robot_top
        is_confirmed = marks["points"] >= _CONFIRMED
        marks["is_held"] = is_unreachable & is_in_way & is_confirmed & ~marks["is_moving"]
        marks["age"][marks["is_held"]] = 0.0
        is_gone |= marks["age"] > np.where(marks["is_moving"], MOVING_LIFETIME, _STILL_LIFETIME)

        new = np.zeros(bins.size, MARK)
        new["place"] = np.minimum(seen.distance, 2 * _FARTHEST) * np.exp(1j * bins.angles)
        new["bottom"], new["top"], new["points"] = seen.bottom, seen.top, seen.points
        new["is_moving"], new["is_seen"] = own_speed != 0, True
        beside = np.minimum(np.roll(seen.distance, 1), np.roll(seen.distance, -1))
        new["is_thin"] = beside > seen.distance + SURFACE_DEPTH
        self.marks = _join(np.concatenate([marks[~is_gone], new[seen.distance < _FARTHEST]]))
        # A lone point of a descending beam may be on a level surface, and then moves with the beam.
        is_upright = (seen.points > 1) | (seen.top >= view.sensor_height - _HEIGHT_SLACK)
        is_landmark = is_upright & (seen.distance < 2 * _FARTHEST) & (own_speed == 0)
        self._outline = new["place"][is_landmark]


def _find_turn(outline: NDArray[np.complex128], view: View, most: float) -> float:
    """The radians by which the sensor has turned, which Doppler cannot tell.

    `outline` holds the obstacles of the scan before, as seen from here without a turn.
    """
    outline, bins = outline[:: len(outline) // _MATCHED + 1], view.bins
    if not len(outline):
        return 0.0
    now = np.minimum(view.obstacles.distance, 4 * _FARTHEST)

    def mismatch(turns: Floats) -> Floats:
        position = bins.position(np.angle(outline) - turns[:, None])
        left = np.floor(position).astype(np.intp)
        pair = now.take([left, left + 1], mode="wrap" if bins.full_circle else "clip")
        one, other = pair - np.abs(outline)
        between = np.abs(one + (other - one) * (position - left))
        # At an edge, a place may lie on the surface of either reading.
        at_edge = np.abs(other - one) > 2 * _MATCH_DEPTH
        apart = np.where(at_edge, np.minimum(np.abs(one), np.abs(other)), between)
        return np.asarray(np.minimum(apart, _MATCH_DEPTH).mean(axis=1))

    best, span = 0.0, min(most, math.pi / 2)
    for grain in (max(bins.step, span / _TRIED_TURNS), bins.step / 8):
        count = min(math.ceil(span / grain), _TRIED_TURNS)
        turns = best + grain * np.arange(-count, count + 1)
        best, span = float(turns[(mismatch(turns) + _TURN_COST * np.abs(turns)).argmin()]), grain
    turned, straight = mismatch(np.array([best, 0.0]))
    return best if turned < _SMOOTHING * straight else 0.0


def _join(marks: NDArray[np.void]) -> NDArray[np.void]:
    """One mark for each cell: the last, with the heights and points of all."""
    if not len(marks):
        return marks
    cell = np.floor(marks["place"].real / CELL) * (1 << 20) + np.floor(marks["place"].imag / CELL)
    order = np.lexsort((-marks["age"], cell))
    first = np.flatnonzero(np.append(True, np.diff(cell[order]) != 0))
    joined = marks.take(order[np.append(first[1:], len(order)) - 1])
    for name, join in (("bottom", np.minimum), ("top", np.maximum), ("points", np.add)):
        joined[name] = join.reduceat(marks[name][order], first)
    return joined


@lean_kernel
def _check(
    marks: NDArray[np.void],
    position: Floats,
    distance: Floats,
    reading: Floats,
    mover_before: Floats,
    first: NDArray[np.intp],
    slope: Floats,
    length: Floats,
    on_floor: NDArray[np.bool_],
    sensor_height: float,
    full_circle: bool,
    is_gone: NDArray[np.bool_],
    is_unreachable: NDArray[np.bool_],
) -> None:
    """Compare each mark with the beams of the two steps that it lies between.

    It is gone if both see through it, or if it has proved to be floor. It is out of reach if they
    all pass above it, or all below.
    """
    for n in range(len(marks)):
        mark, passes, is_floor, is_swept, is_reached = marks[n], 0, False, False, False
        # A beam near its top may pass over it after the slightest pitch, and shows nothing.
        low = mark["bottom"] - _HEIGHT_SLACK
        high = (mark["bottom"] + mark["top"]) / 2 + _HEIGHT_SLACK
        mark["is_seen"] = False
        for side in range(2):
            step = math.floor(position[n]) + side
            step = step % len(reading) if full_circle else min(max(step, 0), len(reading) - 1)
            if abs(step - position[n]) > 1 and not full_circle:
                continue
            mark["is_seen"] |= abs(reading[step] - distance[n]) < SURFACE_DEPTH
            mark["is_moving"] |= abs(mover_before[step] - distance[n]) < _SAME_PLACE
            below = above = through = False
            for ray in range(first[step], first[step + 1]):
                height = sensor_height + slope[ray] * distance[n]
                below, above = below or height <= high, above or height >= low
                through |= low <= height <= high and length[ray] > distance[n] + SURFACE_DEPTH
                if on_floor[ray] and abs(length[ray] - distance[n]) < SURFACE_DEPTH:
                    is_floor |= mark["top"] < height + CLEARANCE / 2
            passes += through
            is_swept, is_reached = is_swept or below or above, is_reached or (below and above)
        is_through = passes == 2 and not mark["is_thin"]
        is_gone[n] = (is_through or is_floor) and not mark["is_seen"]
        is_unreachable[n] = is_swept and not is_reached
