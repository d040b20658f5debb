"""Named arrays in a form that can be compared and hashed, as a description's parts must be."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class PackedArray(NamedTuple):
    """One array as bytes."""

    name: str
    number_type: str
    """As NumPy names it."""
    shape: tuple[int, ...]
    data: bytes
    """Little-endian, row by row."""


Packed = tuple[PackedArray, ...]


def pack(arrays: Mapping[str, NDArray[Any]]) -> Packed:
    """A hashable copy of `arrays`."""
    return tuple(
        PackedArray(name, a.dtype.name, a.shape, a.astype(a.dtype.newbyteorder("<")).tobytes())
        for name, a in arrays.items()
    )


def unpack(packed: Packed) -> dict[str, NDArray[Any]]:
    """The arrays that `pack` was given, by name."""
    return {
        name: np.frombuffer(data, np.dtype(kind).newbyteorder("<")).astype(kind).reshape(shape)
        for name, kind, shape, data in packed
    }
