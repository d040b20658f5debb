"""Arrays saved by NumPy: .npy and .npz. Arrays of objects are left alone, never unpickled."""

import functools
import math
import struct
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.config.npy import read_npy_header
from fmcw_lidar_ros.formats.captures.channel import (
    Channel,
    check_loadable,
    map_array,
    to_channels,
)
from fmcw_lidar_ros.formats.captures.readers.library_errors import library_errors
from fmcw_lidar_ros.formats.captures.timebase import stated_rate
from fmcw_lidar_ros.inputs.errors import InputError

_BLOCK_BYTES = 1 << 20
_ZIP_HEADER = struct.Struct("<26xHH")  # It ends with the lengths of two fields that follow it.


def read_npy(path: Path) -> list[Channel]:
    with path.open("rb") as file:
        dtype, shape, is_fortran = read_npy_header(file)
        offset = file.tell()
    if dtype.hasobject or not shape or not (dtype.kind in "iufcb" or dtype.names):
        raise InputError(
            f"holds {dtype} of shape {shape}; a capture is complex or real (beams, samples), or "
            "(beams, samples, 2)" + ". Pickled objects are never loaded" * dtype.hasobject
        )
    stored = (path.stat().st_size - offset) // max(dtype.itemsize, 1)
    if is_cut := stored < math.prod(shape):
        if is_fortran:
            raise InputError("is cut short and in Fortran order, so every beam lacks its end")
        row = shape[1:][-2:] if shape[-1] == 2 else shape[1:][-1:]
        shape = (stored // math.prod(row), *row)
    channels = to_channels("", shape, dtype, map_array(path, offset, dtype, shape, is_fortran))
    return [channel.replace(is_numpy=True, is_cut=is_cut) for channel in channels]


def read_npz(path: Path) -> list[Channel]:
    channels, facts, packed = [], [], 0
    with library_errors(".npz"), zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if not member.filename.endswith(".npy"):
                continue
            with archive.open(member) as file:
                dtype, shape, is_fortran = read_npy_header(file)
                header = file.tell()
            name, size = member.filename.removesuffix(".npy"), math.prod(shape) * dtype.itemsize
            if dtype.hasobject:
                continue
            if header + size > member.file_size:
                raise InputError(f"its array '{name}' is cut short")
            load = functools.cache(functools.partial(_load, path, member))
            if math.prod(shape) == 1 and dtype.kind in "iuf":
                facts.append((name, load()))
            if member.compress_type == zipfile.ZIP_STORED:
                with archive.open(member) as file:  # Its checksum is tested at its end.
                    while file.read(_BLOCK_BYTES):
                        pass
                get = map_array(path, _start(path, member) + header, dtype, shape, is_fortran)
            else:
                check_loadable(packed := packed + size)
                get = functools.partial(lambda load, index: load()[index], load)
            channels += to_channels(name, shape, dtype, get)
    rate = stated_rate(facts)
    return [channel.replace(is_numpy=True, rate=rate) for channel in channels]


def _load(path: Path, member: zipfile.ZipInfo) -> NDArray[Any]:
    with library_errors(".npz"), zipfile.ZipFile(path) as archive, archive.open(member) as file:
        return np.asarray(np.lib.format.read_array(file, allow_pickle=False))


def _start(path: Path, member: zipfile.ZipInfo) -> int:
    with path.open("rb") as file:
        file.seek(member.header_offset)
        lengths: tuple[int, int] = _ZIP_HEADER.unpack(file.read(_ZIP_HEADER.size))
    return member.header_offset + _ZIP_HEADER.size + sum(lengths)
