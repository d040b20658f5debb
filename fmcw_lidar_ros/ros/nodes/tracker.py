"""The tracker node: odometry and moving objects from any cloud with Doppler."""

from collections.abc import Mapping

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import Imu, PointCloud2

from fmcw_lidar_ros.formats.point_cloud import read_table, stamp_ns
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.ros.log import INFO, log
from fmcw_lidar_ros.ros.nodes.diagnostics import ERROR, OK, WARN, Diagnostics, Verdict
from fmcw_lidar_ros.ros.nodes.parameters import Parameters, init_node
from fmcw_lidar_ros.ros.nodes.track_outputs import TrackOutputs
from fmcw_lidar_ros.ros.runner import every, run
from fmcw_lidar_ros.ros.transport.tf import TF_DEPTH, TFMessage
from fmcw_lidar_ros.tracking.mounted import MountedTracker
from fmcw_lidar_ros.tracking.tracker import IMU_IGNORED, compile_tracker

_CLOUD_DEPTH, _IMU_DEPTH = 10, 1000  # A second of each.
_TF_QOS = QoSProfile(depth=TF_DEPTH, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_LOOK_INTERVAL = 0.1  # Seconds between two looks for the cloud's publisher.
_NO_MOUNT = "no transform is published, since neither mount nor /tf_static places the sensor"


class TrackerNode(Node):
    """Feeds `points` and `imu` to a `Tracker`, in the executor's thread."""

    def __init__(self) -> None:
        init_node(super().__init__, "tracker")
        parameters = Parameters(self, "tracking", "outputs")
        config, outputs = parameters.config, parameters.config.outputs
        if outputs.cloud.deskew:
            raise InputError("the tracker deskews the cloud itself; set cloud.deskew to false")
        parameters.declare()
        log(self, INFO, "loading the tracker's code; a first start compiles it")
        compile_tracker()
        self._outputs = TrackOutputs(self, config.tracking)
        self._mounted = MountedTracker(config.tracking, outputs.mount, outputs.moving_speed)
        self._trouble, self._is_stamped, self._was_zero = "", True, False
        self._totals = dict.fromkeys(("scans", "left_out", "bad_messages", "restarts"), 0)
        self._reliability = ReliabilityPolicy.RELIABLE
        self._clouds = self.create_subscription(PointCloud2, "points", self._on_cloud, _CLOUD_DEPTH)
        imu_qos = QoSProfile(depth=_IMU_DEPTH, reliability=ReliabilityPolicy.BEST_EFFORT)
        self.create_subscription(Imu, "imu", self._on_imu, imu_qos)
        if TFMessage:
            self.create_subscription(TFMessage, "/tf_static", self._on_transforms, _TF_QOS)
        every(self, _LOOK_INTERVAL, self._match_publisher)
        Diagnostics(self, self._totals.copy, self._judge)

    def _match_publisher(self) -> None:
        """Best effort loses large clouds, but many drivers offer nothing else."""
        offers = self.get_publishers_info_by_topic(self._clouds.topic_name)
        lossy = ReliabilityPolicy.BEST_EFFORT
        if self._reliability != lossy and any(o.qos_profile.reliability == lossy for o in offers):
            self.destroy_subscription(self._clouds)
            self._reliability, qos = lossy, QoSProfile(depth=_CLOUD_DEPTH, reliability=lossy)
            self._clouds = self.create_subscription(PointCloud2, "points", self._on_cloud, qos)

    def _on_transforms(self, message: TFMessage) -> None:
        self._mounted.add_transforms(message.transforms)

    def _on_imu(self, message: Imu) -> None:
        if message.angular_velocity_covariance[0] >= 0:  # Or the IMU has no gyro.
            spin = message.angular_velocity
            stamp = stamp_ns(message.header) if self._is_stamped else self._now()
            self._mounted.add_imu((spin.x, spin.y, spin.z), stamp, message.header.frame_id)

    def _on_cloud(self, message: PointCloud2) -> None:
        frame, stamp = message.header.frame_id, stamp_ns(message.header)
        # A recording may start at 0, so only a second such stamp shows that there are none.
        self._is_stamped, self._was_zero = bool(stamp) or not self._was_zero, not stamp
        mounted = self._mounted
        try:
            cloud = read_table(message)
            tracked = mounted.add(cloud, stamp if self._is_stamped else self._now(), frame)
        except InputError as error:
            self._totals["bad_messages"] += 1
            self._trouble = str(error)
            return
        self._totals["restarts"] = mounted.restarts
        self._totals["scans" if tracked else "left_out"] += 1
        if tracked:
            self._outputs.publish(tracked, mounted.mount.parent_frame, frame)
            if self._outputs.wants_clouds:
                self._outputs.publish_clouds(
                    mounted.tracker.deskewed(cloud, tracked), tracked, frame
                )

    def _now(self) -> int:
        return int(self.get_clock().now().nanoseconds)

    def _judge(self, growth: Mapping[str, float], seconds: float) -> Verdict:
        figures = {"rate": growth["scans"] / seconds}
        if growth["bad_messages"]:
            return WARN if growth["scans"] else ERROR, self._trouble, figures
        if not growth["scans"]:
            return WARN, f"waiting for points on {self._clouds.topic_name}", figures
        if self._outputs.lacks_mount:
            return WARN, _NO_MOUNT, figures
        if self._mounted.tracker.ignores_imu:
            return WARN, IMU_IGNORED, figures
        if growth["restarts"]:
            return WARN, "the stamps went back in time, so the path began anew", figures
        if growth["left_out"]:
            return WARN, "some clouds are empty or late", figures
        return OK, "ok", figures


def main() -> None:
    run(TrackerNode)


if __name__ == "__main__":
    main()
