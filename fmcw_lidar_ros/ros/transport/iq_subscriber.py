"""From `iq` and `metadata` messages to frames. A bad message is counted and passed over."""

import math
from collections.abc import Callable, Iterable

from rclpy.node import Node
from rclpy.serialization import deserialize_message
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import String

from fmcw_lidar_ros.formats.iq.stream import IqStream
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.perception.scan_rules import is_restart
from fmcw_lidar_ros.ros.transport.receiver import Receiver
from fmcw_lidar_ros.ros.transport.seniority import Senders, patience
from fmcw_lidar_ros.ros.transport.topics import IQ_QOS, LATCHED, iq_topic
from fmcw_lidar_ros.sensor.frame import Frame

# Of I/Q that waits for its metadata: as many messages as DDS queues.
_MAX_HELD_BYTES, _MAX_HELD_MESSAGES = 32 << 20, IQ_QOS.depth
_LOSS_WINDOW = 100  # Scans that may go missing at once, whatever the stamps say.
_METADATA_DEPTH = 4


class IqSubscriber:
    """Calls `deliver` with each frame of a `shard` and its frame id. Shard 0 is the topic `iq`."""

    def __init__(self, node: Node, shard: int, deliver: Callable[[Frame, str], None]) -> None:
        self.bad_messages = self.lost_scans = self.foreign_messages = 0
        self.last_fault = ""
        self.joined_at = 0
        """The first beam that came. Those before it in its scan were missed, not lost."""
        self._deliver, self._sharded = deliver, shard > 0
        self._stream = IqStream(self._count, _MAX_HELD_BYTES, _MAX_HELD_MESSAGES)
        self._newest: Frame | None = None
        self._node, self._topic = node, node.resolve_topic_name(iq_topic(shard))
        self._senders = Senders()
        self._receiver = Receiver(node)
        # A latched subscription does not match a publisher that is not, such as some bag players.
        for qos in (LATCHED, _METADATA_DEPTH):
            self._receiver.subscribe(String, "metadata", self._on_metadata, qos)
        self._receiver.subscribe(PointCloud2, iq_topic(shard), self._on_iq, IQ_QOS)
        self._receiver.start()

    def close(self) -> None:
        self._receiver.stop()

    def _on_metadata(self, serialized: memoryview, _sender: bytes) -> None:
        try:
            text = deserialize_message(bytes(serialized), String).data
        except (RuntimeError, ValueError):
            self._count(InputError("a metadata message holds no text"))
        else:
            self._pass_on(self._stream.add_metadata(text))

    def _on_iq(self, serialized: memoryview, sender: bytes) -> None:
        silence = patience(self._newest.description.scan.rate if self._newest else math.inf)
        if not self._senders.is_first(sender, silence):
            if self._node.count_publishers(self._topic) > 1:
                self.foreign_messages += 1
                return
            self._senders.keep_only(sender)  # The others have said that they leave.
        self._pass_on(self._stream.add_iq(serialized))

    def _pass_on(self, frames: Iterable[tuple[Frame, str]]) -> None:
        for frame, frame_id in frames:
            self._note_gap(frame)
            self._deliver(frame, frame_id)

    def _note_gap(self, frame: Frame) -> None:
        """Count the scans that never came. A shard gets only some of them in any case."""
        last, self._newest = self._newest, frame
        if last is None:
            self.joined_at = int(frame.beam.min())
        elif not self._sharded and frame.scan > last.scan + 1:
            ahead, seconds = frame.scan - last.scan, (frame.stamp_ns - last.stamp_ns) * 1e-9
            if not is_restart(frame.description.scan, ahead, seconds, _LOSS_WINDOW):
                self.lost_scans += ahead - 1

    def _count(self, fault: InputError) -> None:
        self.bad_messages += 1
        self.last_fault = str(fault)
