"""Static transforms: from the robot to the sensor, and from there to its level frame."""

import math

from geometry_msgs.msg import Point, Pose, Quaternion
from rclpy.node import Node

from fmcw_lidar_ros.ros.transport.clouds import to_header
from fmcw_lidar_ros.ros.transport.tf import Broadcaster
from fmcw_lidar_ros.sensor.mount import Mount


def publish_mount(node: Node, mount: Mount, frame_id: str) -> None:
    """Publish the pose of the sensor's frame `frame_id`, if the mount names a parent frame."""
    if mount.parent_frame:
        x, y, z = mount.position
        pose = Pose(position=Point(x=x, y=y, z=z), orientation=_rotation(mount.rpy_deg))
        _publish(node, mount.parent_frame, frame_id, pose)


def publish_level_frame(node: Node, mount: Mount, frame_id: str) -> str:
    """Publish a level frame at the sensor, with its heading, and return that frame's name."""
    if mount.is_level:
        return frame_id
    undo = _rotation(mount.tilt_deg)
    undo.w = -undo.w
    _publish(node, frame_id, f"{frame_id}_level", Pose(orientation=undo))
    return f"{frame_id}_level"


def _publish(node: Node, parent: str, child: str, pose: Pose) -> None:
    header = to_header(node.get_clock().now().nanoseconds, parent)
    Broadcaster(node, static=True).publish(header, child, pose)


def _rotation(rpy_deg: tuple[float, float, float]) -> Quaternion:
    """About the parent's fixed axes, as in REP 103. SciPy would slow the driver's start."""
    (cr, sr), (cp, sp), (cy, sy) = (
        (math.cos(math.radians(angle) / 2), math.sin(math.radians(angle) / 2)) for angle in rpy_deg
    )
    return Quaternion(
        x=sr * cp * cy - cr * sp * sy,
        y=cr * sp * cy + sr * cp * sy,
        z=cr * cp * sy - sr * sp * cy,
        w=cr * cp * cy + sr * sp * sy,
    )
