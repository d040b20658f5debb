"""Publish what the tracker finds. Clouds and markers are made only while someone subscribes."""

from typing import Any

import numpy as np
from builtin_interfaces.msg import Duration
from nav_msgs.msg import Odometry
from numpy.typing import NDArray
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from fmcw_lidar_ros.ros.transport.clouds import to_header, to_message
from fmcw_lidar_ros.ros.transport.motion import to_point, to_pose, to_twist, to_vector
from fmcw_lidar_ros.ros.transport.tf import Broadcaster
from fmcw_lidar_ros.tracking.motion import rotation_by
from fmcw_lidar_ros.tracking.settings import TrackingSettings
from fmcw_lidar_ros.tracking.tracker import Tracked

_DEPTH = 10
_BOX, _WHITE = ColorRGBA(r=1.0, g=0.7, b=0.1, a=0.4), ColorRGBA(r=1.0, g=1.0, b=1.0, a=1.0)
_ARROW_SIZE, _TEXT_SIZE = (0.1, 0.3, 0.3), (0.0, 0.0, 0.6)  # Metres.
_LIFETIME = Duration(sec=1)  # So that RViz shows no object once the clouds stop.


class TrackOutputs:
    """The tracker's publishers."""

    def __init__(self, node: Node, settings: TrackingSettings) -> None:
        self._frame, self.lacks_mount = settings.odom_frame, False
        self._odometry = node.create_publisher(Odometry, "odom", _DEPTH)
        self._objects, self._points, self._static = (
            node.create_publisher(PointCloud2, topic, _DEPTH)
            for topic in ("objects", "tracker/points", "tracker/points_static")
        )
        self._tf = Broadcaster(node) if settings.publish_tf else None
        self._markers = node.create_publisher(MarkerArray, "markers", _DEPTH)

    @property
    def wants_clouds(self) -> bool:
        return any(each.get_subscription_count() for each in (self._points, self._static))

    def publish(self, tracked: Tracked, robot_frame: str, sensor_frame: str) -> None:
        """Without a `robot_frame`, the odometry is the sensor's own."""
        header = to_header(tracked.stamp_ns, self._frame)
        odometry = Odometry(header=header, child_frame_id=robot_frame or sensor_frame)
        odometry.pose.pose = to_pose(tracked.pose[:3, :3], tracked.pose[:3, 3])
        odometry.pose.covariance = tracked.pose_covariance.ravel()
        odometry.twist.twist = to_twist(tracked.twist[:3], tracked.twist[3:])
        odometry.twist.covariance = tracked.twist_covariance.ravel()
        self.lacks_mount = bool(self._tf and not robot_frame)
        if self._tf and robot_frame:
            self._tf.publish(header, robot_frame, odometry.pose.pose)
        self._odometry.publish(odometry)
        if self._objects.get_subscription_count():
            self._objects.publish(to_message(tracked.objects, tracked.stamp_ns, self._frame))
        if self._markers.get_subscription_count():
            self._markers.publish(MarkerArray(markers=_markers(tracked.objects, header)))

    def publish_clouds(self, deskewed: NDArray[Any], tracked: Tracked, frame: str) -> None:
        """All points of a deskewed cloud, shape (points,), and its still ones, in `frame`."""
        # Copied as opaque records, because a copy by fields leaves the padding unset.
        records, is_point = deskewed.view(f"V{deskewed.itemsize}"), np.isfinite(deskewed["x"])
        for publisher, keep in ((self._points, is_point), (self._static, tracked.still)):
            if publisher.get_subscription_count():
                cloud = records[keep].view(deskewed.dtype)
                publisher.publish(to_message(cloud, tracked.stamp_ns, frame))


def _markers(objects: NDArray[Any], header: Header) -> list[Marker]:
    """A box, an arrow to where it will be in a second, and a label for each object."""
    markers = [Marker(header=header, action=Marker.DELETEALL)]
    for each in objects:
        centre, velocity, size = (
            np.array([each[name] for name in names], float)
            for names in (("x", "y", "z"), ("vx", "vy", "vz"), ("length", "width", "height"))
        )
        box = to_pose(rotation_by(np.array([0.0, 0.0, each["yaw"]])), centre)
        above = to_pose(np.eye(3), centre + np.array([0, 0, size[2] / 2 + _TEXT_SIZE[2]]))
        ends = [to_point(centre), to_point(centre + velocity)]
        words = f"{each['id']}: {np.linalg.norm(velocity):.1f} m/s"
        for name, kind, scale, colour, more in (
            ("boxes", Marker.CUBE, size, _BOX, {"pose": box}),
            ("velocities", Marker.ARROW, _ARROW_SIZE, _WHITE, {"points": ends}),
            ("labels", Marker.TEXT_VIEW_FACING, _TEXT_SIZE, _WHITE, {"pose": above, "text": words}),
        ):
            look = {"type": kind, "scale": to_vector(scale), "color": colour, "lifetime": _LIFETIME}
            markers.append(Marker(header=header, ns=name, id=int(each["id"]), **look, **more))
    return markers
