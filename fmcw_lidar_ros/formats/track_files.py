"""A path in the TUM format, and objects as CSV."""

from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from fmcw_lidar_ros.formats.point_cloud import format_stamp
from fmcw_lidar_ros.sensor.sweeps import Floats

_AXES = ("x", "y", "z", "vx", "vy", "vz")
_MEASURES = (*_AXES, "length", "width", "height", "yaw")
_UPPER = np.triu_indices(len(_AXES))
_COVARIANCES = [f"cov_{_AXES[row]}_{_AXES[column]}" for row, column in zip(*_UPPER, strict=True)]
OBJECT_HEADING = ",".join(["stamp", "id", *_MEASURES, "points", *_COVARIANCES])


def write_pose(file: TextIO, stamp_ns: int, rotation: Floats, position: Floats) -> None:
    """A line of stamp, x, y, z, qx, qy, qz and qw, from a (3, 3) matrix and (3,) metres."""
    numbers = *position, *Rotation.from_matrix(rotation).as_quat(canonical=True)
    print(format_stamp(stamp_ns), *(f"{number:.7f}" for number in numbers), file=file)


def write_objects(file: TextIO, stamp_ns: int, objects: NDArray[Any]) -> None:
    """A row under `OBJECT_HEADING` for each of the tracker's `objects`."""
    for each in objects:
        measures = (f"{each[name]:.4f}" for name in _MEASURES)
        covariances = (f"{value:.6g}" for value in each["covariance"].reshape(6, 6)[_UPPER])
        row = format_stamp(stamp_ns), each["id"], *measures, each["points"], *covariances
        print(*row, sep=",", file=file)
