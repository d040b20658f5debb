"""A named array of a file, read a part at a time."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.units import VOLTS, unit_in

MAX_LOADED_BYTES = 1 << 30  # For formats that must be unpacked whole.

IQ_NAMES = (("i", "q"), ("real", "imag"), ("re", "im"), ("r", "i"))

Index = tuple[slice, ...]
Get = Callable[[Index], NDArray[Any]]


class Rate(NamedTuple):
    """A sample rate that a file states."""

    hertz: float
    tolerance: float = 1e-6
    """Relative. The default is for a rate that is stored with all its digits."""
    has_unit: bool = True
    """False if it comes from times that may be in ms, µs, ns or ps."""


@dataclasses.dataclass(frozen=True)
class Channel:
    """An array in a file. Its methods give views of it, and read nothing unless they say so."""

    name: str
    shape: tuple[int, ...]
    get: Get
    """Reads a part. It takes a slice for each axis, each with a start and a stop."""
    is_iq: bool = False
    """`get` then adds a last axis of I and Q."""
    rate: Rate | None = None
    is_axis: bool = False
    """It holds times or sample numbers."""
    is_numpy: bool = False
    """NumPy saved it, so by convention two columns are I and Q, and rows are beams."""
    has_blanks: bool = False
    """NaN at its ends stands for empty cells."""
    is_cut: bool = False
    """The file ends before it should."""
    unit: str = ""
    """As the file states it."""

    def replace(self, **changes: Any) -> "Channel":
        """With other values in these fields."""
        return dataclasses.replace(self, **changes)

    def take(self, axis: int, place: int) -> "Channel":
        """The row or column at `place` along `axis`, without that axis."""

        def get(index: Index) -> NDArray[Any]:
            return self.get((*index[:axis], slice(place, place + 1), *index[axis:])).squeeze(axis)

        return self.replace(shape=self.shape[:axis] + self.shape[axis + 1 :], get=get)

    def skip_first(self, axis: int) -> "Channel":
        """Without its first row or column along `axis`."""

        def get(index: Index) -> NDArray[Any]:
            moved = slice(index[axis].start + 1, index[axis].stop + 1)
            return self.get((*index[:axis], moved, *index[axis + 1 :]))

        shape = tuple(size - (each == axis) for each, size in enumerate(self.shape))
        return self.replace(shape=shape, get=get)

    def transposed(self) -> "Channel":
        """With its axes reversed. I and Q stay last."""
        axes = [*reversed(range(len(self.shape))), *([len(self.shape)] if self.is_iq else [])]
        shape = self.shape[::-1]
        return self.replace(shape=shape, get=lambda at: self.get(at[::-1]).transpose(axes))

    def squeezed(self) -> "Channel":
        """Without its axes of length 1. One axis always stays."""
        if len(self.shape) < 2 or 1 not in self.shape:
            return self
        return self.take(self.shape.index(1), 0).squeezed()

    def scaled(self, gain: float, offset: float = 0.0) -> "Channel":
        """As floats, times `gain` and plus `offset`."""
        return self.replace(get=lambda at: self.get(at) * np.float32(gain) + np.float32(offset))

    def in_volts(self) -> "Channel":
        """Scaled by the unit that the file states for it, or else by one that ends its name."""
        size = unit_in(f" {self.unit}", VOLTS) or unit_in(self.name, VOLTS)
        return self.scaled(size) if size and size != 1 else self

    def as_pairs(self) -> "Channel":
        """With its last axis taken as I and Q."""
        return self.replace(
            shape=self.shape[:-1], get=lambda at: self.get((*at, slice(0, 2))), is_iq=True
        )

    def with_quadrature(self, other: "Channel") -> "Channel":
        """As the I of a complex channel whose Q is `other`."""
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
        """Read up to `count` values from the start of a channel with one axis."""
        return self.get((slice(0, min(count, self.shape[0])),))

    @property
    def summary(self) -> str:
        """Its name, shape and kind, for a message: 'CH1' (4 x 800 real)."""
        kind = "time" if self.is_axis else "complex" if self.is_iq else "real"
        name = f"'{self.name[:60]}' " if self.name else ""
        return f"{name}({' x '.join(map(str, self.shape))} {kind})"


def to_channels(name: str, shape: tuple[int, ...], dtype: np.dtype[Any], get: Get) -> list[Channel]:
    """The channels in a file's array, of which `get` reads parts.

    An array of numbers is one channel, and an array of records has one for each field. Any other
    has none.
    """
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


def to_native(samples: NDArray[Any]) -> NDArray[Any]:
    """Samples as int16 or float32. Unsigned ones are offset binary, so their middle is zero."""
    kind, size = samples.dtype.kind, samples.dtype.itemsize
    # The codes of a narrower converter stay far below the middle, where floats would round them.
    if kind == "u" and (size <= 2 or int(samples.max(initial=0)) >> 8 * size - 2):
        samples = (samples ^ np.array(1 << 8 * size - 1, f"u{size}")).view(f"i{size}")
    native = np.int16 if kind != "f" and size <= 2 else np.float32
    if samples.dtype == native and samples.flags.aligned and samples.flags.c_contiguous:
        return samples
    with np.errstate(over="ignore", invalid="ignore"):
        return np.array(samples, native, order="C")


def check_loadable(size: int) -> None:
    """Refuse to load so many bytes at once if they are past the limit."""
    if size > MAX_LOADED_BYTES:
        raise InputError(
            f"unpacks to {size >> 20} MiB, and the limit is {MAX_LOADED_BYTES >> 20} MiB; "
            "save it as .npy, HDF5 or a version 7.3 .mat, which have no limit"
        )


def list_channels(channels: list[Channel], most: int = 12) -> str:
    """The first `most` channels and their indices, for a message."""
    unnamed = {channel.replace(name="").summary for channel in channels}
    if len(channels) > len(unnamed) == 1 and all(c.name == str(n) for n, c in enumerate(channels)):
        return f"{len(channels)} channels, 0 to {len(channels) - 1}, each {unnamed.pop()}"
    listed = [f"{place}: {channel.summary}" for place, channel in enumerate(channels[:most])]
    more = f" and {len(channels) - most} more" if len(channels) > most else ""
    return ", ".join(listed) + more if listed else "no arrays of samples"
