"""Arrays saved by NumPy: .npy and .npz. Arrays of objects are left alone, never unpickled."""

import functools
import math
import struct
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from fmcw_lidar_ros.formats.captures.channel import Channel, Index, library_errors, to_channels
from fmcw_lidar_ros.formats.captures.stored import BLOCK_BYTES, Stored, unpack
from fmcw_lidar_ros.formats.captures.timebase import stated_rate
from fmcw_lidar_ros.inputs.errors import InputError

_ZIP_HEADER = struct.Struct("<26xHH")  # It ends with the lengths of two fields that follow it.


def read_npy(path: Path) -> list[Channel]:
    with path.open("rb") as file:
        dtype, shape, is_fortran = _read_header(file)
        stored = Stored.of(path).within((file.tell(), path.stat().st_size))
    if dtype.hasobject or not shape or not (dtype.kind in "iufcb" or dtype.names):
        raise InputError(
            f"holds {dtype} of shape {shape}; a capture is complex or real (beams, samples), or "
            "(beams, samples, 2)" + ". Pickled objects are never loaded" * dtype.hasobject
        )
    count = stored.size // max(dtype.itemsize, 1)
    if is_cut := count < math.prod(shape):
        if is_fortran:
            raise InputError("is cut short and in Fortran order, so every beam lacks its end")
        row = shape[1:][-2:] if shape[-1] == 2 else shape[1:][-1:]
        shape = (count // math.prod(row), *row)
    channels = to_channels("", shape, dtype, stored.array(dtype, shape, is_fortran))
    return [channel.replace(is_numpy=True, is_cut=is_cut) for channel in channels]


def read_npz(path: Path) -> list[Channel]:
    channels, facts = [], []
    with library_errors(".npz"), zipfile.ZipFile(path) as archive:
        for member in (each for each in archive.infolist() if each.filename.endswith(".npy")):
            with archive.open(member) as file:
                dtype, shape, is_fortran = _read_header(file)
                name, size = member.filename.removesuffix(".npy"), math.prod(shape) * dtype.itemsize
                if dtype.hasobject:
                    continue
                if (start := file.tell()) + size > member.file_size:
                    raise InputError(f"its array '{name}' is cut short")
                if math.prod(shape) == 1 and dtype.kind in "iuf":
                    facts.append((name, np.frombuffer(file.read(size), dtype)))
            open_once = functools.cache(functools.partial(_open_member, path, member, start))
            get = functools.partial(_get, open_once, (dtype, shape, is_fortran))
            channels += to_channels(name, shape, dtype, get)
    rate = stated_rate(facts)
    return [channel.replace(is_numpy=True, rate=rate) for channel in channels]


def _get(open_once: Callable[[], Stored], layout: Any, index: Index) -> NDArray[Any]:
    return open_once().array(*layout)(index)


def _open_member(path: Path, member: zipfile.ZipInfo, start: int) -> Stored:
    """Its bytes from `start` on, once they have passed their checksum."""
    with library_errors(".npz"), zipfile.ZipFile(path) as archive, archive.open(member) as file:
        if member.compress_type != zipfile.ZIP_STORED:
            return unpack(file).within((start, member.file_size))
        while file.read(BLOCK_BYTES):
            pass
        whole = Stored.of(path)
        lengths = _ZIP_HEADER.unpack(whole.read(member.header_offset, _ZIP_HEADER.size).tobytes())
        offset = member.header_offset + _ZIP_HEADER.size + sum(lengths)
        return whole.within((offset + start, offset + member.file_size))


def _read_header(file: IO[bytes]) -> tuple[np.dtype[Any], tuple[int, ...], bool]:
    """The type, shape and Fortran order of the array, whose data follows in `file`."""
    with library_errors("a .npy file"):
        is_first = npy.read_magic(file) == (1, 0)
        read = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
        shape, is_fortran, dtype = read(file)
        if min(shape, default=0) < 0:
            raise ValueError(f"its shape is {shape}")
    return dtype, shape, is_fortran
