"""What the demo watches: clouds, their ground truth, and the nodes' diagnostics."""

import time
from collections.abc import Callable
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import TwistWithCovarianceStamped
from numpy.typing import NDArray
from rclpy.node import Node
from sensor_msgs.msg import LaserScan, PointCloud2

from fmcw_lidar_ros.formats.point_cloud import read_table, stamp_ns
from fmcw_lidar_ros.ros.nodes.diagnostics import ERROR

_MAX_UNMATCHED = 50  # Clouds that wait for their truth, or the reverse: 5 s at 10 Hz.


class Reports:
    """The diagnostics of the nodes in a namespace: their figures, and the latest ERROR."""

    def __init__(self, node: Node) -> None:
        self.figures: dict[str, dict[str, float]] = {}
        """The latest of each node in the namespace, by its name."""
        self.error = ""
        self._namespace = node.get_namespace()
        node.create_subscription(DiagnosticArray, "/diagnostics", self._on_report, 20)

    def _on_report(self, report: DiagnosticArray) -> None:
        for status in report.status:
            if status.hardware_id == self._namespace:
                name = status.name.rpartition("/")[2]
                self.figures[name] = {pair.key: float(pair.value) for pair in status.values}
                if status.level == ERROR:
                    self.error = f"{name}: {status.message}"


class Monitor:
    """Counts the estimator's clouds, and pairs each with the true cloud of the same stamp."""

    def __init__(self, node: Node) -> None:
        self.clouds = 0
        self.arrived = 0.0
        """When the latest cloud came, by `time.monotonic`."""
        self.latest: NDArray[Any] | None = None
        self.reports = Reports(node)
        self._measured: dict[int, NDArray[Any]] = {}
        self._true: dict[int, NDArray[Any]] = {}
        self._pairs: list[tuple[NDArray[Any], NDArray[Any]]] = []
        node.create_subscription(PointCloud2, "points", self._on_cloud, 20)
        node.create_subscription(PointCloud2, "ground_truth/points", self._on_truth, 20)

    def take_pairs(self) -> list[tuple[NDArray[Any], NDArray[Any]]]:
        """Each new cloud whose ground truth has come too, with that truth."""
        pairs, self._pairs = self._pairs, []
        return pairs

    def _on_cloud(self, message: PointCloud2) -> None:
        self.clouds, self.arrived = self.clouds + 1, time.monotonic()
        self.latest = self._keep(self._measured, message)

    def _on_truth(self, message: PointCloud2) -> None:
        self._keep(self._true, message)

    def _keep(self, unmatched: dict[int, NDArray[Any]], message: PointCloud2) -> NDArray[Any]:
        stamp = stamp_ns(message.header)
        unmatched[stamp] = cloud = read_table(message)
        if stamp in self._measured and stamp in self._true:
            self._pairs.append((self._measured.pop(stamp), self._true.pop(stamp)))
        if len(unmatched) > _MAX_UNMATCHED:
            del unmatched[next(iter(unmatched))]
        return cloud


def watch_points(node: Node, callback: Callable[[PointCloud2], None]) -> None:
    """Call back with every cloud, even after a long stall."""
    node.create_subscription(PointCloud2, "points", callback, 100)


def drain_outputs(node: Node) -> None:
    """Subscribe to the split clouds, `scan` and `twist`, so that the estimator has to make them."""
    clouds = dict.fromkeys(("points_moving", "points_static"), PointCloud2)
    for topic, kind in (clouds | {"scan": LaserScan, "twist": TwistWithCovarianceStamped}).items():
        node.create_subscription(kind, topic, lambda _: None, 10, raw=True)
