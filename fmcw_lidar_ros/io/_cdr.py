"""Read a serialized PointCloud2 in place.

rclpy would copy its data twice more, and allocate whatever its length fields claim.
"""

import struct
from types import SimpleNamespace as Record

from fmcw_lidar_ros.io._point_cloud import MAX_FIELDS
from fmcw_lidar_ros.model._errors import InputError

_ENCODINGS = (b"\0\0", b"\0\1")  # Big-endian and little-endian.


def view_point_cloud(message: bytes) -> Record:
    """The message's fields under their usual names. `data` is a view of `message`."""
    if message[:2] not in _ENCODINGS:
        raise InputError("a message is not in the CDR encoding")
    reader = _Reader(message)
    stamp = Record(sec=(reader.number() + 2**31) % 2**32 - 2**31, nanosec=reader.number())
    header = Record(stamp=stamp, frame_id=reader.text())
    height, width, count = reader.number(), reader.number(), reader.number()
    if count > MAX_FIELDS:
        raise InputError(f"the message has {count} fields, not 1 to {MAX_FIELDS}")
    fields = [
        Record(
            name=reader.text(),
            offset=reader.number(),
            datatype=reader.take(1)[0],
            count=reader.number(),
        )
        for _ in range(count)
    ]
    return Record(
        header=header,
        height=height,
        width=width,
        fields=fields,
        is_bigendian=bool(reader.take(1)[0]),
        point_step=reader.number(),
        row_step=reader.number(),
        data=reader.take(reader.number()),
    )


class _Reader:
    def __init__(self, message: bytes) -> None:
        self._message, self._at = memoryview(message), 4
        self._unpack = struct.Struct("<I" if message[1] else ">I").unpack

    def take(self, size: int) -> memoryview:
        start, self._at = self._at, self._at + size
        if self._at > len(self._message):
            raise InputError("a message is shorter than its length fields say")
        return self._message[start : self._at]

    def number(self) -> int:
        self._at += -self._at % 4
        value: int = self._unpack(self.take(4))[0]
        return value

    def text(self) -> str:
        return str(self.take(self.number())[:-1], "utf-8", "replace")
