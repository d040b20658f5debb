"""Give an open view the estimator's own scans, and the samples of the beam that it asks for."""

import array
import dataclasses
import threading
import time

from rclpy.node import Node
from std_msgs.msg import UInt8MultiArray, UInt32

from fmcw_lidar_ros.config.config import Config
from fmcw_lidar_ros.formats.captures.background import BackgroundFile
from fmcw_lidar_ros.formats.iq.metadata import encode_metadata
from fmcw_lidar_ros.formats.scan_packet import RawBeam, ScanPacket, pack_scan, raw_beam
from fmcw_lidar_ros.perception.body import mask_body
from fmcw_lidar_ros.perception.scan import Scan
from fmcw_lidar_ros.perception.scan_rules import MAX_OPEN_IN_PIPELINE
from fmcw_lidar_ros.ros.transport.topics import VIEW_LEASE, VIEW_REQUEST, VIEW_SCAN
from fmcw_lidar_ros.sensor.frame import Description, Frame, ScanKey

_MAX_RATE = 30.0  # Scans a second; no eye needs more.
_MAX_LOAD = 0.05  # Of one core. Large scans are sent less often, to stay within it.
_MAX_KEPT = MAX_OPEN_IN_PIPELINE + 1


class Probe:
    """The estimator's thread only leaves things here. The executor's packs and sends them.

    A view that is closed, stuck or dead stops asking, and then nothing is sent.
    """

    def __init__(self, node: Node, config: Config, background: BackgroundFile | None) -> None:
        self._config, self._background = config, background
        self._beam, self._asked_until, self._rests_until = 0, 0.0, 0.0
        self._kept: dict[ScanKey, tuple[RawBeam, Description]] = {}
        self._unsent: tuple[ScanPacket, float] | None = (
            None  # With the time until which it is news.
        )
        self._lock = threading.Lock()
        self._publisher = node.create_publisher(UInt8MultiArray, VIEW_SCAN, 1)
        self._wake = node.create_guard_condition(self._send)
        node.create_subscription(UInt32, VIEW_REQUEST, self._on_request, 1)

    def note(self, frame: Frame) -> None:
        """Keep the samples of the beam that the view asks for, if this frame has it."""
        if time.monotonic() < self._asked_until and (raw := raw_beam(frame, self._beam)):
            used = (
                self._background.apply(frame.description) if self._background else frame.description
            )
            self._kept.setdefault(frame.key, (raw, used))
            if len(self._kept) > _MAX_KEPT:
                del self._kept[next(iter(self._kept))]

    def offer(self, scan: Scan, frame_id: str) -> None:
        """The latest scan is held, so that a view which opens between two need not wait."""
        raw, used = self._kept.pop(scan.key, (None, scan.description))
        if used is not scan.description:
            scan = dataclasses.replace(scan, description=used)
        packet, now = ScanPacket(scan, frame_id, self._config.estimator, raw), time.monotonic()
        with self._lock:
            self._unsent = packet, now + VIEW_LEASE + 1 / scan.description.scan.rate
        if self._rests_until <= now < self._asked_until:
            self._wake.trigger()

    def _on_request(self, message: UInt32) -> None:
        self._beam, self._asked_until = message.data, time.monotonic() + VIEW_LEASE
        self._send()

    def _send(self) -> None:
        began, cpu = time.monotonic(), time.thread_time()
        if began < self._rests_until or not self._publisher.get_subscription_count():
            return
        with self._lock:
            unsent, self._unsent = self._unsent, None
        if unsent is None or unsent[1] < began:  # An old scan would pass for a new one.
            return
        packet = unsent[0]
        scan = mask_body(packet.scan, self._config.outputs, packet.settings.min_range)
        data = pack_scan(packet._replace(scan=scan), encode_metadata(scan.description))
        self._publisher.publish(UInt8MultiArray(data=array.array("B", data)))
        self._rests_until = began + max(1 / _MAX_RATE, (time.thread_time() - cpu) / _MAX_LOAD)
