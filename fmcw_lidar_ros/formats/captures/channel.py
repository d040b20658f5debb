"""A named array of a file, read a part at a time."""

import dataclasses
import math
import mmap
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.inputs.errors import InputError

# For formats that must be unpacked whole.
MAX_LOADED_BYTES = 1 << 30
MAX_CHANNELS = 100_000
# With more between its values, a part is gathered from mappings of at most so many bytes.
_MAX_INTERLEAVED, _MAX_MAPPED_BYTES = 8, 8 << 20
# Mapping all pages at once is far cheaper than a fault for each.
_MAP_FLAGS = mmap.MAP_SHARED | getattr(mmap, "MAP_POPULATE", 0)

IQ_NAMES = (("i", "q"), ("real", "imag"), ("re", "im"), ("r", "i"))

Index = tuple[slice, ...]


class Rate(NamedTuple):
    """A sample rate that a file states."""

    hertz: float
    tolerance: float
    """Relative; printed numbers are rounded."""
    has_unit: bool = True
    """False if it comes from times that may be in ms, µs, ns or ps."""


@dataclasses.dataclass(frozen=True)
class Channel:
    name: str
    shape: tuple[int, ...]
    get: Callable[[Index], NDArray[Any]]
    """Takes a slice with a start and a stop for each axis."""
    is_iq: bool = False
    """`get` then adds a last axis of I and Q."""
    rate: Rate | None = None
    is_axis: bool = False
    """It holds times or sample numbers."""
    is_numpy: bool = False
    """In NumPy's files, two columns are I and Q."""
    has_blanks: bool = False
    """NaN at its ends stands for empty cells."""
    is_cut: bool = False

    def replace(self, **changes: Any) -> "Channel":
        return dataclasses.replace(self, **changes)

    def take(self, axis: int, place: int) -> "Channel":
        """One row or column, without that axis."""

        def get(index: Index) -> NDArray[Any]:
            return self.get((*index[:axis], slice(place, place + 1), *index[axis:])).squeeze(axis)

        return self.replace(shape=self.shape[:axis] + self.shape[axis + 1 :], get=get)

    def skip_first(self, axis: int) -> "Channel":
        def get(index: Index) -> NDArray[Any]:
            moved = slice(index[axis].start + 1, index[axis].stop + 1)
            return self.get((*index[:axis], moved, *index[axis + 1 :]))

        shape = tuple(size - (each == axis) for each, size in enumerate(self.shape))
        return self.replace(shape=shape, get=get)

    def transposed(self) -> "Channel":
        axes = [*reversed(range(len(self.shape))), *([len(self.shape)] if self.is_iq else [])]
        shape = self.shape[::-1]
        return self.replace(shape=shape, get=lambda at: self.get(at[::-1]).transpose(axes))

    def squeezed(self) -> "Channel":
        if len(self.shape) < 2 or 1 not in self.shape:
            return self
        return self.take(self.shape.index(1), 0).squeezed()

    def as_pairs(self) -> "Channel":
        """With its last axis taken as I and Q."""
        return self.replace(
            shape=self.shape[:-1], get=lambda at: self.get((*at, slice(0, 2))), is_iq=True
        )

    def with_quadrature(self, other: "Channel") -> "Channel":
        if self.is_iq or other.is_iq or self.shape != other.shape:
            raise InputError(
                f"I and Q must be real and of one shape, not {self.summary} and {other.summary}"
            )
        return self.replace(
            get=lambda at: np.stack([self.get(at), other.get(at)], axis=-1),
            is_iq=True,
            has_blanks=self.has_blanks or other.has_blanks,
        )

    def head(self, count: int) -> NDArray[Any]:
        """The first values of a channel with one axis."""
        return self.get((slice(0, min(count, self.shape[0])),))

    @property
    def summary(self) -> str:
        kind = "time" if self.is_axis else "complex" if self.is_iq else "real"
        name = f"'{self.name[:60]}' " if self.name else ""
        return f"{name}({' x '.join(map(str, self.shape))} {kind})"


