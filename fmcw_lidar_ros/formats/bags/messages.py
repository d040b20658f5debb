"""ROS 2 messages as the bytes that a bag stores, without ROS."""

import functools
import struct
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from rosbags.serde import SerdeError
from rosbags.typesys import Stores, get_typestore

from fmcw_lidar_ros.formats.point_cloud import cloud_fields, cloud_layout
from fmcw_lidar_ros.inputs.errors import InputError

POINT_CLOUD = "sensor_msgs/msg/PointCloud2"
STRING = "std_msgs/msg/String"


class BagMessage(NamedTuple):
    """One serialized message."""

    topic: str
    time_ns: int
    """When it was recorded."""
    data: bytes


class Damaged(Exception):
    """A bag's file ends early, or makes no sense from here on."""


@functools.cache
def typestore() -> Any:
    """The message types of ROS 2, as `rosbags` knows them."""
    return get_typestore(Stores.ROS2_JAZZY)


def deserialize(data: bytes, kind: str) -> Any:
    """The message of a `kind` such as 'std_msgs/msg/String' that `data` holds."""
    try:
        return typestore().deserialize_cdr(memoryview(data), kind)  # Its slices copy nothing.
    except (SerdeError, struct.error, ValueError, AssertionError, IndexError):
        raise InputError(f"a message is not a valid {kind}") from None


def serialize_table(table: NDArray[Any], stamp_ns: int, frame_id: str) -> Any:
    """The bytes of a PointCloud2 that holds the structured array `table`."""
    types = typestore().types
    stamp = types["builtin_interfaces/msg/Time"](*divmod(stamp_ns, 10**9))
    message = types[POINT_CLOUD](
        header=types["std_msgs/msg/Header"](stamp, frame_id),
        fields=[types["sensor_msgs/msg/PointField"](**f) for f in cloud_fields(table.dtype)],
        data=table.reshape(-1).view(np.uint8),
        **cloud_layout(table),
    )
    return typestore().serialize_cdr(message, POINT_CLOUD)
