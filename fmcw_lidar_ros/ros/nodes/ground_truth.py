"""What only a simulator knows: true points, the vehicle's true motion, and the time."""

import cmath
import math
from typing import Any

import numpy as np
from geometry_msgs.msg import Point, Quaternion, Transform, TransformStamped, Twist, Vector3
from nav_msgs.msg import Odometry
from rclpy.node import Node
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import PointCloud2

from fmcw_lidar_ros.config.config import Config
from fmcw_lidar_ros.perception.cloud import to_cloud
from fmcw_lidar_ros.perception.truth import true_scan
from fmcw_lidar_ros.ros.log import WARNING, log
from fmcw_lidar_ros.ros.nodes.mount import publish_mount
from fmcw_lidar_ros.ros.transport.clouds import to_header, to_message, to_time
from fmcw_lidar_ros.sensor.mount import Mount
from fmcw_lidar_ros.simulation.simulator import Simulator, Truth


class GroundTruth:
    def __init__(self, node: Node, config: Config, simulator: Simulator) -> None:
        self._simulator, self._frame_id = simulator, config.driver.frame_id
        self._max_echoes = config.estimator.max_echoes
        self._base = config.driver.mount.parent_frame or "base_link"
        self._points = node.create_publisher(PointCloud2, "ground_truth/points", 10)
        self._odometry = node.create_publisher(Odometry, "ground_truth/odom", 100)
        self._clock: Any = None
        self._tf: Any = None
        if config.simulator.publish_clock:
            self._clock = node.create_publisher(Clock, "/clock", 10)
        if config.simulator.publish_tf:
            self._start_tf(node)
        # A stack that runs on the simulator needs the mount, whoever publishes the odometry.
        mount, is_robot = config.driver.mount, self._clock or self._tf
        if is_robot and not mount.parent_frame:  # Otherwise the driver publishes it.
            publish_mount(node, Mount(self._base, simulator.mount, mount.rpy_deg), self._frame_id)

    @property
    def wants_points(self) -> bool:
        return bool(self._points.get_subscription_count())

    def publish_points(self, truth: Truth, stamp_ns: int) -> None:
        if self.wants_points:
            scan = true_scan(truth, self._simulator.description, stamp_ns, self._max_echoes)
            self._points.publish(to_message(to_cloud(scan), stamp_ns, self._frame_id))

    def publish_motion(self, time: float, stamp_ns: int) -> None:
        """`time` is the scene's, in seconds."""
        if self._clock:
            self._clock.publish(Clock(clock=to_time(stamp_ns)))
        if not self._tf and not self._odometry.get_subscription_count():
            return
        (state,) = self._simulator.vehicle.states(np.array([time])).tolist()
        x, y, z, x_rate, y_rate, z_rate, yaw, yaw_rate = state
        header = to_header(stamp_ns, "odom")
        rotation = Quaternion(z=math.sin(yaw / 2), w=math.cos(yaw / 2))
        if self._tf:
            pose = Transform(translation=Vector3(x=x, y=y, z=z), rotation=rotation)
            transform = TransformStamped(header=header, child_frame_id=self._base, transform=pose)
            self._tf.publish(self._tf.msg_type(transforms=[transform]))
        odometry = Odometry(header=header, child_frame_id=self._base)
        odometry.pose.pose.position, odometry.pose.pose.orientation = Point(x=x, y=y, z=z), rotation
        level = complex(x_rate, y_rate) * cmath.exp(-1j * yaw)
        linear = Vector3(x=level.real, y=level.imag, z=z_rate)
        odometry.twist.twist = Twist(linear=linear, angular=Vector3(z=yaw_rate))
        self._odometry.publish(odometry)

    def _start_tf(self, node: Node) -> None:
        try:
            from tf2_msgs.msg import TFMessage
        except ImportError:
            log(node, WARNING, "publish_tf is set, but TF needs tf2_msgs, from ROS 2")
            return
        self._tf = node.create_publisher(TFMessage, "/tf", 100)
