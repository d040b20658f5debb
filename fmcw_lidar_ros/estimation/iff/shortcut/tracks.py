"""Every track that a weak echo could follow through a beam's short spectra.

In a window of 32 samples an echo is a chirp of one of a few shapes. Each window is dechirped once
for each shape. A delay then picks one spectrum per window, and shifts it by its beat frequency.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Singles,
    aligned,
)
from fmcw_lidar_ros.estimation.iff.shortcut.geometry import Geometry, sent_phase
from fmcw_lidar_ros.sensor.sensor import Sensor
from fmcw_lidar_ros.sensor.sweeps import Floats

WINDOW = 2 * LANES
BINS = 2 * WINDOW

_MAX_CELLS = 1 << 22
_MAX_DELAYS = 1 << 13
_MAX_SPECTRA = 1 << 16
_MAX_SHAPES = 384
# Shapes are added to a window until its echoes lose less than this share of power on average.
_SHAPE_LOSS = 0.08


class Tracks(NamedTuple):
    shapes: Singles
    """For each spectrum, its window's dechirping phasors: real parts, then imaginary."""
    windows: NDArray[np.int32]
    """For each spectrum, its first sample."""
    basis: Singles
    """Cosines and sines of the positive frequencies, for half a window."""
    cells: NDArray[np.int32]
    """By delay and window: where in the spectra the lowest Doppler shift lies."""
    delays: int
    near: int
    far: int
    """The indices of the first delay in the range gate, and of the first past it."""
    start: float
    step: float
    unit: float
    """The count that a power of 1 has in the spectra. No sum of them outgrows a word."""


def make_tracks(sensor: Sensor, geometry: Geometry) -> Tracks:
    step = min(1 / (BINS * geometry.rate), geometry.period / 64)
    centres = np.arange(0, geometry.samples, WINDOW).astype(np.float64) + (WINDOW - 1) / 2
    start, count = _affordable_delays(sensor, geometry, centres, step)
    delays = start + step * np.arange(count)
    unit = 50_000 / geometry.samples

    @functools.cache  # Windows repeat from period to period.
    def design(centre: float) -> tuple[Floats, Floats]:
        terms = _legendre_terms(sensor, centre, delays)
        models, kind = _choose_shapes(terms, min(_MAX_SHAPES, _MAX_SPECTRA // len(centres)))
        beat = terms[:, 1] / LANES
        sample = centre + np.arange(WINDOW) - (WINDOW - 1) / 2
        phase = sent_phase(sensor, sample) - sent_phase(sensor, sample - delays[models, np.newaxis])
        phasors = np.exp(-2j * np.pi * phase) * math.sqrt(unit / WINDOW)
        places = kind * 2 * BINS + np.rint((beat - beat[models][kind]) * BINS) % BINS
        return np.concatenate([phasors.real, phasors.imag], axis=1), places

    shapes = []
    windows: list[int] = []
    cells = np.empty((count, len(centres)), np.int32)
    for window, centre in enumerate(centres):
        phasors, places = design(round(centre % geometry.period, 6))
        cells[:, window] = len(windows) * 2 * BINS + places
        shapes.append(phasors)
        windows += [window * WINDOW] * len(phasors)
    turn = 2 * np.pi * np.outer(np.arange(LANES) + 0.5, np.arange(WINDOW) + 0.5) / BINS
    return Tracks(
        aligned(len(windows) * 2 * WINDOW, np.concatenate(shapes)),
        np.array(windows, np.int32),
        aligned(2 * turn.size, np.concatenate([np.cos(turn), np.sin(turn)], axis=1)),
        cells,
        count,
        math.floor((geometry.near - start) / step),
        min(math.ceil((geometry.far - start) / step) + 1, count),
        start,
        step,
        unit,
    )


_NODES, _NODE_WEIGHTS = legendre.leggauss(8)
_TO_TERMS = legendre.legvander(_NODES, 7) * _NODE_WEIGHTS[:, np.newaxis] * (np.arange(8) + 0.5)


def _affordable_delays(
    sensor: Sensor, geometry: Geometry, centres: Floats, step: float
) -> tuple[float, int]:
    """The first delay and the number of them: all, or as many from the gate's start as fit."""
    whole = math.ceil((geometry.last - geometry.first) / step) + 1
    count = min(whole, _MAX_DELAYS, _MAX_CELLS // len(centres))
    while True:
        start = geometry.first if geometry.far - geometry.first < count * step else geometry.near
        terms = _legendre_terms(sensor, centres[0], start + step * np.arange(count))
        if len(_choose_shapes(terms, _MAX_SHAPES)[0]) < _MAX_SHAPES:
            return start, min(count, math.ceil((geometry.last - start) / step) + 1)
        count //= 2


def _legendre_terms(sensor: Sensor, centre: float, delays: Floats) -> Floats:
    return -sent_phase(sensor, centre + _NODES * LANES - delays[:, np.newaxis]) @ _TO_TERMS


def _choose_shapes(terms: Floats, most: int) -> tuple[list[int], NDArray[np.intp]]:
    """Pick delays to dechirp a window with, and say which of them serves each delay.

    `terms` are the Legendre terms of each delay's phase; those past the linear one are its shape.
    """
    shape = 2 * np.pi * terms[:, 2:] / np.sqrt(2 * np.arange(2, 8) + 1)  # RMS phase, in radians.
    cell = np.unique(np.round(3 * shape) @ np.pi ** np.arange(6), return_inverse=True)[1]
    unused = np.ones(cell.max() + 1)
    models: list[int] = []
    kind, distance = np.zeros(len(shape), np.intp), np.full(len(shape), np.inf)
    while len(models) < most and (loss := -np.expm1(-distance)).mean() > _SHAPE_LOSS:
        neediest = np.argmax(np.bincount(cell, loss) * unused)
        unused[neediest] = 0
        members = np.flatnonzero(cell == neediest)
        off_centre = np.square(shape[members] - shape[members].mean(axis=0)).sum(axis=1)
        models.append(int(members[off_centre.argmin()]))
        new = np.square(shape - shape[models[-1]]).sum(axis=1)
        kind[new < distance] = len(models) - 1
        distance = np.minimum(distance, new)
    return models, kind
