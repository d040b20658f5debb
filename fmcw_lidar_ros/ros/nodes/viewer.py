"""What a live view takes from ROS: the estimators' scans, and every node's health and warnings."""

import collections
import contextlib
import time
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from rcl_interfaces.msg import Log, ParameterDescriptor
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from std_msgs.msg import UInt8MultiArray, UInt32

from fmcw_lidar_ros.formats.iq.decoder import IqDecoder
from fmcw_lidar_ros.formats.scan_packet import ScanPacket, unpack_scan
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.perception.health import Report
from fmcw_lidar_ros.ros.launch.wiring import NAMESPACE
from fmcw_lidar_ros.ros.log import WARNING, Warner
from fmcw_lidar_ros.ros.nodes.diagnostics import OK, WARN
from fmcw_lidar_ros.ros.notices import subject
from fmcw_lidar_ros.ros.runner import every
from fmcw_lidar_ros.ros.transport.topics import VIEW_LEASE, VIEW_REQUEST, VIEW_SCAN

_SILENCE = 4.0  # Seconds; a node reports each second.
_ASK_INTERVAL = VIEW_LEASE / 8  # A newly chosen beam waits this long to be asked for.
_MAX_NODES = 80  # A driver, and the estimators of all shards.
_MAX_WARNINGS = 5  # The latest are shown.
_MAX_SUBJECTS = 1000  # Of health messages that are remembered; far more than the nodes have.
# The nodes may have warned while the view was starting.
_LOG_QOS = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_LOSSES = ("lost_beams", "lost_scans", "dropped_scans")


class ViewerNode(Node):
    def __init__(self) -> None:
        super().__init__("viewer", namespace=NAMESPACE)
        about = "HOST:PORT, HOST or PORT of the page; empty for 127.0.0.1:8080"
        descriptor = ParameterDescriptor(description=about, read_only=True, dynamic_typing=True)
        self.address = str(self.declare_parameter("view_address", "", descriptor).value)
        self.wanted: int | None = None
        """The beam whose samples to ask for. With None, no scan is asked for at all."""
        self.latest: tuple[ScanPacket, float] | None = None
        """With the `time.monotonic` at which it came."""
        self._reports: dict[str, tuple[Report, float]] = {}
        self._warnings: dict[str, tuple[str, str, float]] = {}  # By subject: node, text and time.
        self._health_subjects: collections.deque[str] = collections.deque(maxlen=_MAX_SUBJECTS)
        self._decoder, self._warner, self._fault = IqDecoder(), Warner(self), ""
        self._request = self.create_publisher(UInt32, VIEW_REQUEST, 1)
        self.create_subscription(UInt8MultiArray, VIEW_SCAN, self._on_scan, 1)
        self.create_subscription(DiagnosticArray, "/diagnostics", self._on_report, 100)
        self.create_subscription(Log, "/rosout", self._on_log, _LOG_QOS)
        every(self, _ASK_INTERVAL, self._ask)

    def reports(self) -> list[Report]:
        """Each node's health, and then the logged warnings that were never a node's health."""
        now, listed = time.monotonic(), []
        for name, (report, then) in sorted(self._reports.copy().items()):
            silent = Report(name, "error", f"silent for {now - then:.0f} s")
            listed.append(report if now - then < _SILENCE else silent)
        if not any(report.name.startswith("estimator") for report in listed):
            listed.append(Report("estimator", "warn", "none has reported; a first start compiles"))
        if self._fault:
            listed.append(Report("viewer", "error", self._fault))
        for key, (name, text, then) in self._warnings.copy().items():
            if key not in self._health_subjects:
                listed.append(Report(name, "warn", f"{text} ({now - then:.0f} s ago)"))
        return listed

    def _ask(self) -> None:
        if (beam := self.wanted) is not None:
            self._request.publish(UInt32(data=beam))

    def _on_scan(self, message: UInt8MultiArray) -> None:
        try:
            packet = unpack_scan(bytes(message.data), self._decoder.describe)
        except InputError as error:
            self._fault = f"bad messages: {error}"
            self._warner.warn(self._fault, "bad messages")
        else:
            self.latest, self._fault = (packet, time.monotonic()), ""

    def _on_log(self, message: Log) -> None:
        """A node's logger is named as the node is, with dots for the slashes."""
        namespace, _, name = message.name.rpartition(".")
        is_ours = "/" + namespace.replace(".", "/") == self.get_namespace()
        is_ours &= name != self.get_name()
        # A node that still waits says so in its health. Otherwise that warning is out of date.
        if is_ours and message.level >= WARNING and not message.msg.startswith("waiting"):
            key = subject(message.msg)
            self._warnings.pop(key, None)
            if key not in self._health_subjects:
                self._warnings[key] = name, message.msg, time.monotonic()
            if len(self._warnings) > _MAX_WARNINGS:
                del self._warnings[next(iter(self._warnings))]

    def _on_report(self, message: DiagnosticArray) -> None:
        for status in message.status:
            name = status.name.rpartition("/")[2]
            has_room = name in self._reports or len(self._reports) < _MAX_NODES
            if status.hardware_id == self.get_namespace() and has_room:
                if subject(status.message) not in self._health_subjects:
                    self._health_subjects.append(subject(status.message))
                values = {pair.key: pair.value for pair in status.values}
                figures = []
                with contextlib.suppress(KeyError, ValueError):
                    figures.append(f"{float(values['rate']):.1f} Hz")
                figures += [
                    f"{values[key]} {key.replace('_', ' ')}"
                    for key in _LOSSES
                    if values.get(key, "0") != "0"
                ]
                level: Any = {OK: "ok", WARN: "warn"}.get(status.level, "error")
                text = "; ".join([status.message, *figures])
                self._reports[name] = Report(name, level, text), time.monotonic()
