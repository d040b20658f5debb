"""MATLAB's files up to version 7, which can only be loaded whole."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.formats.captures.channel import Channel, check_loadable, to_channels
from fmcw_lidar_ros.formats.captures.timebase import stated_rate
from fmcw_lidar_ros.inputs.errors import library_errors

_HEADER_BYTES = 128
# From MathWorks' "MAT-File Format": miINT8 to miUTF32, miMATRIX and miCOMPRESSED.
_NUMBERS, _ARRAY, _COMPRESSED = (*range(1, 8), 9, 12, 13, 16, 17, 18), 14, 15
# The elements in an array of each class from mxCHAR to mxUINT64. A sparse one adds its indices.
_PARTS = dict.fromkeys(range(4, 16), 4) | {5: 6}
_COMPLEX = 0x800  # In an array's flags, whose low byte is its class.


def read_mat(path: Path) -> list[Channel]:
    """Each array of numbers. A variable such as `fs` gives their sample rate."""
    with library_errors("a MATLAB file"):
        from scipy.io import loadmat

        _check_elements(path)
        variables = loadmat(path, appendmat=False)
    ours = ((name, value) for name, value in variables.items() if not name.startswith("__"))
    arrays = [pair for name, value in ours for pair in _arrays(name, value)]
    rate = stated_rate((name.rpartition("/")[2], array) for name, array in arrays)
    return [
        channel.replace(rate=rate)
        for name, array in arrays
        for channel in to_channels(name, array.shape, array.dtype, array.__getitem__)
    ]


def _arrays(name: str, value: Any) -> Iterator[tuple[str, NDArray[Any]]]:
    """The fields of a struct are NAME/FIELD, and the items of a cell array NAME/0, NAME/1..."""
    if not isinstance(value, np.ndarray):
        return
    if not value.dtype.hasobject:
        yield name, value
        return
    for place, item in enumerate(value.ravel("F")):
        inner = f"{name}/{place}" if value.size > 1 else name
        if value.dtype.names is None:
            yield from _arrays(inner, item)
        for field in value.dtype.names or ():
            yield from _arrays(f"{inner}/{field}", item[field])


def _check_elements(path: Path) -> None:
    """SciPy unpacks a variable of any size, and crashes on an element of an unknown type."""
    check_loadable(path.stat().st_size)
    data = memoryview(path.read_bytes())
    order = {b"IM": "<", b"MI": ">"}.get(bytes(data[_HEADER_BYTES - 2 : _HEADER_BYTES]))
    if order is None:  # Version 4 has no header, and no compression.
        return
    total = 0
    for kind, content in _elements(data[_HEADER_BYTES:], order):
        if kind == _COMPRESSED:
            stream = zlib.decompressobj()
            _, size = struct.unpack(f"{order}II", stream.decompress(content, 8))
            check_loadable(total := total + size)
            content = memoryview(stream.decompress(stream.unconsumed_tail, size + 1))
        _check_array(content, order)


def _check_array(content: memoryview, order: str) -> None:
    parts = list(_elements(content, order))
    flags = struct.unpack_from(f"{order}I", parts[0][1])[0] if parts else 0
    # After its flags, shape and name come the real part and any imaginary one.
    count = _PARTS.get(flags & 0xFF, 0)
    if count and len(parts) < count + bool(flags & _COMPLEX):
        raise ValueError("an array lacks a part")
    for kind, part in parts:
        if kind == _ARRAY and not count:
            _check_array(part, order)
        elif kind not in _NUMBERS:
            raise ValueError(f"an element has the unknown type {kind}")


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    start = 0
    while start + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, start)
        first = start + 8
        if kind >> 16:  # Up to four bytes fit in the tag.
            kind, size, first = kind & 0xFFFF, kind >> 16, start + 4
        if first + size > len(data):
            raise ValueError("a variable lacks its end")
        yield kind, data[first : first + size]
        start = first + size + (0 if kind == _COMPRESSED else -(first + size - start) % 8)
