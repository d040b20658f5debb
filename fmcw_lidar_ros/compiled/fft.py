"""Power spectra inside a kernel, where no FFT library can be called.

The 16 lanes of a vector hold 16 transforms, so the butterflies need no shuffles. A complex vector
is stored as its real parts, then its imaginary parts.
"""

import math
from typing import Any

import numpy as np

from fmcw_lidar_ros.compiled.jit import inline, stage
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Row,
    Singles,
    Vector,
    aligned,
    highest,
    larger,
    load,
    load_quads,
    singles,
    splat,
    store,
    to_counts,
)
from fmcw_lidar_ros.compiled.vector_math import TILE, derotate, transposed_quads, wrapped_cos_sin

PAIR = 2 * LANES
REPEATED = 2 * LANES  # Bins that follow a short spectrum again, so that no read has to wrap.

_SIN_THIRD = math.sin(2 * math.pi / 3)
# A transform that is fuller loses more of a peak between its bins: 3% more of the weakest echoes.
_FULLEST = 5 / 6

# `data` takes the signal, which is transformed in place. The others are tables and scratch memory.
_ROWS = "data", "twiddles", "places", "across", "tile", "columns", "powers"
TRANSFORM = np.dtype([("bins", "i8"), *((name, "i8") for name in _ROWS)])
Transform = Any


def bins_for(length: int) -> int:
    """For `add_spectrum`: a power of two, or three quarters of one if that leaves room."""
    bins = max(TILE, 1 << (length - 1).bit_length())
    fewer = 3 * bins // 4
    return fewer if length <= _FULLEST * fewer and not fewer % TILE else bins


def transform_rows(bins: int, at_once: int) -> dict[str, Singles]:
    """`at_once` is 1 for `add_spectrum`, or 16 for `short_spectra` of a power of two of bins."""
    count = bins * at_once // LANES
    part, index = count & -count, np.arange(count)
    bits = part.bit_length() - 1
    reverse = sum((index >> bit & 1) << (bits - 1 - bit) for bit in range(bits))
    places = index // part + count // part * reverse
    twiddles = np.exp(2j * np.pi * index / count).view(np.float64)
    across = np.exp(2j * np.pi * np.outer(places, np.arange(LANES)) / bins)
    return {
        "data": aligned(count * PAIR + PAIR),
        "twiddles": aligned(2 * count, twiddles),
        "places": aligned(count, places),
        "across": aligned(count * PAIR, np.stack([across.real, across.imag], axis=1)),
        "tile": aligned(2 * TILE),
        "powers": aligned(count * LANES),
        "columns": aligned(count * PAIR),
    }


@stage
def to_lanes(source: Row, windows: int, length: int, target: Row) -> None:
    """Lay out windows of some length for `short_spectra`: in groups of 16, one in each lane."""
    for first in range(0, windows * length, LANES * length):
        for at in range(0, length, LANES):
            _transpose(source, first + at, length, target, first + at * LANES, LANES)


@stage
def short_spectra(
    transform: Transform,
    signal: Row,
    carrier: Row,
    imag: int,
    decimation: int,
    scale: float,
    spectra: Row,
) -> None:
    """Of 16 windows, less a carrier's phase, as counts. Each is followed by `REPEATED` bins.

    Both are laid out by `to_lanes`, with their imaginary parts `imag` further on. A window is
    summed over `decimation` samples, and padded to twice its length.
    """
    bins, data, powers = transform.bins, transform.data, transform.powers
    quarter, width = bins >> 2, (bins + REPEATED) >> 1
    if decimation == 1:  # Compiled apart, so that the usual case has no inner loop.
        _first_butterflies(transform, signal, carrier, imag, 1)
    else:
        _first_butterflies(transform, signal, carrier, imag, decimation)
    size = _butterflies(data, bins, transform.twiddles, 4)
    places, gain, apart = singles(transform.places), splat(scale), quarter * LANES >> 1
    for row in range(0, bins >> 1, 4):  # The even bins. The odd ones are half the rows further on.
        even, odd = _powers(data, row, size, gain), _powers(data, row + (bins >> 1), size, gain)
        at = int(places[row]) * LANES >> 1
        store(powers, at, to_counts(even[0], odd[0]))
        store(powers, at + 2 * apart, to_counts(even[1], odd[1]))
        store(powers, at + apart, to_counts(even[2], odd[2]))
        store(powers, at + 3 * apart, to_counts(even[3], odd[3]))
    for at in range(0, bins >> 1, LANES):
        _transpose(powers, at * LANES, LANES, spectra, at, width)
    for first in range(0, LANES * width, width):
        store(spectra, first + (bins >> 1), load(spectra, first))


