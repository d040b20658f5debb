"""The path so far, and each object's box and velocity, as lines in the sensor's frame."""

import collections
import itertools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.perception.cloud import to_cloud
from fmcw_lidar_ros.perception.scan import Scan
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.tracking.motion import rotation_by
from fmcw_lidar_ros.tracking.odometry import LONGEST_GAP
from fmcw_lidar_ros.tracking.tracker import Tracker

ARROW_TIME = 1.0  # An arrow ends where its body will be after these seconds.
_PATH_SCANS = 3000
_CORNERS = np.array(list(itertools.product((-0.5, 0.5), repeat=3)))
_EDGES = np.array([(a, b) for a, b in itertools.combinations(_CORNERS, 2) if sum(a != b) == 1])
_NO_LINES = np.zeros((0, 2, 3))


class Tracks(NamedTuple):
    """Each is (lines, 2, 3)."""

    path: Floats = _NO_LINES
    boxes: Floats = _NO_LINES
    arrows: Floats = _NO_LINES


class TrackLines:
    """Tracks the scans that are shown. After a jump in time, it begins anew."""

    def __init__(self) -> None:
        self._tracker, self._stamp_ns = Tracker(), 0
        self._path: collections.deque[Floats] = collections.deque(maxlen=_PATH_SCANS)

    def add(self, scan: Scan) -> Tracks:
        """Take the next scan, and give the lines to draw with it."""
        if self._path and not 0 < scan.stamp_ns - self._stamp_ns < LONGEST_GAP * 1e9:
            self._tracker = Tracker()
            self._path.clear()
        self._stamp_ns = scan.stamp_ns
        try:
            tracked = self._tracker.add(to_cloud(scan), scan.stamp_ns)
        except InputError:
            tracked = None
        if tracked is None:
            return Tracks()
        rotation, position = tracked.pose[:3, :3], tracked.pose[:3, 3]
        self._path.append(position)
        path = np.array(self._path)
        lines = np.stack([path[:-1], path[1:]], axis=1), *_outline(tracked.objects)
        return Tracks(*((each - position) @ rotation for each in lines))


def arrow(start: Floats, velocity: Floats) -> Floats:
    """(3, 2, 3): a shaft, and the two lines of its head."""
    tip = ARROW_TIME * velocity
    side = 0.05 * np.cross(tip, [0, 0, 1])
    return np.add(start, [[0 * tip, tip], [tip, 0.9 * tip + side], [tip, 0.9 * tip - side]])


def _outline(objects: NDArray[Any]) -> tuple[Floats, Floats]:
    boxes, arrows = [_NO_LINES], [_NO_LINES]
    for each in objects:
        centre = np.array([each["x"], each["y"], each["z"]])
        edges = _EDGES * [each["length"], each["width"], each["height"]]
        boxes.append(centre + edges @ rotation_by(np.array([0.0, 0.0, each["yaw"]])).T)
        arrows.append(arrow(centre, np.array([each["vx"], each["vy"], each["vz"]])))
    return np.concatenate(boxes), np.concatenate(arrows)
