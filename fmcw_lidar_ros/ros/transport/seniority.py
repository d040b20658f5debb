"""Of several streams under one name, only the first counts, for as long as it lives."""

import hashlib
import socket
import time
from collections.abc import Hashable

from rclpy.node import Node
from std_msgs.msg import Header

from fmcw_lidar_ros.formats.point_cloud import stamp_ns
from fmcw_lidar_ros.ros.transport.clouds import to_header

# A stream has ended after these seconds and scans of silence. A busy host may stall it for less.
_SILENT_TIME, _SILENT_SCANS = 1.0, 2


def patience(scan_rate: float) -> float:
    """The seconds of silence after which a stream has ended."""
    return _SILENT_TIME + _SILENT_SCANS / scan_rate


class Senders:
    """The publishers of a topic, in the order in which they were first heard."""

    def __init__(self) -> None:
        self._heard: dict[Hashable, float] = {}

    def is_first(self, sender: Hashable, silence: float) -> bool:
        """Note a message, and say whether all earlier senders are silent for `silence` seconds."""
        self._heard[sender] = now = time.monotonic()
        return sender == next(each for each, then in self._heard.items() if now - then <= silence)

    def keep_only(self, sender: Hashable) -> None:
        self._heard = {sender: time.monotonic()}


class Claim:
    """Lets one estimator publish, where a second launch has started another with the same names.

    With each scan, an estimator says since when it has been publishing. The earliest goes on. Such
    messages flow only after discovery, which may take seconds. So on its own host, the one that
    publishes also holds a lock: an abstract socket name, which ends with its process.
    """

    def __init__(self, node: Node, shard: int) -> None:
        topic = f"{node.resolve_topic_name('points')}/_claim_{shard}"
        self._publisher = node.create_publisher(Header, topic, 1)
        node.create_subscription(Header, topic, self._hear, 4)
        self._since_ns, self._elder_heard = 0, -float("inf")
        digest = hashlib.sha256(topic.encode()).hexdigest()  # A name may have 107 bytes.
        self._lock_name = f"\0fmcw_lidar_ros/{node.context.get_domain_id()}/{digest}"
        self._lock: socket.socket | None = None
        self._ends_at = 0.0

    def holds(self, scan_rate: float) -> bool:
        """Call this before each scan is published."""
        now = time.monotonic()
        if now - self._elder_heard < patience(scan_rate) or not self._take_lock():
            return False
        self._since_ns, self._ends_at = self._since_ns or time.time_ns(), now + patience(scan_rate)
        self._publisher.publish(to_header(self._since_ns, ""))
        return True

    def release_if_ended(self) -> None:
        """Call this while no I/Q comes, so that another estimator can take over."""
        if self._lock and time.monotonic() > self._ends_at:
            self._lock.close()
            self._lock, self._since_ns = None, 0

    def _take_lock(self) -> bool:
        if not self._lock:
            lock = socket.socket(socket.AF_UNIX)
            try:
                lock.bind(self._lock_name)
            except OSError:
                lock.close()
                return False
            self._lock = lock
        return True

    def _hear(self, claim: Header) -> None:
        if not self._since_ns or stamp_ns(claim) < self._since_ns:
            self._elder_heard = time.monotonic()