def to_channels(
    name: str, shape: tuple[int, ...], dtype: np.dtype[Any], get: Callable[[Index], NDArray[Any]]
) -> list[Channel]:
    """An array of numbers as one channel, one of records as one a field, and any other as none."""
    if dtype.kind in "iuf":
        return [Channel(name, shape, get)]
    if dtype.kind == "b":
        return [Channel(name, shape, lambda at: get(at).astype(np.int8))]
    if dtype.kind == "c":
        part = np.dtype(f"{dtype.byteorder}f{dtype.itemsize // 2}")
        return [Channel(name, shape, lambda at: get(at)[..., None].view(part), is_iq=True)]

    def field(key: str) -> list[Channel]:
        return to_channels(f"{name}/{key}".lstrip("/"), shape, dtype[key], lambda at: get(at)[key])

    fields = {key.lower(): field(key) for key in dtype.names or ()}
    for i, q in IQ_NAMES:
        if set(fields) == {i, q} and len(fields[i]) == len(fields[q]) == 1:
            return [fields[i][0].with_quadrature(fields[q][0]).replace(name=name)]
    return [channel for channels in fields.values() for channel in channels]


def map_array(
    path: Path, offset: int, dtype: np.dtype[Any], shape: tuple[int, ...], is_fortran: bool = False
) -> Callable[[Index], NDArray[Any]]:
    """Only the part that is asked for is mapped, so a long file takes no more memory."""
    strides = [
        dtype.itemsize * math.prod(shape[:axis] if is_fortran else shape[axis + 1 :])
        for axis in range(len(shape))
    ]

    def get(index: Index) -> NDArray[Any]:
        sizes = [part.stop - part.start for part in index]
        start = sum(part.start * stride for part, stride in zip(index, strides, strict=True))
        span = dtype.itemsize + sum((n - 1) * step for n, step in zip(sizes, strides, strict=True))
        if span <= _MAX_INTERLEAVED * math.prod(sizes) * dtype.itemsize:
            return np.ndarray(sizes, dtype, map_bytes(path, offset + start, span), 0, strides)
        if span <= _MAX_MAPPED_BYTES:
            pages = np.memmap(path, np.uint8, "r", offset + start, span)
            return np.ndarray(sizes, dtype, pages, 0, strides).copy()
        axis = max(range(len(shape)), key=lambda axis: strides[axis] * (sizes[axis] > 1))
        ends = index[axis].start, index[axis].start + sizes[axis] // 2, index[axis].stop
        halves = ((*index[:axis], slice(*half), *index[axis + 1 :]) for half in pairwise(ends))
        return np.concatenate([get(half) for half in halves], axis)

    return get


def map_bytes(path: Path, offset: int, size: int) -> memoryview:
    """Part of a file, with no copy. Its pages are given back with the last view of them."""
    start = offset - offset % mmap.ALLOCATIONGRANULARITY
    with path.open("rb", buffering=0) as file:
        try:
            size += offset - start
            pages = mmap.mmap(file.fileno(), size, _MAP_FLAGS, mmap.PROT_READ, offset=start)
        except ValueError:
            raise InputError("the file became shorter while it was read") from None
    return memoryview(pages)[offset - start :]


def to_native(samples: NDArray[Any]) -> NDArray[Any]:
    """Samples as int16 or float32. Unsigned ones are offset binary, so their middle is zero."""
    kind, size = samples.dtype.kind, samples.dtype.itemsize
    if kind == "u":
        samples = (samples ^ np.array(1 << 8 * size - 1, f"u{size}")).view(f"i{size}")
    native = np.int16 if kind != "f" and size <= 2 else np.float32
    if samples.dtype == native and samples.flags.aligned and samples.flags.c_contiguous:
        return samples
    with np.errstate(over="ignore", invalid="ignore"):
        return np.array(samples, native, order="C")


def check_loadable(size: int) -> None:
    if size > MAX_LOADED_BYTES:
        raise InputError(
            f"unpacks to {size >> 20} MiB, and the limit is {MAX_LOADED_BYTES >> 20} MiB; "
            "save it as .npy, HDF5 or a version 7.3 .mat, which have no limit"
        )


def list_channels(channels: list[Channel], most: int = 12) -> str:
    unnamed = {channel.replace(name="").summary for channel in channels}
    if len(channels) > len(unnamed) == 1 and all(c.name == str(n) for n, c in enumerate(channels)):
        return f"{len(channels)} channels, 0 to {len(channels) - 1}, each {unnamed.pop()}"
    listed = [f"{place}: {channel.summary}" for place, channel in enumerate(channels[:most])]
    more = f" and {len(channels) - most} more" if len(channels) > most else ""
    return ", ".join(listed) + more if listed else "no arrays of samples"
