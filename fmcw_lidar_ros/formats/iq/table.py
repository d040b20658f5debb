"""The `iq` message: a PointCloud2 used as a table, with one row per beam."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.formats.iq.metadata import metadata_crc
from fmcw_lidar_ros.sensor.frame import Frame, select_beams

VERSION = 2  # It adds the column `reference`.
MESSAGE_BYTES = 1 << 20

# Column: its type. A table from another program may lack the last two.
COLUMNS = {
    "scan": "u4",
    "beam": "u4",
    "azimuth": "f4",
    "elevation": "f4",
    "time": "f4",
    "version": "u4",
    "metadata_crc": "u4",
}
COLUMN_BYTES = 32  # After the columns above, and four bytes of padding.


def iq_dtype(frame: Frame) -> np.dtype[Any]:
    """The layout of one row of the frame's table."""
    count = math.prod(frame.samples.shape[1:])
    if frame.reference is None:
        return _row_dtype(count, frame.samples.dtype)
    return _row_dtype(count, frame.samples.dtype, frame.reference.dtype)


def beams_per_message(samples: NDArray[Any], size: int = MESSAGE_BYTES) -> int:
    """How many beams like these fit a message of `size` bytes; at least one."""
    return max(1, size // _row_dtype(math.prod(samples.shape[1:]), samples.dtype).itemsize)


def split_frame(frame: Frame) -> Iterator[Frame]:
    """The frame in parts whose messages have about `MESSAGE_BYTES` each."""
    rows = max(1, MESSAGE_BYTES // iq_dtype(frame).itemsize)
    if 0 < len(frame.beam) <= rows:
        yield frame
        return
    for start in range(0, len(frame.beam), rows):
        yield select_beams(frame, slice(start, start + rows))


def to_table(frame: Frame, buffer: Any = None) -> NDArray[Any]:
    """The frame's table. Given a `buffer` of its exact size, it is written there."""
    dtype, rows = iq_dtype(frame), len(frame.beam)
    table = np.zeros(rows, dtype) if buffer is None else np.frombuffer(buffer, dtype, rows)
    table["scan"], table["beam"], table["time"] = frame.scan % (1 << 32), frame.beam, frame.time
    table["azimuth"], table["elevation"] = frame.azimuth, frame.elevation
    table["version"], table["metadata_crc"] = VERSION, metadata_crc(frame.description)
    table["samples"].reshape(frame.samples.shape)[...] = frame.samples
    if frame.reference is not None:
        table["reference"].reshape(frame.samples.shape)[...] = frame.reference
    return table


@functools.lru_cache(maxsize=8)
def _row_dtype(count: int, *channels: np.dtype[Any]) -> np.dtype[Any]:
    """The samples' type, then any reference's. Each starts at a multiple of four bytes."""
    sizes = (math.ceil(count * number.itemsize / 4) * 4 for number in channels)
    *starts, size = itertools.accumulate(sizes, initial=COLUMN_BYTES)
    return np.dtype(
        {
            "names": [*COLUMNS, *("samples", "reference")[: len(channels)]],
            "formats": [*COLUMNS.values(), *((number, (count,)) for number in channels)],
            "offsets": [*range(0, 4 * len(COLUMNS), 4), *starts],
            "itemsize": size,
        }
    )
