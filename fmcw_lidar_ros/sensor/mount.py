"""Where the sensor sits on the robot."""

import dataclasses
import math

import numpy as np

from fmcw_lidar_ros.inputs.settings import check_settings, setting
from fmcw_lidar_ros.sensor.sweeps import Floats


@dataclasses.dataclass(frozen=True)
class Mount:
    """The pose of the sensor in `parent_frame`, in metres and degrees."""

    parent_frame: str = setting("", "Parent of a static transform to frame_id; empty for none")
    position: tuple[float, float, float] = setting(
        (0.0, 0.0, 0.0), "x, y and z in the parent frame, m", -1e4, 1e4
    )
    rpy_deg: tuple[float, float, float] = setting(
        (0.0, 0.0, 0.0), "Roll, pitch and yaw in the parent frame", -360.0, 360.0
    )

    def __post_init__(self) -> None:
        check_settings(self, "mount.")

    @property
    def tilt_deg(self) -> tuple[float, float, float]:
        """The turn from a level frame with the sensor's heading to the sensor's own."""
        roll, pitch, _ = self.rpy_deg
        return roll, pitch, 0.0

    @property
    def is_level(self) -> bool:
        """Whether the sensor has neither roll nor pitch."""
        return not any(angle % 360 for angle in self.tilt_deg)


def rotation(rpy_deg: tuple[float, float, float]) -> Floats:
    """The (3, 3) matrix that turns about the fixed x, y and z in that order, as in REP 103."""
    matrix = np.eye(3)
    for angle, plane in zip(map(math.radians, rpy_deg), ([1, 2], [2, 0], [0, 1]), strict=True):
        cos, sin = math.cos(angle), math.sin(angle)
        matrix[plane] = [[cos, -sin], [sin, cos]] @ matrix[plane]
    return matrix
