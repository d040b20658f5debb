"""Publish frames on `iq`, or deal whole scans across the shards whose estimators are alive."""

import functools
import time
from typing import Any

import numpy as np
from rclpy.node import Node
from rclpy.publisher import Publisher
from rclpy.serialization import serialize_message
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import String, UInt8

from fmcw_lidar_ros.config.driver_settings import iq_shards
from fmcw_lidar_ros.formats.cdr import set_stamp, view_point_cloud
from fmcw_lidar_ros.formats.iq.metadata import encode_metadata
from fmcw_lidar_ros.formats.iq.table import iq_dtype, split_frame, to_table
from fmcw_lidar_ros.ros.transport.clouds import to_message
from fmcw_lidar_ros.ros.transport.internals import publish_serialized
from fmcw_lidar_ros.ros.transport.topics import (
    HEARTBEAT,
    HEARTBEAT_PERIOD,
    IQ_QOS,
    LATCHED,
    iq_topic,
)
from fmcw_lidar_ros.sensor.frame import Description, Frame

# DDS takes 20 s to notice that a subscriber has died, and cannot tell it from a recorder.
_HEARTBEAT_TIMEOUT = 5 * HEARTBEAT_PERIOD
# With a background, the metadata may outweigh a scan of few beams. It then waits for this many
# times its size in I/Q, but no longer than these seconds or messages: a subscriber holds 64.
_IQ_PER_METADATA, _METADATA_TIME, _METADATA_MESSAGES = 10, 1.0, 24


class IqPublisher:
    """Call `start_scan`, then `publish` for each of that scan's frames, from one thread."""

    def __init__(self, node: Node, shards: int) -> None:
        self._metadata = node.create_publisher(String, "metadata", LATCHED)
        self._publishers = {
            shard: node.create_publisher(PointCloud2, iq_topic(shard), IQ_QOS)
            for shard in iq_shards(shards)
        }
        self._heard = dict.fromkeys(self._publishers, -_HEARTBEAT_TIMEOUT)
        # DDS has copied a message once it is published, so the next frame can be written into it.
        self._blank_message = functools.lru_cache(4)(_blank_message)
        self._shard = 0
        self._described: tuple[Description | None, float] = None, 0.0  # And when.
        self._bytes_since = self._messages_since = 0
        self._current: Publisher | None = None
        if shards > 1:
            node.create_subscription(UInt8, HEARTBEAT, self._on_heartbeat, 2 * shards)

    def subscribed(self) -> list[int]:
        """The shards that have a subscriber."""
        return [n for n, topic in self._publishers.items() if topic.get_subscription_count()]

    def subscriptions(self) -> int:
        """The subscribers of all shards, counted."""
        return sum(topic.get_subscription_count() for topic in self._publishers.values())

    def alive(self, now: float) -> list[int]:
        """The shards whose estimator was heard just before `now`, by `time.monotonic`."""
        return [n for n in self.subscribed() if now - self._heard[n] < _HEARTBEAT_TIMEOUT]

    def start_scan(self, description: Description) -> None:
        """Send the description, and choose who gets the scan that follows."""
        self._describe(description)
        self._current = None
        # Judged against the latest heartbeat, in case it is this process that has stalled.
        if shards := self.alive(max(self._heard.values())) or self.subscribed():
            self._shard = next((shard for shard in shards if shard > self._shard), shards[0])
            self._current = self._publishers[self._shard]

    def publish(self, frame: Frame, frame_id: str) -> None:
        """Send a frame in messages of about 1 MB, unless nobody subscribes."""
        if self._current:
            for part in split_frame(frame):
                message, data = self._blank_message(iq_dtype(part), len(part.beam), frame_id)
                set_stamp(message, part.stamp_ns)
                to_table(part, data)
                self._bytes_since += len(data)
                self._messages_since += 1
                if not publish_serialized(self._current, message):
                    raise OSError(f"cannot publish on {self._current.topic_name}")

    def _describe(self, description: Description) -> None:
        text, (before, then), now = encode_metadata(description), self._described, time.monotonic()
        if (
            not description.background
            or description is not before
            or self._bytes_since >= _IQ_PER_METADATA * len(text)
            or self._messages_since >= _METADATA_MESSAGES
            or now - then >= _METADATA_TIME
        ):
            self._metadata.publish(String(data=text))
            self._described, self._bytes_since, self._messages_since = (description, now), 0, 0

    def _on_heartbeat(self, message: UInt8) -> None:
        if message.data in self._heard:
            self._heard[message.data] = time.monotonic()


def _blank_message(dtype: np.dtype[Any], rows: int, frame_id: str) -> tuple[bytearray, memoryview]:
    """A serialized message, and the part of it that holds the table."""
    message = bytearray(serialize_message(to_message(np.zeros(rows, dtype), 0, frame_id)))
    return message, view_point_cloud(memoryview(message)).data
