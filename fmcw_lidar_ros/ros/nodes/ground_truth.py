"""What only a simulator knows: true points and objects, the vehicle's motion, and the time."""

from typing import Any

import numpy as np
from nav_msgs.msg import Odometry
from rclpy.node import Node
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Imu, PointCloud2
from std_msgs.msg import Header

from fmcw_lidar_ros.config.config import Config
from fmcw_lidar_ros.perception.cloud import to_cloud
from fmcw_lidar_ros.perception.truth import true_scan
from fmcw_lidar_ros.ros.nodes.mount import publish_mount
from fmcw_lidar_ros.ros.transport.clouds import to_header, to_message, to_time
from fmcw_lidar_ros.ros.transport.motion import to_pose, to_twist, to_vector
from fmcw_lidar_ros.ros.transport.tf import Broadcaster
from fmcw_lidar_ros.sensor.mount import Mount
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.simulation.simulator import Simulator, Truth
from fmcw_lidar_ros.simulation.vehicle import ACCELEROMETER_STD, GYRO_STD


class GroundTruth:
    """The simulator's publishers. Each message is made only while someone subscribes."""

    def __init__(self, node: Node, config: Config, simulator: Simulator) -> None:
        self._simulator, self._frame_id = simulator, config.driver.frame_id
        self._max_echoes = config.estimator.max_echoes
        self._base = config.driver.mount.parent_frame or "base_link"
        self._points = node.create_publisher(PointCloud2, "ground_truth/points", 10)
        self._odometry = node.create_publisher(Odometry, "ground_truth/odom", 100)
        self._objects = node.create_publisher(PointCloud2, "ground_truth/objects", 10)
        self._imu = node.create_publisher(Imu, "imu", 100)
        self._clock: Any = None
        if config.simulator.publish_clock:
            self._clock = node.create_publisher(Clock, "/clock", 10)
        self._tf = Broadcaster(node) if config.simulator.publish_tf else None
        # A stack that runs on the simulator needs the mount, whoever publishes the odometry.
        mount, is_robot = config.driver.mount, self._clock or self._tf
        if is_robot and not mount.parent_frame:  # Otherwise the driver publishes it.
            publish_mount(node, Mount(self._base, simulator.mount, mount.rpy_deg), self._frame_id)

    @property
    def wants_points(self) -> bool:
        return any(each.get_subscription_count() for each in (self._points, self._objects))

    def publish_points(self, truth: Truth, stamp_ns: int) -> None:
        """The true points and objects of the scan whose first beam is at `stamp_ns`."""
        if self._objects.get_subscription_count():
            middle_ns = stamp_ns + round(self._simulator.description.scan.duration / 2 * 1e9)
            self._objects.publish(to_message(self._simulator.objects(truth), middle_ns, "odom"))
        if self._points.get_subscription_count():
            scan = true_scan(truth, self._simulator.description, stamp_ns, self._max_echoes)
            self._points.publish(to_message(to_cloud(scan), stamp_ns, self._frame_id))

    def publish_motion(self, time: float, stamp_ns: int) -> None:
        """The clock, IMU, odometry and transform at the scene's `time`, in seconds."""
        if self._clock:
            self._clock.publish(Clock(clock=to_time(stamp_ns)))
        if self._imu.get_subscription_count():
            self._imu.publish(_imu(self._simulator.imu(time), to_header(stamp_ns, self._base)))
        if not self._tf and not self._odometry.get_subscription_count():
            return
        position, rotation, velocity, spin = (x[0] for x in self._simulator.poses(np.array([time])))
        odometry = Odometry(header=to_header(stamp_ns, "odom"), child_frame_id=self._base)
        odometry.pose.pose = to_pose(rotation, position)
        odometry.twist.twist = to_twist(velocity @ rotation, spin @ rotation)
        if self._tf:
            self._tf.publish(odometry.header, self._base, odometry.pose.pose)
        self._odometry.publish(odometry)


def _imu(reading: Floats, header: Header) -> Imu:
    spin, force = map(to_vector, reading)
    message = Imu(header=header, angular_velocity=spin, linear_acceleration=force)
    message.orientation_covariance[0] = -1.0  # It gives no orientation.
    message.angular_velocity_covariance = GYRO_STD**2 * np.eye(3).ravel()
    message.linear_acceleration_covariance = ACCELEROMETER_STD**2 * np.eye(3).ravel()
    return message
