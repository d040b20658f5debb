"""A node's health on /diagnostics, once a second."""

import time
from collections.abc import Callable, Mapping

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from fmcw_lidar_ros.ros.log import Warner
from fmcw_lidar_ros.ros.notices import is_logged, subject
from fmcw_lidar_ros.ros.runner import every

OK, WARN, ERROR = DiagnosticStatus.OK, DiagnosticStatus.WARN, DiagnosticStatus.ERROR
_START_TIME = 3.5  # Nodes that start together wait for each other, which is no news.
_NO_CLOCK = "use_sim_time is set, but /clock does not advance; publish it, or unset use_sim_time"

Verdict = tuple[bytes, str, Mapping[str, float]]
"""A status: its level, its message, and figures to publish beside the totals."""


class Diagnostics:
    """Publishes a node's status each second.

    Args:
        node: The node that reports.
        totals: Gives running totals. One whose name starts with an underscore is not published.
        judge: Gives the status from the totals' growth and the seconds since the last report.
        needs_clock: Warn if simulated time stops, and not only if it never began.
    """

    def __init__(
        self,
        node: Node,
        totals: Callable[[], Mapping[str, float]],
        judge: Callable[[Mapping[str, float], float], Verdict],
        needs_clock: bool = False,
    ) -> None:
        self._node, self._totals, self._judge = node, totals, judge
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._born = time.monotonic()
        self._before = self._born, totals()
        self._warner, self._needs_clock, self._ros_ns = Warner(node), needs_clock, 0
        every(node, 1.0, self._report)

    def _report(self) -> None:
        (then, before), now, totals = self._before, time.monotonic(), self._totals()
        self._before = now, totals
        growth = {key: value - before[key] for key, value in totals.items()}
        level, message, figures = self._judge(growth, now - then)
        ros_time = self._node.get_clock().now()
        stands = ros_time.nanoseconds == (self._ros_ns if self._needs_clock else 0)
        self._ros_ns = ros_time.nanoseconds
        if stands and (level == OK or (level == WARN and growth["scans"])):
            level, message = WARN, _NO_CLOCK
        counts = {key: value for key, value in totals.items() if not key.startswith("_")}
        status = DiagnosticStatus(
            level=level,
            name=self._node.get_fully_qualified_name(),
            message=message,
            hardware_id=self._node.get_namespace(),
            values=[
                KeyValue(key=k, value=str(round(v, 3))) for k, v in {**counts, **figures}.items()
            ],
        )
        report = DiagnosticArray(status=[status])
        report.header.stamp = ros_time.to_msg()
        self._publisher.publish(report)
        starting = message.startswith("waiting") and now - self._born < _START_TIME
        if level != OK and not starting and not is_logged(message):
            self._warner.warn(message, subject(message))
