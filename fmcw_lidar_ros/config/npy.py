"""The header of a .npy file, read without touching its data."""

import tokenize
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from fmcw_lidar_ros.inputs.errors import InputError


def read_npy_header(file: IO[bytes]) -> tuple[np.dtype[Any], tuple[int, ...], bool]:
    """The type, shape and Fortran order of the array, whose data follows in `file`."""
    try:
        is_first = npy.read_magic(file) == (1, 0)
        read = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
        shape, fortran_order, dtype = read(file)
    except (ValueError, TypeError, SyntaxError, MemoryError, tokenize.TokenError) as error:
        raise InputError(f"not a .npy file: {error}") from None
    if min(shape, default=0) < 0:
        raise InputError(f"not a .npy file: its shape is {shape}")
    return dtype, shape, fortran_order
