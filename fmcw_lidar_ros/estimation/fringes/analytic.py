"""Turn a reference's samples into a complex signal that circles about zero."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from fmcw_lidar_ros.compiled.simd import LANES, Singles
from fmcw_lidar_ros.estimation.fringes.levels import level

# The baseline follows the laser's power. It is taken to lie below this share of the beat.
_BASELINE_SHARE = 1 / 8
# Fringes mirrored at each end, in which the baseline's filter settles.
_MIRRORED_FRINGES = 16
# SciPy transforms this many rows at once, in less time than two of them alone.
ROWS_AT_ONCE = 4

Pair = tuple[Singles, NDArray[np.bool_]]
"""I and Q as (2, beams, samples and a vector to spare), and whether each beam is clipped."""


def given_pair(reference: NDArray[Any]) -> Pair:
    """Of (beams, samples, 2). Zeros follow each beam."""
    pair = np.zeros((2, len(reference), reference.shape[1] + LANES), np.float32)
    return pair, level(reference, pair, 0)


def hilbert_pair(reference: NDArray[Any], beat: float) -> Pair:
    """Real (beams, samples, 1) without their baseline, and their Hilbert transform."""
    beams, count, _ = reference.shape
    start = min(int(_MIRRORED_FRINGES / beat), count // 2)
    size, stop = fft.next_fast_len(count + 2 * start, real=True), start + count
    spare = -beams % ROWS_AT_ONCE if beams % ROWS_AT_ONCE > 1 else 0
    values = np.empty((beams + spare, size), np.float32)
    clipped = level(reference, values[np.newaxis, :beams], start)
    values[beams:] = 0
    values[:, :start] = values[:, 2 * start : start : -1]
    values[:, stop:] = values[:, stop - 2 : 2 * stop - size - 2 : -1]
    spectrum = fft.rfft(values)[: beams + min(spare, beams % 2)]
    return fft.irfft(spectrum * _filters(size, start, beat), size), clipped


def analytic(beams: NDArray[Any]) -> NDArray[np.complex64]:
    """(beams, samples) without their mean, and if they are real, without their mirror image."""
    centred = beams - beams.mean(axis=1, keepdims=True)
    if np.iscomplexobj(beams):
        return np.asarray(centred)
    count = beams.shape[1]
    i, q = hilbert_pair(centred.astype(np.float32)[..., np.newaxis], 1 / count)[0]
    return np.asarray(i + 1j * q)[: len(beams), :count]


@functools.lru_cache(maxsize=8)
def _filters(size: int, start: int, beat: float) -> NDArray[np.complex64]:
    """For I and for Q. Both also move the beam back to the start of its row."""
    frequency = fft.rfftfreq(size)
    gain = -np.expm1(-np.square(frequency / (_BASELINE_SHARE * beat)))
    shifted = gain * np.exp(2j * np.pi * frequency * start)
    return np.array([[shifted], [-1j * shifted]], np.complex64)