@stage
def add_spectrum(transform: Transform, length: int, scale: float, power: Row, first: bool) -> float:
    """Add `scale` times the power of each bin, then half way to the next. Return the highest.

    The signal has `length` samples in the middle of `transform.data`.
    Two neighbouring bins then give the one between them, nearly as well as padding would.
    """
    bins, data, tile, columns = transform.bins, transform.data, transform.tile, transform.columns
    rows, imag, spectrum = bins >> 4, bins + LANES, transform.data
    # Each lane is every 16th sample. A transform across the lanes then joins them.
    parts = 1 if rows % 3 else 3
    if parts == 3:
        _split_in_three(data, rows, transform.twiddles)
    size, quarter = _butterflies(data, rows, transform.twiddles, parts), rows >> 2
    for row in range(0, rows, 4):
        a, b, c, d, e, f, g, h = _last_sums(data, row, size)
        at, across = int(singles(transform.places)[row]), transform.across
        _store_pair(columns, at, *_twiddled(a, b, across, row))
        _store_pair(columns, at + 2 * quarter, *_twiddled(c, d, across, row + 1))
        _store_pair(columns, at + quarter, *_twiddled(e, f, across, row + 2))
        _store_pair(columns, at + 3 * quarter, *_twiddled(g, h, across, row + 3))
    for at in range(0, rows, LANES):
        _transpose(columns, at * PAIR, PAIR, tile, 0, PAIR)
        _transpose(columns, at * PAIR + LANES, PAIR, tile, LANES, PAIR)
        _last_butterflies(tile, transform.twiddles, rows, spectrum, at, imag)
    store(spectrum, bins, load(spectrum, 0))
    store(spectrum, imag + bins, load(spectrum, imag))
    shared = wrapped_cos_sin(splat(length / (2 * bins)))[1] * (bins / (math.pi * length))
    # The noise of two neighbours has that in common.
    whole, half, top = splat(scale), 0.5 * scale / (1.0 + shared), splat(0.0)
    for at in range(0, bins, LANES):
        x, y = load(spectrum, at), load(spectrum, imag + at)
        u, v = load(spectrum, at + 1) - x, load(spectrum, imag + at + 1) - y
        on, between = (x * x + y * y) * whole, (u * u + v * v) * half
        if not first:
            on, between = on + load(power, at), between + load(power, bins + at)
        store(power, at, on)
        store(power, bins + at, between)
        top = larger(larger(on, between), top)
    return np.float64(highest(top))


@inline
def _powers(data: Row, row: int, size: int, gain: Vector) -> tuple[Vector, ...]:
    """Of the last pass on four rows, with half a count for rounding."""
    a, b, c, d, e, f, g, h = _last_sums(data, row, size)
    return (
        (a * a + b * b) * gain + 0.5,
        (c * c + d * d) * gain + 0.5,
        (e * e + f * f) * gain + 0.5,
        (g * g + h * h) * gain + 0.5,
    )


@inline
def _first_butterflies(
    transform: Transform, signal: Row, carrier: Row, imag: int, decimation: int
) -> None:
    """Half of their rows are the padding, which is zero."""
    data, twiddles, quarter = transform.data, transform.twiddles, transform.bins >> 2
    for row in range(quarter):
        a, b = _mixed(signal, carrier, row, imag, decimation)
        c, d = _mixed(signal, carrier, row + quarter, imag, decimation)
        sums = a + c, b + d, a - c, b - d, a + d, b - c, a - d, b + c
        _store_twiddled(data, row, quarter, twiddles, 2 * row, sums)


@inline
def _mixed(signal: Row, carrier: Row, row: int, imag: int, count: int) -> tuple[Vector, Vector]:
    at = row * count * LANES
    a, b = derotate(
        load(signal, at), load(signal, imag + at), load(carrier, at), load(carrier, imag + at)
    )
    for _ in range(count - 1):
        at += LANES
        x, y = derotate(
            load(signal, at), load(signal, imag + at), load(carrier, at), load(carrier, imag + at)
        )
        a, b = a + x, b + y
    return a, b


@stage
def _split_in_three(data: Row, rows: int, twiddles: Row) -> None:
    """The first pass of a transform whose length is three times a power of two."""
    size, table = rows // 3, singles(twiddles)
    for row in range(size):
        (x, y), (a, b) = _load_pair(data, row), _load_pair(data, row + size)
        c, d = _load_pair(data, row + 2 * size)
        _store_pair(data, row, x + a + c, y + b + d)
        x, y = x - (a + c) * 0.5, y - (b + d) * 0.5
        u, v = (a - c) * _SIN_THIRD, (b - d) * _SIN_THIRD
        a, b = derotate(x + v, y - u, table[2 * row], table[2 * row + 1])
        c, d = derotate(x - v, y + u, table[4 * row], table[4 * row + 1])
        _store_pair(data, row + size, a, b)
        _store_pair(data, row + 2 * size, c, d)


