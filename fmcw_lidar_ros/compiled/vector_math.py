"""Trigonometry, logarithms, block sums and maxima on vectors. Angles are in cycles."""

import math
from typing import Any

import numpy as np
from numba.extending import overload

from fmcw_lidar_ros.compiled.jit import inline, routine
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Complex,
    Singles,
    Vector,
    absolute,
    choose,
    complex_of,
    highest,
    lane,
    lane_index,
    larger,
    load,
    pair_sums,
    smaller,
    splat,
    split_exponent,
    store,
    totals,
    with_sign,
)

# Adding this to a float32 pushes its fraction out of the mantissa.
_ROUNDER = 1.5 * 2**23
_INLINED: Any = {"forceinline": True, "_nrt": False}
_ROOT_TWO, _LOG_TWO = math.sqrt(2), math.log(2)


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


def log(x: float) -> float:
    """The same for one number. In a kernel, the C library's would cost the caller its registers."""
    return math.log(x)


@overload(log, strict=False, jit_options=_INLINED)
def _log(x: Any) -> Any:
    return lambda x: np.float64(lane(logarithm(splat(x)), 0))


@inline
def phasor(cycles: Vector) -> Complex:
    cos, sin = cos_sin(cycles)
    return complex_of(cos, sin)


@routine
def sum_blocks(values: Singles, blocks: int, length: int, sums: Singles, at: int) -> None:
    """Write the sums of `blocks` runs of `length` values from `sums[at]` on, in whole vectors.

    `length` is a power of two, from 2 on. `values` is overwritten, and must hold whole vectors of
    blocks.
    """
    if length < LANES:
        while length > 1:
            length //= 2
            for k in range(0, blocks * length, LANES):
                store(values, k, pair_sums(load(values, 2 * k), load(values, 2 * k + LANES)))
        for k in range(0, blocks, LANES):
            store(sums, at + k, load(values, k))
        return
    for block in range(blocks if length > LANES else 0):
        first = block * length
        summed = load(values, first) + load(values, first + LANES)
        for k in range(first + 2 * LANES, first + length, 2 * LANES):
            summed += load(values, k) + load(values, k + LANES)
        store(values, block * LANES, summed)
    for k in range(0, blocks, LANES):
        store(sums, at + k, totals(values, k * LANES))


@inline
def find_highest(values: Singles, start: int, count: int) -> tuple[float, int]:
    """The highest of whole vectors of values that are not negative, and its place after `start`."""
    top = place = splat(0.0)
    for k in range(0, count, LANES):
        value = load(values, start + k)
        place, top = choose(value > top, k, place), larger(value, top)
    height = highest(top)
    return np.float64(height), int(highest(choose(top < height, 0.0, place + lane_index())))


@inline
def vertex(before: float, peak: float, after: float) -> float:
    """Where the parabola through three values in a row is highest, from -1/2 to 1/2."""
    return min(max(0.5 * (after - before) / max(2 * peak - before - after, 1e-30), -0.5), 0.5)


@routine
def find_peak(spectrum: Singles, start: int, bins: int) -> tuple[float, int, float]:
    """The top of a power spectrum of 2^n bins, its bin, and how far from that the peak lies."""
    top, place = find_highest(spectrum, start, bins)
    before, after = (
        spectrum[start + (place - 1 & bins - 1)],
        spectrum[start + (place + 1 & bins - 1)],
    )
    return top, place, vertex(math.sqrt(before), math.sqrt(top), math.sqrt(after))
