"""Power spectra, by Stockham's FFT with an independent transform in each lane.

Short windows go side by side, 16 at a time. A long one of n points is 16 interleaved transforms of
n / 16 points, followed by transforms of 16 points across the lanes.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.jit import routine
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Planes,
    Singles,
    load,
    planes,
    store,
    times_i,
)
from fmcw_lidar_ros.compiled.tiles import (
    load_tile,
    powers,
    store_tile,
    times_tile,
    transformed,
    transposed,
)

LEAST_LONG = LANES * LANES
_ODD_POWERS = 0xAAAAAAAA  # Of two.


class Fft(NamedTuple):
    twiddles: NDArray[np.complex64]
    """One for each point of the transforms in the lanes."""
    twists: Planes
    """The twiddles between the two steps of a long transform."""


def make_fft(bins: int) -> Fft:
    """`bins` is a power of two, from 16 on."""
    points = bins // LANES if bins >= LEAST_LONG else bins
    twiddles = np.exp(-2j * np.pi * np.arange(points) / points).astype(np.complex64)
    steps = np.outer(np.arange(points), np.arange(LANES))
    return Fft(twiddles, planes(steps.size, np.exp(-2j * np.pi * steps / bins)))


def fft_room(bins: int) -> Planes:
    """The buffer for either kind of spectrum. The samples go at its start."""
    return planes(2 * (bins if bins >= LEAST_LONG else bins * LANES) + LANES)


@routine
def long_spectrum(fft: Fft, buffer: Planes, spectra: Singles, at: int) -> None:
    """Write the power spectrum of the buffer's first samples from `spectra[at]` on."""
    bins = len(fft.twiddles) * LANES
    result = _transform_lanes(fft.twiddles, buffer) if bins > LEAST_LONG else 0
    for first in range(0, bins, LEAST_LONG):
        tile = load_tile(buffer, result + first, LANES)
        if bins == LEAST_LONG:
            tile = transformed(tile)
        tile = transformed(transposed(times_tile(fft.twists, first, LANES, tile)))
        store_tile(spectra, at + first // LANES, bins // LANES, powers(tile))


@routine
def short_spectra(
    fft: Fft, samples: Planes, start: int, buffer: Planes, spectra: Singles, at: int, stride: int
) -> None:
    """The power spectra of 16 windows in a row, each padded to twice its length.

    They are written `stride` apart.
    """
    bins = len(fft.twiddles)
    window = bins // 2
    for k in range(0, window, LANES):
        store_tile(buffer, k * LANES, LANES, transposed(load_tile(samples, start + k, window)))
    for k in range(window * LANES, bins * LANES, LANES):
        store(buffer, k, 0.0)
    result = _transform_lanes(fft.twiddles, buffer)
    for k in range(0, bins, LANES):
        spectrum = powers(load_tile(buffer, result + k * LANES, LANES))
        store_tile(spectra, at + k, stride, transposed(spectrum))


@routine
def _transform_lanes(twiddles: NDArray[np.complex64], buffer: Planes) -> int:
    """Transform the buffer's first vectors, and return the index at which the result starts.

    There may be one pass of radix 2. Those of radix 4 follow, and the last has radix 16.
    """
    size = len(twiddles) * LANES
    source, target, run, half, quarter = 0, size, LANES, size // 2, size // 4
    if len(twiddles) & _ODD_POWERS:
        for at in range(0, half, LANES):
            a, b = load(buffer, at), load(buffer, at + half)
            store(buffer, size + 2 * at, a + b)
            store(buffer, size + 2 * at + LANES, (a - b) * twiddles[np.uintp(at // LANES)])
        source, target, run = size, 0, 2 * LANES
    while run * LANES < size:
        for at in range(0, quarter, LANES):
            first, here = at & -run, source + at
            k, to = np.uintp(first // LANES), target + 3 * first + at
            a, b = load(buffer, here), load(buffer, here + quarter)
            c, d = load(buffer, here + half), load(buffer, here + half + quarter)
            p, q, r, s = a + c, a - c, b + d, times_i(b - d)
            store(buffer, to, p + r)
            store(buffer, to + run, (q - s) * twiddles[k])
            store(buffer, to + 2 * run, (p - r) * twiddles[k + k])
            store(buffer, to + 3 * run, (q + s) * twiddles[k + k + k])
        source, target, run = target, source, 4 * run
    for at in range(source, source + run, LANES):
        store_tile(buffer, at, run, transformed(load_tile(buffer, at, run)))
    return source
