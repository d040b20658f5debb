"""Publish transforms. ROS from PyPI has no tf2_msgs; there a node warns, and publishes none."""

from geometry_msgs.msg import Pose, Transform, TransformStamped, Vector3
from rclpy.node import Node
from std_msgs.msg import Header

from fmcw_lidar_ros.ros.log import WARNING, log
from fmcw_lidar_ros.ros.transport.topics import LATCHED

try:
    from tf2_msgs.msg import TFMessage
except ImportError:
    TFMessage = None

TF_DEPTH = 100  # As in tf2_ros.


class Broadcaster:
    """A publisher on /tf or, if `static`, on /tf_static, where it keeps its latest transform."""

    def __init__(self, node: Node, static: bool = False) -> None:
        topic, qos = ("/tf_static", LATCHED) if static else ("/tf", TF_DEPTH)
        self._publisher = TFMessage and node.create_publisher(TFMessage, topic, qos)
        if not self._publisher:
            log(node, WARNING, f"nothing is published on {topic}: it needs tf2_msgs, from ROS 2")

    def publish(self, header: Header, child: str, pose: Pose) -> None:
        """The pose of the frame `child` in the header's frame."""
        if self._publisher:
            shift = Vector3(x=pose.position.x, y=pose.position.y, z=pose.position.z)
            transform = Transform(translation=shift, rotation=pose.orientation)
            stamped = TransformStamped(header=header, child_frame_id=child, transform=transform)
            self._publisher.publish(TFMessage(transforms=[stamped]))
