"""HDF5, which includes MATLAB's version 7.3, and Keysight's and Tektronix's .h5."""

import collections
import functools
import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fmcw_lidar_ros.formats.captures.channel import Channel, check_loadable, to_channels
from fmcw_lidar_ros.formats.captures.stored import guarded
from fmcw_lidar_ros.formats.captures.timebase import stated_rate
from fmcw_lidar_ros.inputs.errors import InputError, library_errors

_MAX_ITEMS = 100_000
_SCALAR_SHAPES = ((), (1,), (1, 1))


def read_hdf5(path: Path) -> list[Channel]:
    """Each data set of numbers, with the rate and scale that it or a group around it states."""
    with library_errors("HDF5"):
        import h5py

        file = h5py.File(path, "r")  # It closes with the last of its data sets.
        found = dict(itertools.islice(_walk(file, ""), _MAX_ITEMS + 1))
        if len(found) > _MAX_ITEMS:
            raise InputError(f"holds more than the limit of {_MAX_ITEMS} data sets and groups")
        arrays = {name: item for name, item in found.items() if _holds_numbers(item)}
        scalars = collections.defaultdict(list)  # Of each group: its data sets of one number.
        for name, item in arrays.items():
            if item.size == 1:  # Tektronix calls the interval Spacing, beside a StartTime.
                group, _, key = name.rpartition("/")
                is_interval = key == "Spacing" and "StartTime" in item.parent
                scalars[group].append(("dt" if is_interval else key, item[()]))

        @functools.cache
        def facts_in(name: str) -> list[tuple[str, Any]]:
            return [*_attributes(found[name]), *scalars[name]]

        channels = []
        for name, item in arrays.items():
            if item.chunks:  # A chunk is unpacked whole.
                check_loadable(item.id.get_type().get_size() * math.prod(item.chunks))
            groups = [name.rsplit("/", up)[0] for up in range(name.count("/") + 1)]
            facts = [fact for group in (*groups, "") for fact in facts_in(group)]  # Inner first.
            get = guarded(item.__getitem__, path, "HDF5")
            for channel in to_channels(name, item.shape, item.dtype, get):
                # MATLAB stores its arrays with their axes reversed.
                shown = channel.transposed() if "MATLAB_class" in item.attrs else channel
                channels.append(_with_facts(shown, item.dtype, facts))
        return channels


def _walk(item: Any, name: str, outer: tuple[Any, ...] = ()) -> Iterator[tuple[str, Any]]:
    """It and all that it holds. The items of MATLAB's cell array are NAME/0, NAME/1..."""
    import h5py

    yield name, item
    inner: Any = ()
    if isinstance(item, h5py.Group):
        # MATLAB keeps the contents of cells and objects under names with a #.
        keys = (key for key in sorted(item) if name or not key.startswith("#"))
        is_hard = (key for key in keys if isinstance(item.get(key, getlink=True), h5py.HardLink))
        inner = ((key, item[key]) for key in is_hard)
    elif isinstance(item, h5py.Dataset) and item.dtype == h5py.ref_dtype and "#refs#" in item.file:
        check_loadable(item.nbytes)
        inner = enumerate(item.file[reference] for reference in np.ravel(item[()]))
    for key, each in inner if inner and item not in outer else ():  # It may hold itself.
        yield from _walk(each, f"{name}/{key}".lstrip("/"), (*outer, item))


def _holds_numbers(item: Any) -> bool:
    is_matlab_text = item.attrs.get("MATLAB_class") in (b"char", "char")
    return bool(getattr(item, "size", 0)) and not (item.dtype.hasobject or is_matlab_text)


def _with_facts(channel: Channel, dtype: np.dtype[Any], stated: list[tuple[str, Any]]) -> Channel:
    """Keysight states `YInc` and `YOrg` also for floats, which are in volts already."""
    facts = dict(reversed(stated))
    if dtype.kind in "iu" and "YInc" in facts:
        gain, offset = (float(np.ravel(facts.get(key, 0))[0]) for key in ("YInc", "YOrg"))
        channel = channel.scaled(gain or 1.0, offset)
    unit = next((np.ravel(facts[k])[0] for k in ("YUnits", "units", "unit") if k in facts), "")
    unit = unit.decode("latin-1") if isinstance(unit, bytes) else str(unit)
    return channel.replace(unit=unit, rate=stated_rate(stated))


def _attributes(item: Any) -> Iterator[tuple[str, Any]]:
    keys = (key for key in item.attrs if item.attrs.get_id(key).shape in _SCALAR_SHAPES)
    return ((key, item.attrs[key]) for key in keys)
