"""The static transform from the robot to the sensor."""

import math

from geometry_msgs.msg import Quaternion, Transform, TransformStamped, Vector3
from rclpy.node import Node

from fmcw_lidar_ros.config.driver_settings import DriverSettings
from fmcw_lidar_ros.ros.log import WARNING, log
from fmcw_lidar_ros.ros.transport.clouds import to_header
from fmcw_lidar_ros.ros.transport.topics import LATCHED


def publish_mount(node: Node, settings: DriverSettings) -> None:
    mount = settings.mount
    if not mount.parent_frame:
        return
    try:
        from tf2_msgs.msg import TFMessage
    except ImportError:
        log(node, WARNING, "mount.parent_frame is set, but TF needs tf2_msgs, from ROS 2")
        return
    x, y, z = mount.position
    transform = TransformStamped(
        header=to_header(node.get_clock().now().nanoseconds, mount.parent_frame),
        child_frame_id=settings.frame_id,
        transform=Transform(translation=Vector3(x=x, y=y, z=z), rotation=_rotation(mount.rpy_deg)),
    )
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
