"""MATLAB's files up to version 7, which can only be loaded whole."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.formats.captures.channel import Channel, check_loadable, to_channels
from fmcw_lidar_ros.formats.captures.readers.damage import damage_of
from fmcw_lidar_ros.formats.captures.timebase import stated_rate

_HEADER_BYTES = 128
_COMPRESSED = 15
_FIRST_BYTES = 1024  # Enough to unpack the tag that states a variable's size.


def read_mat(path: Path) -> list[Channel]:
    with damage_of("a MATLAB file"):
        from scipy.io import loadmat

        check_loadable(_unpacked_size(path))
        variables = loadmat(path, appendmat=False)
    ours = ((name, value) for name, value in variables.items() if not name.startswith("__"))
    arrays = [pair for name, value in ours for pair in _arrays(name, value)]
    rate = stated_rate((name.rpartition("/")[2], array) for name, array in arrays)
    return [
        channel.but(rate=rate)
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


def _unpacked_size(path: Path) -> int:
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(_HEADER_BYTES)[-2:])
        if order is None:  # Version 4 has no header, and no compression.
            return path.stat().st_size
        tag, total = struct.Struct(f"{order}II"), 0
        while len(raw := file.read(tag.size)) == tag.size:
            kind, size = tag.unpack(raw)
            end = file.tell() + size
            if kind == _COMPRESSED:
                _, size = tag.unpack(zlib.decompressobj().decompress(file.read(_FIRST_BYTES), 8))
            total += size
            file.seek(end)
        return total
