"""Structured arrays as ROS messages."""

import array
import functools
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from numpy.typing import NDArray
from sensor_msgs.msg import PointCloud2, PointField
from std_msgs.msg import Header

from fmcw_lidar_ros.formats.point_cloud import cloud_fields, cloud_layout


def to_time(stamp_ns: int) -> Time:
    seconds, nanoseconds = divmod(int(stamp_ns), 10**9)
    return Time(sec=seconds, nanosec=nanoseconds)


def to_header(stamp_ns: int, frame_id: str) -> Header:
    return Header(stamp=to_time(stamp_ns), frame_id=frame_id)


def to_message(table: NDArray[Any], stamp_ns: int, frame_id: str) -> PointCloud2:
    """A cloud from a structured array of shape (points,), or (rows, columns) if organized."""
    message = PointCloud2(
        header=to_header(stamp_ns, frame_id), fields=_fields(table.dtype), **cloud_layout(table)
    )
    # Filled in place: the setter takes any other buffer a byte at a time.
    data: array.array[int] = message.data
    data.frombytes(np.ascontiguousarray(table).reshape(-1).view(np.uint8).data)
    return message


@functools.lru_cache(maxsize=8)
def _fields(dtype: np.dtype[Any]) -> list[PointField]:
    return [PointField(**field) for field in cloud_fields(dtype)]
