"""A range profile: how strongly each beam holds a still echo at each range, and in what phase.

Near an anchor's delay d, an echo that is e later has the further phase e a(t - d), where a is the
laser's frequency. So the profile about each anchor is one Fourier transform over a, whose uneven
steps are spread on a grid by a Kaiser-Bessel kernel. Where an anchor serves only a few ranges, one
product with the matrix of all the transforms is quicker.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.background import Beams
from fmcw_lidar_ros.estimation.phases import phasor
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.sweeps import Floats

_POINTS_PER_CELL = 2
_ANCHOR_BEND = 0.01  # Cycles, by which e a(t - d) may miss the true phase. That costs 0.02 dB.
_WIDTH, _SHAPE = 6, 13.9  # Of the kernel, on a grid that is twice too fine. It errs by -100 dB.
_MAX_POINTS = 1 << 27  # In all beams together: a gigabyte.
# Up to so many ranges for each anchor, BLAS beats the spreading, if its matrix is this small.
_MATRIX_RANGES, _MATRIX_SIZE = 64, 1 << 22


class Profile(NamedTuple):
    range: Floats
    """(ranges,) in metres, half a resolution cell apart."""
    amplitude: NDArray[np.complex64]
    """(beams, ranges). A still echo peaks at its own amplitude, in the units of the samples."""


class Sweep(NamedTuple):
    """A laser in a beam. Times count in samples, and frequencies in cycles a sample."""

    at_delay: Callable[[float], tuple[Floats, Floats, Floats]]
    """For an echo so late: its phase in cycles, its laser's frequency, and which samples count."""
    span: float
    rate: float


def delays_between(near: float, far: float, span: float, beams: int) -> Floats:
    count = math.floor((far - near) * span * _POINTS_PER_CELL) + 1
    check_size(beams, count)
    return near + np.arange(count) / (span * _POINTS_PER_CELL)


def check_size(beams: int, ranges: int) -> None:
    if beams * ranges > _MAX_POINTS:
        raise InputError(
            f"profiles of {ranges} ranges fit {_MAX_POINTS // ranges} beams at most; "
            "take fewer beams at a time, or set max_range"
        )


def transform(beams: Beams, sweep: Sweep, delays: Floats) -> NDArray[np.complex64]:
    """The (beams, delays) amplitudes, through Hann's window over the laser's frequency."""
    step = 1 / (sweep.span * _POINTS_PER_CELL)
    reach = max(1, int(2 * math.sqrt(2 * _ANCHOR_BEND / sweep.rate) / step))
    anchors = _anchors(sweep, delays, reach, step, 1 + np.isrealobj(beams))
    if reach <= _MATRIX_RANGES and beams.shape[1] * len(delays) <= _MATRIX_SIZE:
        rows = [factors * phasor(-np.outer(k, turns)) for factors, turns, k in anchors]
        return np.asarray(beams @ np.vstack(rows).T)
    return np.hstack([_uneven_transform(beams, *anchor) for anchor in anchors])


def _anchors(
    sweep: Sweep, delays: Floats, reach: int, step: float, gain: int
) -> Iterator[tuple[NDArray[np.complex64], Floats, NDArray[np.intp]]]:
    """For each `reach` delays: the factors, turns and k that `_uneven_transform` takes."""
    for first in range(0, len(delays), reach):
        count = min(reach, len(delays) - first)
        cycles, frequency, counts = sweep.at_delay(delays[first + count // 2])
        weights = counts * _window(frequency, counts)
        factors = weights / max(weights.sum(), 1e-300) * gain * phasor(-cycles)
        yield factors.astype(np.complex64), frequency * step, np.arange(count) - count // 2


def _window(frequency: Floats, counts: Floats) -> Floats:
    """Each frequency counts alike, however long the laser dwells there."""
    seen = frequency[counts > 0] if counts.any() else frequency
    share = (frequency - seen.min()) / (np.ptp(seen) + 1e-300)
    steps = np.abs(np.diff(frequency, append=frequency[-1]))
    return np.asarray(np.sin(np.pi * share) ** 2 * np.minimum(steps, 4 * np.median(steps)))


def _uneven_transform(
    beams: Beams, factors: NDArray[np.complex64], turns: Floats, k: NDArray[np.intp]
) -> NDArray[np.complex64]:
    """The sums of beams x factors x exp(-2 pi i k turns), for consecutive whole `k` about 0."""
    from scipy import fft, sparse, special  # Slow to load, and few runs need them.

    size = fft.next_fast_len(2 * max(len(k), _WIDTH))
    place = (turns % 1 * size)[:, np.newaxis]
    cells = np.ceil(place - _WIDTH / 2) + np.arange(_WIDTH)
    kernel = special.i0(_SHAPE * np.sqrt(np.maximum(1 - (2 * (cells - place) / _WIDTH) ** 2, 0)))
    values = (kernel * factors[:, np.newaxis]).astype(np.complex64).ravel()
    layout = cells.astype(np.intp).ravel() % size, _WIDTH * np.arange(len(turns) + 1)
    spread = sparse.csr_matrix((values, *layout), (len(turns), size))
    root = np.sqrt(_SHAPE**2 - (np.pi * _WIDTH * k / size) ** 2)
    return np.asarray(
        fft.fft(beams @ spread)[:, k] * (root / (_WIDTH * np.sinh(root))), np.complex64
    )
