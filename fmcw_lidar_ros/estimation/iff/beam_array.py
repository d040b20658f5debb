"""Hand a caller's beams to a kernel as they are, whatever their type and stride."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.jit import inline
from fmcw_lidar_ros.compiled.simd import LANES, Row, Singles, load, load_pairs, prefetch, store

# Cache lines that a CPU fetches at once. After a few such parts, it reads ahead by itself.
_PART = 18
_NO_SAMPLES: list[Any] = [np.frombuffer(b"", kind) for kind in (np.int16, np.float32, np.float64)]


class BeamArray(NamedTuple):
    """The first beam's values, and how many lie from one beam to the next.

    Two of the arrays are empty, so one kernel takes all types.
    """

    integers: NDArray[np.int16]
    singles: Singles
    doubles: NDArray[np.float64]
    stride: int


def beam_array(beams: NDArray[Any]) -> BeamArray:
    """Point to the first beam, with a stride to the others, so that table rows need no copy."""
    size = beams.itemsize
    packed = beams.strides[1:] == (2 * size, size)[3 - beams.ndim :]
    if not packed or beams.strides[0] <= 0 or not beams.flags.aligned:
        beams = np.array(beams, order="C")
    first = beams[:1].reshape(-1)
    first.setflags(write=False)
    kinds = _NO_SAMPLES.copy()
    kinds[size // 4] = first
    return BeamArray._make((*kinds, beams.strides[0] // size))


@inline
def prefetch_part(source: BeamArray, index: int, part: int) -> None:
    """Ask for a part of a beam's start. The CPU would wait if it were asked for all at once."""
    for line in range(part * _PART, (part + 1) * _PART):
        if len(source.integers):
            prefetch(source.integers, index * source.stride + 2 * LANES * line)
        elif len(source.singles):
            prefetch(source.singles, index * source.stride + LANES * line)


@inline
def unpack_pairs(source: BeamArray, index: int, count: int, real: Row, imag: Row) -> None:
    """Split one beam's interleaved I and Q."""
    for at in range(0, count, LANES):
        inside = min(at, count - LANES)  # The last vector overlaps rather than overruns.
        pair = index * source.stride + 2 * inside
        if len(source.integers):
            x, y = load_pairs(source.integers, pair)
        elif len(source.singles):
            x, y = load_pairs(source.singles, pair)
        else:
            x, y = load_pairs(source.doubles, pair)
        store(real, inside, x)
        store(imag, inside, y)


@inline
def unpack_real(source: BeamArray, index: int, count: int, real: Row) -> None:
    for at in range(0, count, LANES):
        inside = min(at, count - LANES)
        place = index * source.stride + inside
        if len(source.integers):
            store(real, inside, load(source.integers, place))
        elif len(source.singles):
            store(real, inside, load(source.singles, place))
        else:
            store(real, inside, load(source.doubles, place))
