"""Structured arrays as PointCloud2 messages and back, for rclpy's and rosbags' classes alike."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.inputs.errors import InputError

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
    if not 0 < len(message.fields) <= MAX_FIELDS:
        raise InputError(f"the message has {len(message.fields)} fields, not 1 to {MAX_FIELDS}")
    fields = tuple((f.name[:256], f.offset, f.datatype, f.count) for f in message.fields)
    dtype = _dtype(fields, message.point_step, bool(message.is_bigendian))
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
    """The stamp of a message's header, in nanoseconds."""
    return int(header.stamp.sec) * 10**9 + int(header.stamp.nanosec)


def format_stamp(nanoseconds: int) -> str:
    """In seconds, with all nine decimals, which a float would not hold."""
    seconds, rest = divmod(abs(nanoseconds), 10**9)
    return f"{'-' * (nanoseconds < 0)}{seconds}.{rest:09d}"


@functools.lru_cache(maxsize=8)
def _dtype(fields: tuple[tuple[str, int, int, int], ...], step: int, is_big: bool) -> np.dtype[Any]:
    if step >= 1 << 31:
        raise InputError(f"the message's point_step, {step}, is too large")
    names, offsets, _, _ = zip(*fields, strict=True)
    if len(set(names)) < len(names):
        raise InputError("the message has two fields of one name")
    formats: list[Any] = []
    for name, offset, datatype, count in fields:
        if datatype not in _TYPES:
            raise InputError(f"field {name[:40]!r} has the unknown datatype {datatype}")
        base = _TYPES[datatype].newbyteorder(">" if is_big else "=")
        if count < 1 or offset + count * base.itemsize > step:
            raise InputError(f"field {name[:40]!r} does not fit a point_step of {step}")
        formats.append(base if count == 1 else (base, (count,)))
    return np.dtype({"names": names, "formats": formats, "offsets": offsets, "itemsize": step})
