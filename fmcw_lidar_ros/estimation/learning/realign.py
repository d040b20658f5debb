"""Undo a late start and an imbalance of I and Q, before the estimator reads a beam."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.jit import lean_kernel
from fmcw_lidar_ros.estimation.background import Beams
from fmcw_lidar_ros.sensor.sweeps import Floats

_LEAST_IMAGE = 0.02  # An image that is 34 dB under its echo does no harm.
_DEVIATIONS = 8.0
_LINE = 12.0  # Times the median of a bin and its image. Noise gets there once in ten million.
_EDGE_BINS = 16  # A beat nearer to zero or half the sample rate does not go round often enough.


def measure_image(beams: Beams) -> complex:
    """The factor w in x = s + w conj(s), or 0. Noise and echoes alike have no mean square."""
    count = beams.shape[1]
    spectra = np.fft.fft(beams * np.hanning(count))
    bins = np.arange(_EDGE_BINS, count // 2 - _EDGE_BINS)
    up, down = spectra[:, bins], spectra[:, -bins]
    power = np.abs(up) ** 2 + np.abs(down) ** 2
    # A pulse that leaks into both I and Q has a mean square too, so a beam's lines count alone.
    is_line = power > _LINE * np.median(power, axis=1, keepdims=True)
    counts = is_line | ~is_line.any(axis=1, keepdims=True)
    squares = 2 * np.sum(up * down * counts, axis=1) / np.maximum(np.sum(power * counts, 1), 1e-300)
    square = squares.mean()
    image = square / (1 + np.sqrt(max(1 - abs(square) ** 2, 0)))
    is_clear = abs(square) > _DEVIATIONS * squares.std() / np.sqrt(len(beams))
    return complex(image) if is_clear and _LEAST_IMAGE < abs(image) < 0.5 else 0j


def gain_and_skew(image: complex) -> tuple[float, float]:
    """The gain of Q over that of I, and its departure from quadrature in degrees."""
    ratio = (1 - image.conjugate()) / (1 + image.conjugate())
    return abs(ratio), float(np.degrees(np.angle(ratio)))


def realigned(samples: NDArray[Any], count: int, late: Floats, image: complex) -> NDArray[Any]:
    """The first `count` samples of each beam, rotated by the whole samples of `late`."""
    result = np.empty((len(samples), count, *samples.shape[2:]), np.float32)
    shifts = np.rint(late).astype(np.intp) % count
    _realign(np.atleast_3d(samples), shifts, np.complex64(image), np.atleast_3d(result))
    return result


@lean_kernel
def _realign(
    samples: NDArray[Any], shifts: NDArray[np.intp], image: Any, result: NDArray[np.float32]
) -> None:
    beams, count, channels = result.shape
    for beam in range(beams):
        for n in range(count):
            to = np.uintp(n + shifts[beam] - count * (n + shifts[beam] >= count))
            i, q = np.float32(samples[beam, n, 0]), np.float32(samples[beam, n, channels - 1])
            result[beam, to, channels - 1] = q - image.imag * i + image.real * q
            result[beam, to, 0] = i - image.real * i - image.imag * q
