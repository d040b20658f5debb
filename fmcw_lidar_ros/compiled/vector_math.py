"""Trigonometry, block sums and maxima on vectors. Angles are in cycles."""

import numpy as np

from fmcw_lidar_ros.compiled.jit import inline
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Singles,
    Vector,
    absolute,
    evens,
    highest,
    lane_index,
    larger,
    load,
    odds,
    smaller,
    splat,
    store,
    with_sign,
)

# Adding this to a float32 pushes its fraction out of the mantissa.
_ROUNDER = 1.5 * 2**23


@inline
def wrap(cycles: Vector) -> Vector:
    """Into -1/2 to 1/2."""
    return cycles - ((cycles + _ROUNDER) - _ROUNDER)


@inline
def cos_sin(cycles: Vector) -> tuple[Vector, Vector]:
    return wrapped_cos_sin(wrap(cycles))


@inline
def wrapped_cos_sin(x: Vector) -> tuple[Vector, Vector]:
    """Minimax polynomials for -1/2 to 1/2, good to 5e-5."""
    s = x * x
    cos = 0.99995979 + s * (-19.73104 + s * (64.673399 + s * (-82.403362 + s * 45.646203)))
    sin = x * (6.2830558 + s * (-41.331216 + s * (81.366839 + s * (-74.478113 + s * 32.781564))))
    return cos, sin


@inline
def angle(real: Vector, imag: Vector) -> Vector:
    """The argument of a complex number, good to 3e-6 cycles; 0 for 0."""
    across, up = absolute(real), absolute(imag)
    x = smaller(across, up) / larger(larger(across, up), 1e-30)
    s = x * x
    octant = x * (
        0.15913368 + s * (-0.052569745 + s * (0.028673658 + s * (-0.01355364 + s * 0.0033178715)))
    )
    quadrant = 0.125 - with_sign(0.125 - octant, across - up)
    return with_sign(0.25 - with_sign(0.25 - quadrant, real), imag)


@inline
def pair_sums(first: Vector, second: Vector) -> Vector:
    """The sums of neighbouring lanes of two vectors in a row."""
    return evens(first, second) + odds(first, second)


@inline
def sum_blocks(values: Singles, count: int, block: int) -> None:
    """Replace `count` values by their sums over blocks, a power of two long, and zeros after.

    Four vectors of zeros must follow the values.
    """
    while block > 1:
        if block > 2:
            count, block = (count + 3) >> 2, block >> 2
            for at in range(0, count, LANES):
                low = pair_sums(load(values, 4 * at), load(values, 4 * at + LANES))
                high = pair_sums(load(values, 4 * at + 2 * LANES), load(values, 4 * at + 3 * LANES))
                store(values, at, pair_sums(low, high))
        else:
            count, block = (count + 1) >> 1, 1
            for at in range(0, count, LANES):
                store(values, at, pair_sums(load(values, 2 * at), load(values, 2 * at + LANES)))
        clear_after(values, count)


@inline
def find_highest(values: Singles, count: int) -> tuple[float, float]:
    """The highest of some values that are not negative and that zeros follow, and its index."""
    top = where = splat(0.0)
    for at in range(0, count, LANES):
        value = load(values, at)
        where = larger(where, (value > top) * (lane_index() + at))
        top = larger(value, top)
    height = highest(top)
    return np.float64(height), np.float64(highest(where * (1 - (top < height))))


@inline
def clear_after(values: Singles, count: int) -> None:
    """Write four vectors of zeros after the vectors that hold `count` values."""
    end = (count + LANES - 1) & -LANES
    for at in range(end, end + 4 * LANES, LANES):
        store(values, at, 0.0)
