"""Record and play the raw topics through rosbags, for machines without `ros2 bag`."""

import functools
import time
from collections.abc import Iterator

from rclpy.duration import Duration
from rclpy.node import Node
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import String

from fmcw_lidar_ros.io._bag_messages import POINT_CLOUD, STRING
from fmcw_lidar_ros.io._bag_reader import BagReader, SensorTopics
from fmcw_lidar_ros.io._bag_writer import BagWriter
from fmcw_lidar_ros.nodes._clouds import to_time
from fmcw_lidar_ros.nodes._serialized import publish_serialized
from fmcw_lidar_ros.nodes._topics import IQ_QOS, LATCHED, iq_shards, iq_topic

_CLOCK_INTERVAL = 0.01


def record(node: Node, bag: BagWriter, shards: int) -> None:
    """Write `iq` and `metadata` to the bag while the node spins."""

    def write(topic: str, data: bytes) -> None:
        bag.write(topic, node.get_clock().now().nanoseconds, data)

    topics = [(iq_topic(shard), PointCloud2, POINT_CLOUD, IQ_QOS) for shard in iq_shards(shards)]
    for name, kind, kind_name, qos in [("metadata", String, STRING, LATCHED), *topics]:
        topic = node.resolve_topic_name(name)
        bag.add_topic(topic, kind_name, latched=qos is LATCHED)
        node.create_subscription(kind, topic, functools.partial(write, topic), qos, raw=True)


class Player:
    def __init__(self, node: Node, bag: BagReader, topics: SensorTopics) -> None:
        self.messages = 0
        self._bag = bag
        self._iq = {topic: node.create_publisher(PointCloud2, topic, IQ_QOS) for topic in topics.iq}
        metadata = node.create_publisher(String, topics.metadata, LATCHED)
        self._publishers = {topics.metadata: metadata, **self._iq}
        self._clock = node.create_publisher(Clock, "/clock", 10)

    def has_subscribers(self) -> bool:
        return all(publisher.get_subscription_count() for publisher in self._iq.values())

    def play(self, rate: float, start: float) -> Iterator[None]:
        """Play the bag once, from `start` seconds in. It yields often, so that it can be left."""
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
