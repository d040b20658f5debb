"""A named array of a file, read a part at a time."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.units import VOLTS, unit_in

# For formats that must be unpacked whole.
MAX_LOADED_BYTES = 1 << 30
MAX_CHANNELS = 100_000

IQ_NAMES = (("i", "q"), ("real", "imag"), ("re", "im"), ("r", "i"))

Index = tuple[slice, ...]
Get = Callable[[Index], NDArray[Any]]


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
    get: Get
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
    unit: str = ""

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

    def scaled(self, gain: float, offset: float = 0.0) -> "Channel":
        return self.replace(get=lambda at: self.get(at) * np.float32(gain) + np.float32(offset))

    def in_volts(self) -> "Channel":
        """From the unit that the file states for it, or else from one that ends its name."""
        size = unit_in(f" {self.unit}", VOLTS) or unit_in(self.name, VOLTS)
        return self.scaled(size) if size and size != 1 else self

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


def to_channels(name: str, shape: tuple[int, ...], dtype: np.dtype[Any], get: Get) -> list[Channel]:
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


@contextlib.contextmanager
def library_errors(kind: str) -> Iterator[None]:
    """What a format's library raises for a damaged file, as an error that users can read."""
    try:
        yield
    except InputError:
        raise
    except ImportError as error:
        library = (error.name or "").partition(".")[0]
        raise InputError(f"reading {kind} needs a library: pip install {library}") from None
    except Exception as error:  # These libraries raise anything from KeyError to bare Exception.
        cause = str(error).partition("\n")[0][:200].rstrip(":") or type(error).__name__
        raise InputError(f"is cut short, damaged or not {kind}: {cause}") from None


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
