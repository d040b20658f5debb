"""The kernels' FFT against NumPy's."""

import numba
import numpy as np
import pytest

from fmcw_lidar_ros.compiled import fft, simd
from fmcw_lidar_ros.compiled.simd import address, aligned


def transform_of(bins, at_once):
    rows = fft.transform_rows(bins, at_once)
    addresses = (rows[name].ctypes.data for name in fft.TRANSFORM.names[1:])
    return np.array([(bins, *addresses)], fft.TRANSFORM), rows


@numba.njit
def short_spectra(transform, parts, decimation, lanes, spectra):
    """`parts` holds the real and imaginary parts of the signal, then those of the carrier."""
    size = len(parts) // 4
    fft.to_lanes(address(parts), 4 * 16, size // 16, address(lanes))
    fft.short_spectra(
        transform[0],
        address(lanes),
        address(lanes[2 * size :]),
        size,
        decimation,
        50 / size * 16,
        address(spectra),
    )


@numba.njit
def add_spectrum(transform, length, power):
    return fft.add_spectrum(transform[0], length, 0.5, address(power), False)


@pytest.mark.parametrize(("bins", "decimation"), [(32, 1), (64, 1), (128, 4), (1024, 1)])
def test_spectra_of_sixteen_windows(bins, decimation, rng):
    parts, width = rng.standard_normal((4, 16, bins // 2, decimation)), bins + fft.REPEATED
    signal, carrier = parts[::2] + 1j * parts[1::2]
    (transform, _rows), spectra = transform_of(bins, 16), aligned(8 * width)
    short_spectra(transform, aligned(parts.size, parts), decimation, aligned(parts.size), spectra)
    expected = np.tile(np.abs(np.fft.fft((signal * carrier.conj()).sum(axis=2), bins)) ** 2, 3)[
        :, :width
    ]
    scaled = expected * 50 / (bins // 2 * decimation)
    np.testing.assert_allclose(spectra.view(np.uint16).reshape(16, -1), scaled, atol=0.51)


@pytest.mark.parametrize("bins", [256, 512, 768, 1536, 32768, 49152])
def test_the_spectrum_of_one_long_signal_with_its_half_bins(bins, rng):
    (transform, rows), length = transform_of(bins, 1), 3 * bins // 4
    parts = np.pad(rng.standard_normal((2, length)), [(0, 0), (bins // 8, bins // 8)])
    rows["data"][: 2 * bins] = parts.reshape(2, -1, 16).transpose(1, 0, 2).ravel()
    power = aligned(2 * bins, np.full(2 * bins, 7.0))
    assert add_spectrum(transform, length, power) == power.max()
    whole = np.fft.fft(parts[0] + 1j * parts[1])
    half = (np.roll(whole, -1) - whole) / np.sqrt(2 + 2 * np.sinc(0.75))
    np.testing.assert_allclose(power, np.abs(np.r_[whole, half]) ** 2 / 2 + 7, atol=1e-3 * bins)
    padded = np.fft.fft(parts[0] + 1j * parts[1], 2 * bins)[1::2]
    assert np.corrcoef(np.abs(half), np.abs(padded))[0, 1] > 0.9


def test_a_signal_fits_its_transform_and_fills_most_of_it():
    lengths = np.r_[1:3000, 3000:100_000:97]
    bins = np.array([fft.bins_for(int(length)) for length in lengths])
    assert (bins >= lengths).all() and not (bins % 256).any()
    assert (lengths / bins)[lengths > 512].min() > 0.62


@numba.njit
def round_lanes(values):
    simd.store(values, 0, simd.to_integers(simd.load(values, 0)))
    return [simd.integers(address(values))[lane] for lane in range(16)]


def test_a_vector_is_rounded_to_integers(rng):
    values = aligned(16, rng.uniform(-2000, 2000, 16))
    expected = np.rint(values).tolist()
    assert round_lanes(values) == expected


@numba.njit
def sum_counts(values, sums):
    first = simd.to_counts(simd.load(values, 0), simd.load(values, 16))
    second = simd.to_counts(simd.load(values, 32), simd.load(values, 48))
    simd.store(sums, 0, simd.add_counts(first, second))
    return simd.highest_count(simd.larger_counts(first, second))


@pytest.mark.parametrize("limit", [30_000, 90_000])
def test_counts_add_up_and_stop_at_their_greatest(limit, rng):
    values, sums = aligned(64, rng.uniform(0, limit, 64)), aligned(16)
    expected = (
        values.reshape(2, 2, 16).transpose(0, 2, 1).reshape(2, 32).astype(int).clip(max=65535)
    )
    assert sum_counts(values, sums) == expected.max()
    np.testing.assert_array_equal(sums.view(np.uint16), expected.sum(axis=0).clip(max=65535))
