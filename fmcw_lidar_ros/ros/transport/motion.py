"""Poses and velocities as ROS messages."""

from typing import Any

from geometry_msgs.msg import Point, Pose, Quaternion, Transform, TransformStamped, Twist, Vector3
from nav_msgs.msg import Odometry
from rclpy.node import Node
from scipy.spatial.transform import Rotation

from fmcw_lidar_ros.ros.log import WARNING, log
from fmcw_lidar_ros.sensor.sweeps import Floats


def to_vector(values: Any) -> Vector3:
    x, y, z = map(float, values)
    return Vector3(x=x, y=y, z=z)


def to_point(values: Any) -> Point:
    x, y, z = map(float, values)
    return Point(x=x, y=y, z=z)


def to_pose(rotation: Floats, position: Any) -> Pose:
    x, y, z, w = Rotation.from_matrix(rotation).as_quat(canonical=True).tolist()
    return Pose(position=to_point(position), orientation=Quaternion(x=x, y=y, z=z, w=w))


def to_twist(linear: Floats, angular: Floats) -> Twist:
    return Twist(linear=to_vector(linear), angular=to_vector(angular))


def start_tf(node: Node) -> Any:
    """A publisher on /tf, or None if ROS has no TF."""
    try:
        from tf2_msgs.msg import TFMessage
    except ImportError:
        log(node, WARNING, "publish_tf is set, but TF needs tf2_msgs, from ROS 2")
        return None
    return node.create_publisher(TFMessage, "/tf", 100)


def publish_transform(publisher: Any, odometry: Odometry) -> None:
    place, rotation = odometry.pose.pose.position, odometry.pose.pose.orientation
    pose = Transform(translation=to_vector((place.x, place.y, place.z)), rotation=rotation)
    child = odometry.child_frame_id
    transform = TransformStamped(header=odometry.header, child_frame_id=child, transform=pose)
    publisher.publish(publisher.msg_type(transforms=[transform]))
