"""Poses and velocities as ROS messages."""

from typing import Any

from geometry_msgs.msg import Point, Pose, Quaternion, Twist, Vector3
from scipy.spatial.transform import Rotation

from fmcw_lidar_ros.sensor.sweeps import Floats


def to_vector(values: Any) -> Vector3:
    x, y, z = map(float, values)
    return Vector3(x=x, y=y, z=z)


def to_point(values: Any) -> Point:
    x, y, z = map(float, values)
    return Point(x=x, y=y, z=z)


def to_pose(rotation: Floats, position: Any) -> Pose:
    """From a rotation matrix, shape (3, 3), and a position in metres, shape (3,)."""
    x, y, z, w = Rotation.from_matrix(rotation).as_quat(canonical=True).tolist()
    return Pose(position=to_point(position), orientation=Quaternion(x=x, y=y, z=z, w=w))


def to_twist(linear: Floats, angular: Floats) -> Twist:
    """From velocities in m/s and rad/s, each of shape (3,)."""
    return Twist(linear=to_vector(linear), angular=to_vector(angular))