@stage
def _butterflies(data: Row, rows: int, twiddles: Row, parts: int) -> int:
    """Transform each lane in place, in so many parts, but for the last pass. Return its size."""
    size, stride = rows // parts, 2 * parts
    while size > 4:
        quarter = size >> 2
        for start in range(0, rows, size):
            for row in range(start, start + quarter):
                _butterfly(data, row, quarter, twiddles, (row - start) * stride)
        size, stride = quarter, 4 * stride
    return size


@inline
def _last_sums(data: Row, row: int, size: int) -> tuple[Vector, ...]:
    """The last pass, of 2 or 4, on four rows. The rows' bins are then in bit-reversed order."""
    if size == 4:
        return _sums(data, row, 1)
    (a, b), (c, d) = _load_pair(data, row), _load_pair(data, row + 1)
    (e, f), (g, h) = _load_pair(data, row + 2), _load_pair(data, row + 3)
    return a + c, b + d, a - c, b - d, e + g, f + h, e - g, f - h


@inline
def _last_butterflies(
    tile: Row, twiddles: Row, rows: int, spectrum: Row, to: int, imag: int
) -> None:
    """Transform the 16 rows of a tile into bins that lie `rows` apart."""
    for row in range(4):
        _butterfly(tile, row, 4, twiddles, row * (rows >> 3))
    for group in range(4):
        a, b, c, d, e, f, g, h = _sums(tile, 4 * group, 1)
        at = to + (group >> 1 | group << 1 & 2) * rows
        store(spectrum, at, a)
        store(spectrum, imag + at, b)
        store(spectrum, at + 8 * rows, c)
        store(spectrum, imag + at + 8 * rows, d)
        store(spectrum, at + 4 * rows, e)
        store(spectrum, imag + at + 4 * rows, f)
        store(spectrum, at + 12 * rows, g)
        store(spectrum, imag + at + 12 * rows, h)


@inline
def _sums(data: Row, row: int, apart: int) -> tuple[Vector, ...]:
    """Bins 0, 2, 1 and 3 of four rows."""
    (a, b), (e, f) = _load_pair(data, row), _load_pair(data, row + 2 * apart)
    a, b, e, f = a + e, b + f, a - e, b - f
    (c, d), (g, h) = _load_pair(data, row + apart), _load_pair(data, row + 3 * apart)
    c, d, g, h = c + g, d + h, c - g, d - h
    return a + c, b + d, a - c, b - d, e + h, f - g, e - h, f + g


@inline
def _butterfly(data: Row, row: int, apart: int, twiddles: Row, at: int) -> None:
    _store_twiddled(data, row, apart, twiddles, at, _sums(data, row, apart))


@inline
def _store_twiddled(
    data: Row, row: int, apart: int, twiddles: Row, at: int, sums: tuple[Vector, ...]
) -> None:
    a, b, c, d, e, f, g, h = sums
    _store_pair(data, row, a, b)
    if at:
        table = singles(twiddles)
        c, d = derotate(c, d, table[2 * at], table[2 * at + 1])
        e, f = derotate(e, f, table[at], table[at + 1])
        g, h = derotate(g, h, table[3 * at], table[3 * at + 1])
    _store_pair(data, row + apart, c, d)
    _store_pair(data, row + 2 * apart, e, f)
    _store_pair(data, row + 3 * apart, g, h)


@stage
def _transpose(source: Row, start: int, stride: int, target: Row, to: int, step: int) -> None:
    """Of 16 vectors that lie `stride` apart, to places `step` apart."""
    apart = 4 * stride
    for column in range(0, LANES, 4):
        at = start + column
        a, b = load_quads(source, at, apart), load_quads(source, at + stride, apart)
        c, d = (
            load_quads(source, at + 2 * stride, apart),
            load_quads(source, at + 3 * stride, apart),
        )
        a, b, c, d = transposed_quads(a, b, c, d)
        store(target, to + column * step, a)
        store(target, to + (column + 1) * step, b)
        store(target, to + (column + 2) * step, c)
        store(target, to + (column + 3) * step, d)


@inline
def _twiddled(x: Vector, y: Vector, table: Row, row: int) -> tuple[Vector, Vector]:
    cos, sin = _load_pair(table, row)
    return derotate(x, y, cos, sin)


@inline
def _load_pair(data: Row, row: int) -> tuple[Vector, Vector]:
    return load(data, row * PAIR), load(data, row * PAIR + LANES)


@inline
def _store_pair(data: Row, row: int, real: Vector, imag: Vector) -> None:
    store(data, row * PAIR, real)
    store(data, row * PAIR + LANES, imag)
