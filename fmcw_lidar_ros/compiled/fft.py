"""Power spectra inside a kernel, where no FFT library can be called.

The 16 lanes of a vector hold 16 transforms, so the butterflies need no shuffles.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.jit import inline, stage
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Singles,
    aligned,
    evens,
    lane_index,
    load,
    odds,
    store,
)
from fmcw_lidar_ros.compiled.vector_math import cos_sin

_TILE = LANES * LANES


class Transform(NamedTuple):
    """Tables and room for transforms of one size, a power of two."""

    twiddles: Singles
    """Cosines and sines in turn."""
    reversed: NDArray[np.int32]
    """Each index with its bits in reverse."""
    columns: Singles
    """Real parts, then imaginary."""
    tiles: Singles


def make_transform(bins: int, at_once: int) -> Transform:
    """`at_once` is 1 for `add_power_spectrum`, and LANES for `power_spectra`."""
    bits, index = bins.bit_length() - 1, np.arange(bins)
    turned = sum((index >> bit & 1) << (bits - 1 - bit) for bit in range(bits))
    twiddles = np.exp(-2j * np.pi * index / bins).view(np.float64)
    columns = aligned(2 * bins * at_once)
    return Transform(aligned(2 * bins, twiddles), np.int32(turned), columns, aligned(4 * _TILE))  # type: ignore[arg-type]


@stage
def power_spectra(transform: Transform, real: Singles, imag: Singles, spectra: Singles) -> None:
    """Of 16 windows in a row, each padded to twice its length.

    Each spectrum is stored twice over, so that any circular shift of it is contiguous.
    """
    bins, columns, tiles = len(transform.reversed), transform.columns, transform.tiles
    half, window = bins * LANES, bins // 2
    for at in range(0, window, LANES):
        _transpose(real[at:], window, columns[at * LANES :], LANES, tiles)
        _transpose(imag[at:], window, columns[half + at * LANES :], LANES, tiles)
    for at in range(half // 2, half, LANES):
        store(columns, at, 0.0)
        store(columns, half + at, 0.0)
    _butterflies(columns, columns[half:], bins, transform.twiddles)
    for at in range(0, bins, LANES):
        for row in range(LANES):
            place = transform.reversed[at + row] * LANES
            x, y = load(columns, place), load(columns, half + place)
            store(tiles, 2 * _TILE + row * LANES, x * x + y * y)
        _transpose(tiles[2 * _TILE :], LANES, spectra[at:], 2 * bins, tiles)
        for row in range(at, at + 2 * half, 2 * bins):
            store(spectra, row + bins, load(spectra, row))


@stage
def add_power_spectrum(transform: Transform, spectrum: Singles) -> None:
    """Of the one signal in `transform.columns`, which has at least 256 bins, and is lost."""
    bins, columns, tiles = len(transform.reversed), transform.columns, transform.tiles
    rows, real, imag = bins // LANES, tiles[2 * _TILE :], tiles[3 * _TILE :]
    # Each lane is every 16th sample. A transform across the lanes then joins them.
    _butterflies(columns, columns[bins:], rows, transform.twiddles)
    for at in range(0, rows, LANES):
        for row in range(LANES):
            place = transform.reversed[at + row]
            x, y = load(columns, place), load(columns, bins + place)
            cos, sin = cos_sin(lane_index() * ((at + row) / bins))
            store(real, row * LANES, x * cos + y * sin)
            store(imag, row * LANES, y * cos - x * sin)
        _transpose(real, LANES, real, LANES, tiles)
        _transpose(imag, LANES, imag, LANES, tiles)
        _butterflies(real, imag, LANES, transform.twiddles)
        for row in range(LANES):
            x, y, place = load(real, row * LANES), load(imag, row * LANES), transform.reversed[row]
            store(spectrum, place + at, load(spectrum, place + at) + x * x + y * y)


@stage
def _butterflies(real: Singles, imag: Singles, rows: int, twiddles: Singles) -> None:
    """Transform each lane of so many vectors in place. The results are in bit-reversed order."""
    half = rows // 2
    while half:
        stride = len(twiddles) // (2 * half)
        for start in range(0, rows, 2 * half):
            for row in range(half):
                low, high = (start + row) * LANES, (start + row + half) * LANES
                cos, sin = twiddles[np.uint64(row * stride)], twiddles[np.uint64(row * stride + 1)]
                a, b, c, d = load(real, low), load(imag, low), load(real, high), load(imag, high)
                store(real, low, a + c)
                store(imag, low, b + d)
                store(real, high, (a - c) * cos - (b - d) * sin)
                store(imag, high, (a - c) * sin + (b - d) * cos)
        half //= 2


@stage
def _transpose(source: Singles, stride: int, target: Singles, step: int, tiles: Singles) -> None:
    """Of 16 vectors, by four rounds of parting even and odd lanes."""
    _unzip(source, stride, tiles, LANES)
    _unzip(tiles, LANES, tiles[_TILE:], LANES)
    _unzip(tiles[_TILE:], LANES, tiles, LANES)
    _unzip(tiles, LANES, target, step)


@inline
def _unzip(source: Singles, stride: int, target: Singles, step: int) -> None:
    for row in range(LANES // 2):
        first, second = load(source, 2 * row * stride), load(source, (2 * row + 1) * stride)
        store(target, row * step, evens(first, second))
        store(target, (row + LANES // 2) * step, odds(first, second))
