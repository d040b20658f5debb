"""HDF5, which includes MATLAB's version 7.3 and Keysight's .h5."""

import collections
import functools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from fmcw_lidar_ros.formats.captures.channel import (
    MAX_CHANNELS,
    Channel,
    Index,
    Rate,
    check_loadable,
    to_channels,
)
from fmcw_lidar_ros.formats.captures.readers.library_errors import library_errors
from fmcw_lidar_ros.formats.captures.timebase import stated_rate
from fmcw_lidar_ros.inputs.errors import InputError

_SCALAR_SHAPES = ((), (1,), (1, 1))


def read_hdf5(path: Path) -> list[Channel]:
    with library_errors("HDF5"):
        import h5py

        file = h5py.File(path, "r")  # It closes with the last of its data sets.
        names: list[str] = []
        file.visit(lambda name: names.append(name) if len(names) <= MAX_CHANNELS else True)
        if len(names) > MAX_CHANNELS:
            raise InputError(f"holds more than the limit of {MAX_CHANNELS} data sets and groups")
        found = {name: item for name in names if isinstance(item := file[name], h5py.Dataset)}
        arrays = {name: item for name, item in found.items() if _holds_numbers(name, item)}
        scalars = collections.defaultdict(list)  # Of each group: its data sets of one number.
        for name, item in arrays.items():
            if item.size == 1:
                scalars[name.rpartition("/")[0]].append((name.rpartition("/")[2], item[()]))

        @functools.cache
        def rate_in(group: str) -> Rate | None:
            return stated_rate([*_attributes(file[group or "/"]), *scalars[group]])

        channels = []
        for name, item in arrays.items():
            if item.chunks:  # A chunk is unpacked whole.
                check_loadable(item.id.get_type().get_size() * math.prod(item.chunks))
            groups = [name.rsplit("/", up)[0] for up in range(1, name.count("/") + 1)]
            rates = stated_rate(_attributes(item)), *map(rate_in, [*groups, ""])
            rate = next(filter(None, rates), None)  # The innermost that states one.
            for channel in to_channels(name, item.shape, item.dtype, functools.partial(_get, item)):
                # MATLAB stores its arrays with their axes reversed.
                shown = channel.transposed() if "MATLAB_class" in item.attrs else channel
                channels.append(shown.replace(rate=rate))
        return channels


def _holds_numbers(name: str, item: Any) -> bool:
    is_matlab_text = item.attrs.get("MATLAB_class") in (b"char", "char")
    is_hidden = name.startswith("#")  # What MATLAB keeps for cells and objects.
    return bool(item.size) and not (item.dtype.hasobject or is_matlab_text or is_hidden)


def _attributes(item: Any) -> Iterator[tuple[str, Any]]:
    keys = (key for key in item.attrs if item.attrs.get_id(key).shape in _SCALAR_SHAPES)
    return ((key, item.attrs[key]) for key in keys)


def _get(item: Any, index: Index) -> NDArray[Any]:
    with library_errors("HDF5"):
        values: NDArray[Any] = item[index]
        return values
