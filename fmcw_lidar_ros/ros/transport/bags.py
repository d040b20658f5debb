"""Record and play the raw topics through rosbags, for machines without `ros2 bag`."""

import contextlib
import functools
import time
from collections.abc import Iterator, Mapping
from typing import Any

from rclpy.duration import Duration
from rclpy.node import Node
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import String

from fmcw_lidar_ros.config.driver_settings import iq_shards
from fmcw_lidar_ros.formats.bags.messages import POINT_CLOUD, STRING
from fmcw_lidar_ros.formats.bags.reader import BagReader, SensorTopics
from fmcw_lidar_ros.formats.bags.writer import BagWriter
from fmcw_lidar_ros.formats.cdr import TableReader
from fmcw_lidar_ros.ros.log import Warner
from fmcw_lidar_ros.ros.transport.clouds import to_time
from fmcw_lidar_ros.ros.transport.internals import publish_serialized
from fmcw_lidar_ros.ros.transport.readiness import has_named_subscriber
from fmcw_lidar_ros.ros.transport.topics import IQ_QOS, LATCHED, iq_topic

_CLOCK_INTERVAL = 0.01  # Seconds between two messages on /clock.


class Recorder:
    """Writes `iq` and `metadata` to a bag while the node spins, from the start of a scan on."""

    def __init__(self, node: Node, bag: BagWriter, shards: int) -> None:
        self._node, self._bag, self._tables = node, bag, TableReader()
        self._open: set[str] = set()  # The topics whose current scan is being written.
        self._ending = self.has_begun = False
        self._numbers: dict[str, int] = {}  # By topic, the publisher's count of the last message.
        self._time_ns = 0
        self._missed, self._warner = 0, Warner(node)
        self._subscribe("metadata", String, STRING, LATCHED, self._write)
        for shard in iq_shards(shards):
            self._subscribe(iq_topic(shard), PointCloud2, POINT_CLOUD, IQ_QOS, self._on_iq)

    def end(self) -> bool:
        """Begin no further scan. True once those under way are written."""
        self._ending = True
        return not self._open

    def warn_of_total(self) -> None:
        """The warnings on the way are far apart, so the last of them may tell only a part."""
        if self._missed:
            self._warner.warn(f"the bag lacks {self._missed} iq messages in all")

    def _subscribe(self, name: str, kind: type, kind_name: str, qos: Any, callback: Any) -> None:
        topic = self._node.resolve_topic_name(name)
        self._bag.add_topic(topic, kind_name, latched=qos is LATCHED)
        self._node.create_subscription(
            kind, topic, functools.partial(callback, topic), qos, raw=True
        )

    def _on_iq(self, topic: str, data: bytes, info: Mapping[str, Any]) -> None:
        self._count_missed(topic, info.get("publication_sequence_number") or 0)
        with contextlib.suppress(ValueError, IndexError):  # A reader will judge a bad message.
            if self._tables.read(memoryview(data))[0]["beam"][0] == 0:
                (self._open.discard if self._ending else self._open.add)(topic)
        if topic in self._open:
            self.has_begun = True
            self._write(topic, data)

    def _count_missed(self, topic: str, number: int) -> None:
        """A full queue drops its oldest message silently."""
        missed, self._numbers[topic] = number - self._numbers.get(topic, number) - 1, number
        if missed > 0 and topic in self._open:
            self._missed += missed
            text = f"recording cannot keep up: the bag lacks {self._missed} iq messages so far"
            self._warner.warn(text, "missed")

    def _write(self, topic: str, data: bytes) -> None:
        # A player sorts by this time, so it may not follow a clock that is set back.
        self._time_ns = max(self._time_ns + 1, self._node.get_clock().now().nanoseconds)
        self._bag.write(topic, self._time_ns, data)


class Player:
    """Publishes one sensor's I/Q and metadata from a bag, and the bag's time on /clock."""

    def __init__(self, node: Node, bag: BagReader, topics: SensorTopics) -> None:
        self.messages = 0
        self._node, self._bag = node, bag
        self._iq = {topic: node.create_publisher(PointCloud2, topic, IQ_QOS) for topic in topics.iq}
        metadata = node.create_publisher(String, topics.metadata, LATCHED)
        self._publishers = {topics.metadata: metadata, **self._iq}
        self._clock = node.create_publisher(Clock, "/clock", 10)

    def has_subscribers(self) -> bool:
        return all(has_named_subscriber(self._node, each) for each in self._iq.values())

    def play(self, rate: float, start: float) -> Iterator[None]:
        """Play the bag once, at `rate` times its speed, from `start` seconds in.

        It yields often, so that the caller can stop.
        """
        first_ns, began, ticked = None, None, 0.0
        for topic, time_ns, data in self._bag.messages(self._publishers):
            first_ns = first_ns if first_ns is not None else time_ns + round(start * 1e9)
            if time_ns >= first_ns:
                began = began or time.monotonic()
                due = began + (time_ns - first_ns) * 1e-9 / rate
                while True:
                    now = time.monotonic()
                    if now - ticked >= _CLOCK_INTERVAL:
                        ticked, played = now, (min(now, due) - began) * rate
                        self._clock.publish(Clock(clock=to_time(first_ns + round(played * 1e9))))
                    if now >= due:
                        break
                    time.sleep(min(due - now, _CLOCK_INTERVAL))
                    yield
            # Metadata from before the start goes out too, as it explains the scan under way.
            if time_ns >= first_ns or topic not in self._iq:
                # DDS refuses bytes that are no message.
                sent = publish_serialized(self._publishers[topic], data)
                self.messages += sent and topic in self._iq
            yield

    def finish(self) -> None:
        """Give subscribers a moment to take the last messages."""
        for publisher in self._iq.values():
            publisher.wait_for_all_acked(Duration(seconds=2))
