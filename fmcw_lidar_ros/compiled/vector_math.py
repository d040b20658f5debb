"""Trigonometry, block sums and maxima on vectors. Angles are in cycles."""

import math

import numpy as np

from fmcw_lidar_ros.compiled.jit import inline, stage
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Row,
    Vector,
    absolute,
    even_quads,
    evens,
    highest,
    join_high,
    join_low,
    lane_index,
    larger,
    load,
    load_quads,
    odd_quads,
    odds,
    singles,
    smaller,
    splat,
    split_exponent,
    store,
    with_sign,
    zip_high,
    zip_low,
)

# Adding this to a float32 pushes its fraction out of the mantissa.
_ROUNDER = 1.5 * 2**23
_ROOT_TWO, _LOG_TWO = math.sqrt(2), math.log(2)
TILE = LANES * LANES


@inline
def wrap(cycles: Vector) -> Vector:
    """Into -1/2 to 1/2."""
    return cycles - ((cycles + _ROUNDER) - _ROUNDER)


@inline
def cos_sin(cycles: Vector) -> tuple[Vector, Vector]:
    return wrapped_cos_sin(wrap(cycles))


@inline
def wrapped_cos_sin(x: Vector) -> tuple[Vector, Vector]:
    """For -1/2 to 1/2, good to 3e-6: its harmonics must not show beside a simulated reflection.

    Minimax polynomials give sqrt(2) times the sine and cosine of half the angle.
    """
    s = x * x
    sin = x * (4.4428608 + s * (-7.3072674 + s * (3.5935648 + s * -0.78181815)))
    cos = 1.4142134 + s * (-6.9788441 + s * (5.7393558 + s * (-1.8829852 + s * 0.30965348)))
    return 1.0 - sin * sin, sin * cos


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
def logarithm(x: Vector) -> Vector:
    """The natural one, of positive numbers, by the series of artanh. Good to 1e-6."""
    mantissa, twos = split_exponent(x * _ROOT_TWO)
    z = (mantissa - _ROOT_TWO) / (mantissa + _ROOT_TWO)
    s = z * z
    return z * (2.0 + s * (2 / 3 + s * (2 / 5 + s * (2 / 7)))) + twos * _LOG_TWO


@inline
def pair_sums(first: Vector, second: Vector) -> Vector:
    """The sums of neighbouring lanes of two vectors in a row."""
    return evens(first, second) + odds(first, second)


@inline
def derotate(x: Vector, y: Vector, cos: Vector, sin: Vector) -> tuple[Vector, Vector]:
    """The complex number x + iy, less the phase of cos + i sin."""
    return x * cos + y * sin, y * cos - x * sin


@inline
def transposed_quads(a: Vector, b: Vector, c: Vector, d: Vector) -> tuple[Vector, ...]:
    """Transpose each square of four lanes by four vectors."""
    e, f, g, h = zip_low(a, b), zip_high(a, b), zip_low(c, d), zip_high(c, d)
    return join_low(e, g), join_high(e, g), join_low(f, h), join_high(f, h)


@stage
def sum_blocks(values: Row, sums: Row, count: int, block: int) -> None:
    """Sum `count` values over blocks that are a power of two long, and write zeros after.

    Zeros must follow the values, up to a multiple of `TILE`.
    """
    for attempt in range(16):
        source = sums if attempt else values
        bits = 4 if block >= 16 and not attempt else 2 if block >= 4 else block - 1
        each = 1 << bits
        count, block = (count + each - 1) >> bits, block >> bits
        for at in range(0, count, LANES):
            if each == 16:
                a, b = _quarters(source, 16 * at), _quarters(source, 16 * at + 4 * LANES)
                early = even_quads(a, b) + odd_quads(a, b)
                late = splat(0.0)
                if count - at > LANES // 2:
                    a = _quarters(source, 16 * at + 8 * LANES)
                    b = _quarters(source, 16 * at + 12 * LANES)
                    late = even_quads(a, b) + odd_quads(a, b)
                store(sums, at, even_quads(early, late) + odd_quads(early, late))
            elif each == 4:
                a, b = load_quads(source, 4 * at, 16), load_quads(source, 4 * at + 4, 16)
                c, d = load_quads(source, 4 * at + 8, 16), load_quads(source, 4 * at + 12, 16)
                store(sums, at, _quad_totals(a, b, c, d))
            elif each == 2:
                store(sums, at, pair_sums(load(source, 2 * at), load(source, 2 * at + LANES)))
            else:
                store(sums, at, load(source, at))
        clear_after(sums, count)
        if block == 1:
            return


@inline
def _quarters(values: Row, at: int) -> Vector:
    """Of four blocks of 16 in a row, the sums of their first quarters, their second, and so on."""
    a, b = load(values, at), load(values, at + LANES)
    return _quad_totals(a, b, load(values, at + 2 * LANES), load(values, at + 3 * LANES))


@inline
def _quad_totals(a: Vector, b: Vector, c: Vector, d: Vector) -> Vector:
    first, second = zip_low(a, b) + zip_high(a, b), zip_low(c, d) + zip_high(c, d)
    return join_low(first, second) + join_high(first, second)


@stage
def find_highest(values: Row, count: int) -> tuple[float, float]:
    """The highest of some values and its index. None is negative, and four vectors of 0 follow."""
    top = where = splat(0.0)
    for at in range(0, count, 4 * LANES):
        early = larger(load(values, at), load(values, at + LANES))
        value = larger(early, larger(load(values, at + 2 * LANES), load(values, at + 3 * LANES)))
        where = larger(where, (value > top) * at)
        top = larger(value, top)
    height = highest(top)
    place = int(highest((where + lane_index()) * (1 - (top < height))))
    for _ in range(3):
        place += LANES * (singles(values)[place] < height)
    return np.float64(height), np.float64(place)


@inline
def clear_after(values: Row, count: int) -> None:
    """Write four vectors of zeros after the vectors that hold `count` values."""
    end = (count + LANES - 1) & -LANES
    for at in range(end, end + 4 * LANES, LANES):
        store(values, at, 0.0)
