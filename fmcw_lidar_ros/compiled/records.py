"""Typed state for kernels. A NumPy record is passed by reference, and its fields are named."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.simd import LANES, Singles

_KINDS: dict[Any, Any] = {int: "i8", float: "f8", bool: "?", Singles: ("f4", LANES)}


def records(kind: Any, count: int) -> NDArray[Any]:
    """Zeros with the fields of a dataclass. A field of `Singles` holds one vector."""
    fields = [(field.name, _KINDS[field.type]) for field in dataclasses.fields(kind)]
    return np.zeros(count, np.dtype(fields, align=True))


def as_records(instance: Any) -> NDArray[Any]:
    """A dataclass as an array of one record."""
    array = records(type(instance), 1)
    array[0] = tuple(vars(instance).values())
    return array
