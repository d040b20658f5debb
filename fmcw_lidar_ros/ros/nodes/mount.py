"""Static transforms: from the robot to the sensor, and from there to its level frame."""

import math

from geometry_msgs.msg import Quaternion, Transform, TransformStamped, Vector3
from rclpy.node import Node

from fmcw_lidar_ros.ros.log import WARNING, log
from fmcw_lidar_ros.ros.transport.clouds import to_header
from fmcw_lidar_ros.ros.transport.topics import LATCHED
from fmcw_lidar_ros.sensor.mount import Mount


def publish_mount(node: Node, mount: Mount, frame_id: str) -> None:
    if mount.parent_frame:
        x, y, z = mount.position
        pose = Transform(translation=Vector3(x=x, y=y, z=z), rotation=_rotation(mount.rpy_deg))
        _publish(node, mount.parent_frame, frame_id, pose)


def publish_level_frame(node: Node, mount: Mount, frame_id: str) -> str:
    """The name of a level frame at the sensor, with its heading."""
    if mount.is_level:
        return frame_id
    undo = _rotation(mount.tilt_deg)
    undo.w = -undo.w
    _publish(node, frame_id, f"{frame_id}_level", Transform(rotation=undo))
    return f"{frame_id}_level"


def _publish(node: Node, parent: str, child: str, pose: Transform) -> None:
    try:
        from tf2_msgs.msg import TFMessage
    except ImportError:
        log(node, WARNING, f"the transform from {parent} to {child} needs tf2_msgs, from ROS 2")
        return
    header = to_header(node.get_clock().now().nanoseconds, parent)
    transform = TransformStamped(header=header, child_frame_id=child, transform=pose)
    publisher = node.create_publisher(TFMessage, "/tf_static", LATCHED)
    publisher.publish(TFMessage(transforms=[transform]))


def _rotation(rpy_deg: tuple[float, float, float]) -> Quaternion:
    """Roll, pitch and yaw about the parent's fixed axes, as in REP 103."""
    (cr, sr), (cp, sp), (cy, sy) = (
        (math.cos(math.radians(angle) / 2), math.sin(math.radians(angle) / 2)) for angle in rpy_deg
    )
    return Quaternion(
        x=sr * cp * cy - cr * sp * sy,
        y=cr * sp * cy + sr * cp * sy,
        z=cr * cp * sy - sr * sp * cy,
        w=cr * cp * cy + sr * sp * sy,
    )
