"""Arrays saved by NumPy: .npy and .npz. Arrays of objects are left alone, never unpickled."""

import functools
import math
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from fmcw_lidar_ros.formats.captures.channel import Channel, Get, to_channels
from fmcw_lidar_ros.formats.captures.stored import Stored, unzip
from fmcw_lidar_ros.formats.captures.timebase import stated_rate
from fmcw_lidar_ros.inputs.errors import InputError, library_errors

_Header = tuple[np.dtype[Any], tuple[int, ...], bool]


def read_npy(path: Path) -> list[Channel]:
    """The array of a .npy file. Of one that is cut short, the whole rows."""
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
    """The arrays of a .npz file. A single number such as `fs` gives their sample rate."""
    channels, facts = [], []
    with library_errors(".npz"), zipfile.ZipFile(path) as archive:
        for member in (each for each in archive.infolist() if each.filename.endswith(".npy")):
            with archive.open(member) as file:
                dtype, shape, _ = header = _read_header(file)
                name, size = member.filename.removesuffix(".npy"), math.prod(shape) * dtype.itemsize
                if dtype.hasobject:
                    continue
                if (start := file.tell()) + size > member.file_size:
                    raise InputError(f"its array '{name}' is cut short")
                if math.prod(shape) == 1 and dtype.kind in "iuf":
                    facts.append((name, np.frombuffer(file.read(size), dtype)))
            channels += to_channels(name, shape, dtype, _on_demand(path, member, start, header))
    rate = stated_rate(facts)
    return [channel.replace(is_numpy=True, rate=rate) for channel in channels]


def _on_demand(path: Path, member: zipfile.ZipInfo, start: int, header: _Header) -> Get:
    """Reads the array whose data is at `start` in a member. Only a first read unpacks it."""

    @functools.cache
    def open_once() -> Get:
        with library_errors(".npz"):
            return unzip(path, member.filename).within((start, member.file_size)).array(*header)

    return lambda index: open_once()(index)


def _read_header(file: IO[bytes]) -> _Header:
    """The type, shape and Fortran order of the array, whose data follows in `file`."""
    with library_errors("a .npy file"):
        is_first = npy.read_magic(file) == (1, 0)
        read = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
        shape, is_fortran, dtype = read(file)
        if min(shape, default=0) < 0:
            raise ValueError(f"its shape is {shape}")
    return dtype, shape, is_fortran
