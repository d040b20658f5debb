"""Any maker's clouds, and an IMU's rates, from a ROS 2 or ROS 1 bag."""

import math
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from numpy.typing import NDArray
from rosbags.rosbag1 import Reader, ReaderError
from rosbags.serde import SerdeError

from fmcw_lidar_ros.formats.bags.messages import POINT_CLOUD, BagMessage, deserialize, typestore
from fmcw_lidar_ros.formats.bags.names import is_bag
from fmcw_lidar_ros.formats.bags.reader import BagReader
from fmcw_lidar_ros.formats.point_cloud import read_table, stamp_ns
from fmcw_lidar_ros.inputs.errors import InputError, warn

IMU, _TRANSFORMS = "sensor_msgs/msg/Imu", "tf2_msgs/msg/TFMessage"
_TF_STATIC = "/tf_static"
_DISCOVERY_NS = 10 * 10**9  # A recorder hears all publishers of a topic within this time.
_NOT_CLOUDS = re.compile(
    r".*/(iq(_\d+)?|objects|points_(moving|static|autoware)|(ground_truth|tracker)/.*)"
)


class Cloud(NamedTuple):
    """The points of one message, with whatever fields their maker gave them."""

    table: NDArray[Any]
    stamp_ns: int
    frame: str


class Rates(NamedTuple):
    """An IMU's reading in rad/s, about its own x, y and z."""

    angular_velocity: tuple[float, float, float]
    stamp_ns: int
    frame: str


class Ros1Bag:
    """As much of `BagReader` as clouds need. Its messages come as ROS 2 would serialize them."""

    def __init__(self, path: Path) -> None:
        self.path, self.progress = path, 0.0
        try:
            with Reader(path) as reader:
                self.topics = {each.topic: each.msgtype for each in reader.connections}
        except ReaderError as error:
            raise InputError(f"{path} cannot be read as a ROS 1 bag: {error}") from None

    def messages(self, topics: Collection[str]) -> Iterator[BagMessage]:
        """The messages of these topics in order of time, up to any damage."""
        with Reader(self.path) as reader:
            chosen = [each for each in reader.connections if each.topic in topics]
            try:
                for connection, time_ns, data in reader.messages(chosen):
                    self.progress = (time_ns - reader.start_time) / reader.duration
                    plain = typestore().ros1_to_cdr(data, connection.msgtype)
                    yield BagMessage(connection.topic, time_ns, bytes(plain))
            except (ReaderError, SerdeError, AssertionError, OSError, RuntimeError, ValueError):
                warn(f"{self.path} is damaged; its messages up to there are used")


def open_bag(path: Path) -> BagReader | Ros1Bag | None:
    """The ROS 1 or ROS 2 bag at `path`, or None if that names something else."""
    if path.suffix.lower() == ".bag" and not path.is_dir():
        return Ros1Bag(path)
    return BagReader(path) if is_bag(path) else None


def cloud_topics(bag: BagReader | Ros1Bag) -> list[str]:
    """The bag's topics of clouds, without I/Q and what our own nodes derive from a cloud."""
    clouds = (topic for topic, kind in bag.topics.items() if kind == POINT_CLOUD)
    return [topic for topic in clouds if not _NOT_CLOUDS.fullmatch(topic)]


def static_transforms(bag: BagReader | Ros1Bag) -> Iterator[Any]:
    """The `TransformStamped` messages on /tf_static, which may follow the first clouds."""
    if bag.topics.get(_TF_STATIC) != _TRANSFORMS:
        return
    clouds, end = [topic for topic, kind in bag.topics.items() if kind == POINT_CLOUD], math.inf
    for message in bag.messages([_TF_STATIC, *clouds]):
        if message.time_ns > end:
            return
        if message.topic == _TF_STATIC:
            end = min(end, message.time_ns + _DISCOVERY_NS)
            try:
                yield from deserialize(message.data, _TRANSFORMS).transforms
            except InputError as error:
                warn(f"left out a message on {_TF_STATIC}: {error}")


def read_clouds(bag: BagReader | Ros1Bag, topic: str, imu: str | None) -> Iterator[Cloud | Rates]:
    """The clouds on `topic` and the rates on any `imu` topic, in the order of their recording.

    If the clouds have no stamps, every message is stamped with the time of its recording.
    """
    is_stamped = None
    for message in bag.messages([topic, imu] if imu else [topic]):
        try:
            content = deserialize(message.data, POINT_CLOUD if message.topic == topic else IMU)
            stamp, frame = stamp_ns(content.header), content.header.frame_id
            if message.topic == topic:
                # A simulated clock may begin at zero, but then the recording's does too.
                is_stamped = stamp != 0 or (is_stamped is None and message.time_ns < 10**9)
                yield Cloud(read_table(content), stamp if is_stamped else message.time_ns, frame)
            elif content.angular_velocity_covariance[0] >= 0:  # Or the IMU has no gyro.
                spin = content.angular_velocity
                stamp = stamp if is_stamped else message.time_ns
                yield Rates((spin.x, spin.y, spin.z), stamp, frame)
        except InputError as error:
            warn(f"left out a message on {message.topic}: {error}")
