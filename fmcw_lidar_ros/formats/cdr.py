"""Read a serialized PointCloud2 in place.

rclpy would copy its data twice more, and allocate whatever its length fields claim. `rosbags` does
neither, but has no limit on the count of fields, so a bad message would stall a node for seconds.
"""

import struct
from types import SimpleNamespace as Record
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.formats.point_cloud import MAX_FIELDS, read_table
from fmcw_lidar_ros.inputs.errors import InputError

_ENCODINGS = (b"\0\0", b"\0\1")  # Big-endian and little-endian.
_STAMPS = (struct.Struct(">4xiI"), struct.Struct("<4xiI"))
_MAX_LAYOUTS = 8
MAX_TABLE_BYTES = 64 << 20


class _Layout(NamedTuple):
    frame_id: str
    dtype: np.dtype[Any]
    rows: int


class TableReader:
    """Reads a stream of messages. Most start alike but for the stamp, and are parsed only once."""

    def __init__(self) -> None:
        self._layouts: dict[tuple[bytes, bytes], _Layout] = {}
        self._start = 0  # Of the data, in all the layouts that are kept.

    def read(self, message: memoryview) -> tuple[NDArray[Any], int, str]:
        """A table over the message's own bytes, its stamp in nanoseconds, and its frame_id."""
        layout = self._layouts.get(self._key(message))
        if layout and len(message) >= self._start + layout.rows * layout.dtype.itemsize:
            table = np.frombuffer(message, layout.dtype, layout.rows, self._start)
            frame_id = layout.frame_id
        else:
            view = view_point_cloud(message)
            if len(view.data) > MAX_TABLE_BYTES:  # First, as rows with padding get copied.
                raise InputError(f"iq has {len(view.data)} bytes; the limit is {MAX_TABLE_BYTES}")
            table, frame_id = read_table(view), view.header.frame_id
            if len(view.data) == table.nbytes > 0:  # With no padding between its rows.
                if view.start != self._start or len(self._layouts) == _MAX_LAYOUTS:
                    self._layouts, self._start = {}, view.start
                self._layouts[self._key(message)] = _Layout(frame_id, table.dtype, len(table))
        seconds, nanoseconds = _STAMPS[message[1]].unpack_from(message)
        return table, seconds * 10**9 + nanoseconds, frame_id

    def _key(self, message: memoryview) -> tuple[bytes, bytes]:
        return message[:2].tobytes(), message[_STAMPS[0].size : self._start].tobytes()


def set_stamp(message: bytearray, stamp_ns: int) -> None:
    """Change the stamp of a serialized message that starts with a header."""
    struct.pack_into("<iI" if message[1] else ">iI", message, 4, *divmod(stamp_ns, 10**9))


def view_point_cloud(message: bytes | memoryview) -> Record:
    """The message's fields under their usual names. `data` is a view of `message` at `start`."""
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
        data=(data := reader.take(reader.number())),
        start=reader.at - len(data),
    )


class _Reader:
    def __init__(self, message: bytes | memoryview) -> None:
        self._message, self.at = memoryview(message), 4
        self._unpack = struct.Struct("<I" if message[1] else ">I").unpack

    def take(self, size: int) -> memoryview:
        start, self.at = self.at, self.at + size
        if self.at > len(self._message):
            raise InputError("a message is shorter than its length fields say")
        return self._message[start : self.at]

    def number(self) -> int:
        self.at += -self.at % 4
        value: int = self._unpack(self.take(4))[0]
        return value

    def text(self) -> str:
        return str(self.take(self.number())[:-1], "utf-8", "replace")
