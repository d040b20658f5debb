"""Publish what is made from a scan. Each output is computed only while someone subscribes."""

import array
import functools

import numpy as np
from geometry_msgs.msg import TwistWithCovarianceStamped, Vector3
from rclpy.node import Node
from sensor_msgs.msg import LaserScan, PointCloud2
from std_msgs.msg import Header

from fmcw_lidar_ros.estimation.method import EstimatorSettings
from fmcw_lidar_ros.perception.autoware import to_autoware_cloud
from fmcw_lidar_ros.perception.body import mask_body
from fmcw_lidar_ros.perception.cloud import to_cloud
from fmcw_lidar_ros.perception.ego_velocity import EgoVelocity, fit_ego_velocity
from fmcw_lidar_ros.perception.laser_scan import FlatScan, LaserScanner
from fmcw_lidar_ros.perception.scan import Scan
from fmcw_lidar_ros.perception.settings import OutputSettings
from fmcw_lidar_ros.ros.nodes.mount import publish_level_frame
from fmcw_lidar_ros.ros.transport.clouds import to_header, to_message
from fmcw_lidar_ros.tracking.motion_groups import UNKNOWN_VARIANCE

_DEPTH = 10


class Outputs:
    """The estimator's publishers. `gate` gives the ranges that the estimator reports."""

    def __init__(self, node: Node, settings: OutputSettings, gate: EstimatorSettings) -> None:
        self._settings, self._gate = settings, gate
        self.withheld_scans, self.blindness = 0, ""
        """The laser scans that a robot could not drive by, and what was wrong with the latest."""
        self._points, self._moving, self._static, self._autoware = (
            node.create_publisher(PointCloud2, topic, _DEPTH)
            for topic in ("points", "points_moving", "points_static", "points_autoware")
        )
        self._scan, self._clearing = (
            node.create_publisher(LaserScan, topic, _DEPTH) for topic in ("scan", "scan_clearing")
        )
        # The stream names the sensor's frame, so the transform waits for the first scan.
        self._level_frame = functools.cache(
            functools.partial(publish_level_frame, node, settings.mount)
        )
        self._twist = node.create_publisher(TwistWithCovarianceStamped, "twist", _DEPTH)
        self._ego: EgoVelocity | None = None
        self._scanner = LaserScanner(settings, gate)

    def publish(self, scan: Scan, frame_id: str) -> None:
        """Publish each output of a scan that has a subscriber, in the sensor's frame."""
        scan, options = mask_body(scan, self._settings, self._gate.min_range), self._settings.cloud
        clouds = (self._points, self._moving, self._static)
        deskews = options.deskew and any(cloud.get_subscription_count() for cloud in clouds)
        # From this scan alone, so that a replay from any point gives the same clouds.
        travel = fit_ego_velocity(scan) if deskews else None
        if self._points.get_subscription_count():
            cloud = to_cloud(scan, options, ego=travel)
            self._points.publish(to_message(cloud, scan.stamp_ns, frame_id))
        ego = None
        needs_ego = (self._twist, self._moving, self._static, self._scan, self._clearing)
        if any(publisher.get_subscription_count() for publisher in needs_ego):
            self._ego = ego = fit_ego_velocity(scan, self._ego)
        if ego and (self._scan.get_subscription_count() or self._clearing.get_subscription_count()):
            self._publish_laser_scans(scan, frame_id, ego)
        if self._autoware.get_subscription_count():
            self._autoware.publish(to_message(to_autoware_cloud(scan), scan.stamp_ns, frame_id))
        if ego is None:
            return
        if self._twist.get_subscription_count():
            self._twist.publish(_twist(ego, frame_id))
        moving = ego.moving(self._settings.moving_speed)
        for publisher, keep in ((self._moving, moving), (self._static, ~moving)):
            if publisher.get_subscription_count():
                cloud = to_cloud(scan, options, keep, travel)
                publisher.publish(to_message(cloud, scan.stamp_ns, frame_id))

    def _publish_laser_scans(self, scan: Scan, frame_id: str, ego: EgoVelocity) -> None:
        flat, clearing = self._scanner.add(scan, ego)
        if flat.blindness:
            self.withheld_scans, self.blindness = self.withheld_scans + 1, flat.blindness
            return
        header = to_header(scan.stamp_ns, self._level_frame(frame_id))
        if self._scan.get_subscription_count():
            self._scan.publish(_laser_scan(flat, header))
        if self._clearing.get_subscription_count():
            self._clearing.publish(_laser_scan(clearing, header))


def _laser_scan(flat: FlatScan, header: Header) -> LaserScan:
    fields = flat._asdict()
    del fields["blindness"]
    for name in ("ranges", "intensities"):
        fields[name] = array.array("f", fields[name].tobytes())
    return LaserScan(header=header, **fields)


def _twist(ego: EgoVelocity, frame_id: str) -> TwistWithCovarianceStamped:
    message = TwistWithCovarianceStamped(header=to_header(ego.stamp_ns, frame_id))
    x, y, z = ego.velocity.tolist()
    message.twist.twist.linear = Vector3(x=x, y=y, z=z)
    covariance = UNKNOWN_VARIANCE * np.eye(6)  # Turning about itself shifts no beam's frequency.
    covariance[:3, :3] = ego.covariance
    message.twist.covariance = covariance.ravel()
    return message
