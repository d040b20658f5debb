"""Power spectra, by Stockham's FFT with an independent transform in each lane.

Short windows go side by side, 16 at a time. A long one of n points is 16 interleaved transforms of
n / 16 points, followed by transforms of 16 points across the lanes.
"""

import cmath
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.jit import inline, routine
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Complex,
    Planes,
    Singles,
    load,
    planes,
    power,
    store,
    times_i,
    transpose,
)

LEAST_LONG = LANES * LANES
_W1, _W2, _W3, _W6, _W9 = (cmath.exp(-2j * cmath.pi * k / 16) for k in (1, 2, 3, 6, 9))


class Fft(NamedTuple):
    twiddles: NDArray[np.complex64]
    """One for each point of the transforms in the lanes."""
    twists: Planes
    """The twiddles between the two steps of a long transform, by tile of 16 by 16."""


def make_fft(bins: int) -> Fft:
    """`bins` is a power of two, from 16 on."""
    points = bins // LANES if bins >= LEAST_LONG else bins
    twiddles = np.exp(-2j * np.pi * np.arange(points) / points).astype(np.complex64)
    steps = np.arange(points).reshape(-1, 1, LANES) * np.arange(LANES)[:, np.newaxis]
    return Fft(twiddles, planes(steps.size, np.exp(-2j * np.pi * steps / bins)))


def fft_room(bins: int) -> Planes:
    """The buffer for either kind of spectrum. The samples go at its start."""
    return planes(2 * (bins if bins >= LEAST_LONG else bins * LANES) + LANES)


@routine
def long_spectrum(fft: Fft, buffer: Planes, spectra: Singles, at: int) -> None:
    """Write the power spectrum of the buffer's first samples from `spectra[at]` on."""
    twists, bins = fft.twists, len(fft.twiddles) * LANES
    result = _transform_lanes(fft.twiddles, buffer)
    tile, step = bins - result, bins // LANES
    for first in range(0, bins, LEAST_LONG):
        transpose(buffer, result + first, LANES, buffer, tile, LANES)
        a = _twisted_butterfly(buffer, tile, twists, first)
        b = _twisted_butterfly(buffer, tile + LANES, twists, first + LANES)
        c = _twisted_butterfly(buffer, tile + 2 * LANES, twists, first + 2 * LANES)
        d = _twisted_butterfly(buffer, tile + 3 * LANES, twists, first + 3 * LANES)
        to = at + first // LANES
        _store_power(spectra, to, 4 * step, a[0], b[0], c[0], d[0])
        _store_power(spectra, to + step, 4 * step, a[1], b[1] * _W1, c[1] * _W2, d[1] * _W3)
        _store_power(spectra, to + 2 * step, 4 * step, a[2], b[2] * _W2, c[2] * -1j, d[2] * _W6)
        _store_power(spectra, to + 3 * step, 4 * step, a[3], b[3] * _W3, c[3] * _W6, d[3] * _W9)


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
        transpose(samples, start + k, window, buffer, k * LANES, LANES)
    for k in range(window * LANES, bins * LANES, LANES):
        store(buffer, k, 0.0)
    result, powers = _transform_lanes(fft.twiddles, buffer), buffer[0]
    for k in range(0, bins, LANES):
        for row in range(result + k * LANES, result + (k + LANES) * LANES, LANES):
            store(powers, row, power(load(buffer, row)))
        transpose(powers, result + k * LANES, LANES, spectra, at + k, stride)


@inline
def _transform_lanes(twiddles: NDArray[np.complex64], buffer: Planes) -> int:
    """Transform the buffer's first vectors, and return the index at which the result starts."""
    size = len(twiddles) * LANES
    source, target, run, quarter = 0, size, LANES, size // 4
    while run < quarter:
        for first in range(0, quarter, run):
            k = np.uintp(first // LANES)
            w1, w2, w3 = twiddles[k], twiddles[k + k], twiddles[k + k + k]
            for at in range(first, first + run, LANES):
                a, b, c, d = _butterfly_at(buffer, source + at, quarter)
                _store_four(buffer, target + 3 * first + at, run, a, b * w1, c * w2, d * w3)
        source, target, run = target, source, 4 * run
    if run == quarter:
        for at in range(source, source + run, LANES):
            a, b, c, d = _butterfly_at(buffer, at, run)
            _store_four(buffer, at, run, a, b, c, d)
    else:
        for at in range(source, source + run, LANES):
            a, b = load(buffer, at), load(buffer, at + run)
            store(buffer, at, a + b)
            store(buffer, at + run, a - b)
    return source


@inline
def _butterfly(a: Complex, b: Complex, c: Complex, d: Complex) -> tuple[Complex, ...]:
    p, q, r, s = a + c, a - c, b + d, times_i(b - d)
    return p + r, q - s, p - r, q + s


@inline
def _butterfly_at(buffer: Planes, at: int, step: int) -> tuple[Complex, ...]:
    a, b = load(buffer, at), load(buffer, at + step)
    return _butterfly(a, b, load(buffer, at + 2 * step), load(buffer, at + 3 * step))


@inline
def _twisted_butterfly(buffer: Planes, at: int, twists: Planes, by: int) -> tuple[Complex, ...]:
    step = 4 * LANES
    return _butterfly(
        load(buffer, at) * load(twists, by),
        load(buffer, at + step) * load(twists, by + step),
        load(buffer, at + 2 * step) * load(twists, by + 2 * step),
        load(buffer, at + 3 * step) * load(twists, by + 3 * step),
    )


@inline
def _store_four(
    buffer: Planes, at: int, step: int, a: Complex, b: Complex, c: Complex, d: Complex
) -> None:
    store(buffer, at, a)
    store(buffer, at + step, b)
    store(buffer, at + 2 * step, c)
    store(buffer, at + 3 * step, d)


@inline
def _store_power(
    spectra: Singles, at: int, step: int, a: Complex, b: Complex, c: Complex, d: Complex
) -> None:
    a, b, c, d = _butterfly(a, b, c, d)
    store(spectra, at, power(a))
    store(spectra, at + step, power(b))
    store(spectra, at + 2 * step, power(c))
    store(spectra, at + 3 * step, power(d))
