"""Structured arrays as PointCloud2 messages and back, for rclpy's and rosbags' classes alike."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.model._errors import InputError

MAX_FIELDS = 64

# PointField.datatype: the type that it stands for.
_TYPES = dict(enumerate(map(np.dtype, ("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8")), 1))
_CODES = {dtype: code for code, dtype in _TYPES.items()}


def cloud_fields(dtype: np.dtype[Any]) -> list[dict[str, Any]]:
    """The arguments of a PointField for each field of `dtype`."""
    return [
        {
            "name": name,
            "offset": offset,
            "datatype": _CODES[field.base],
            "count": field.itemsize // field.base.itemsize,
        }
        for name, (field, offset, *_) in (dtype.fields or {}).items()
    ]


def cloud_layout(table: NDArray[Any]) -> dict[str, Any]:
    """The arguments of a PointCloud2 but for `header`, `fields` and `data`.

    A table of two dimensions is an organized cloud.
    """
    height, width = table.shape if table.ndim == 2 else (1, len(table))
    has_gaps = "x" in (table.dtype.names or ()) and bool(np.isnan(table["x"]).any())
    return {
        "height": height,
        "width": width,
        "is_bigendian": False,
        "point_step": table.itemsize,
        "row_step": table.itemsize * width,
        "is_dense": not has_gaps,
    }


def read_table(message: Any) -> NDArray[Any]:
    """A PointCloud2 as a flat structured array over the message's own bytes."""
    dtype = _dtype(message)
    data = np.frombuffer(message.data, np.uint8)
    height, width, row_step = message.height, message.width, message.row_step
    if height * width == 0:
        return np.empty(0, dtype)
    if row_step < width * dtype.itemsize or len(data) != height * row_step:
        raise InputError(
            f"the message has {len(data)} bytes, but claims {height} x {width} rows of "
            f"{dtype.itemsize} bytes with a row_step of {row_step}"
        )
    return np.ndarray((height, width), dtype, data, strides=(row_step, dtype.itemsize)).reshape(-1)


def stamp_ns(header: Any) -> int:
    return int(header.stamp.sec) * 10**9 + int(header.stamp.nanosec)


def _dtype(message: Any) -> np.dtype[Any]:
    fields, step = message.fields, message.point_step
    if not 0 < len(fields) <= MAX_FIELDS:
        raise InputError(f"the message has {len(fields)} fields, not 1 to {MAX_FIELDS}")
    if step >= 1 << 31:
        raise InputError(f"the message's point_step, {step}, is too large")
    if len({field.name for field in fields}) < len(fields):
        raise InputError("the message has two fields of one name")
    formats: list[Any] = []
    for field in fields:
        if field.datatype not in _TYPES:
            raise InputError(f"field {field.name[:40]!r} has the unknown datatype {field.datatype}")
        base = _TYPES[field.datatype].newbyteorder(">" if message.is_bigendian else "=")
        if field.count < 1 or field.offset + field.count * base.itemsize > step:
            raise InputError(f"field {field.name[:40]!r} does not fit a point_step of {step}")
        formats.append(base if field.count == 1 else (base, (field.count,)))
    names, offsets = [field.name for field in fields], [field.offset for field in fields]
    return np.dtype({"names": names, "formats": formats, "offsets": offsets, "itemsize": step})
