"""The compiled power spectra against NumPy's."""

import numba
import numpy as np
import pytest

from fmcw_lidar_ros.compiled.fft import fft_room, long_spectrum, make_fft, short_spectra
from fmcw_lidar_ros.compiled.simd import aligned, planes

long = numba.njit(lambda fft, buffer, spectra: long_spectrum(fft, buffer, spectra, 16))
short = numba.njit(lambda fft, x, buffer, out, step: short_spectra(fft, x, 3, buffer, out, 0, step))


@pytest.mark.parametrize("bins", [256, 512, 1024, 2048, 65536])
def test_a_long_spectrum(bins, rng):
    samples = rng.standard_normal((bins, 2)) @ [1, 1j]
    buffer, spectra = fft_room(bins), aligned(bins + 16)
    buffer[:, :bins] = samples.real, samples.imag
    long(make_fft(bins), buffer, spectra)
    np.testing.assert_allclose(spectra[16:], abs(np.fft.fft(samples)) ** 2, atol=1e-4 * bins)


@pytest.mark.parametrize("bins", [32, 64, 128])
def test_short_spectra(bins, rng):
    samples, spectra = rng.standard_normal((8 * bins + 3, 2)) @ [1, 1j], aligned(16 * (bins + 16))
    short(make_fft(bins), planes(len(samples), samples), fft_room(bins), spectra, bins + 16)
    expected = abs(np.fft.fft(samples[3:].reshape(16, -1), bins)) ** 2
    np.testing.assert_allclose(spectra.reshape(16, -1)[:, :bins], expected, atol=1e-4 * bins)
