"""The global search for a weak echo: add up short spectra along every track it could follow.

In a window of 32 samples an echo is a chirp of one of a few shapes. Each window is dechirped once
for each shape. A delay then picks one spectrum per window, and shifts it by its beat frequency.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation._iff._correlation import take_highest
from fmcw_lidar_ros.estimation._iff._geometry import Geometry, sent_phase
from fmcw_lidar_ros.estimation._iff._workspace import Workspace
from fmcw_lidar_ros.model._jit import inline
from fmcw_lidar_ros.model._sensor import Sensor
from fmcw_lidar_ros.model._simd import (
    LANES,
    Singles,
    Vector,
    aligned,
    highest,
    lane_index,
    larger,
    load,
    reverse,
    splat,
    store,
)
from fmcw_lidar_ros.model._sweeps import Floats

WINDOW = 2 * LANES
BINS = 2 * WINDOW

_MAX_CELLS = 1 << 22
_MAX_SPECTRA = 1 << 15
# Delays share a shape if their second and third Legendre terms agree this well, in cycles.
_SHAPE_STEP = 0.22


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
    start: float
    step: float


def make_tracks(sensor: Sensor, geometry: Geometry) -> Tracks:
    step = min(1 / (BINS * geometry.rate), geometry.period / 64)
    centres = np.arange(0, geometry.samples, WINDOW) + (WINDOW - 1) / 2
    start, stop = geometry.near, geometry.far
    # An echo from outside the gate must win over its aliases inside, the nearest most of all.
    beside = 0.55 / geometry.rate
    if geometry.last - geometry.first < geometry.period:
        start, stop = max(start - beside, geometry.first), min(stop + beside, geometry.last)
    elif stop - start + 2 * beside < geometry.period:
        start, stop = start - beside, stop + beside
    else:
        start, stop = geometry.first, geometry.last
    count = min(math.ceil((stop - start) / step) + 1, _MAX_CELLS // len(centres))
    delays = start + step * np.arange(count)

    most = _MAX_SPECTRA // len(centres)
    surveys = [_survey(sensor, centre, delays) for centre in centres]
    if sum(kind.max() + 1 for kind, _ in surveys) > _MAX_SPECTRA:
        count = min(np.append(kind >= most, True).argmax() for kind, _ in surveys)
    shapes, windows = [], []
    cells = np.empty((count, len(centres)), np.int32)
    for window, (centre, (kind, beat)) in enumerate(zip(centres, surveys, strict=True)):
        kind, beat = kind[:count], beat[:count]
        models = np.array([_typical(kind, each) for each in range(kind.max() + 1)])
        shift = np.rint((beat - beat[models][kind]) * BINS) % BINS
        cells[:, window] = (len(windows) + kind) * 2 * BINS + shift
        sample = centre + np.arange(WINDOW) - (WINDOW - 1) / 2
        phase = sent_phase(sensor, sample) - sent_phase(sensor, sample - delays[models, np.newaxis])
        phasors = np.exp(-2j * np.pi * phase) / math.sqrt(WINDOW)
        shapes.append(np.concatenate([phasors.real, phasors.imag], axis=1))
        windows += [window * WINDOW] * len(models)
    turn = 2 * np.pi * np.outer(np.arange(LANES) + 0.5, np.arange(WINDOW) + 0.5) / BINS
    return Tracks(
        aligned(len(windows) * 2 * WINDOW, np.concatenate(shapes)), np.array(windows, np.int32),
        aligned(2 * turn.size, np.concatenate([np.cos(turn), np.sin(turn)], axis=1)),
        cells, int(count), start, step,
    )  # fmt: skip


_NODES, _NODE_WEIGHTS = legendre.leggauss(5)
_TO_TERMS = legendre.legvander(_NODES, 3) * _NODE_WEIGHTS[:, np.newaxis] * (np.arange(4) + 0.5)


def _survey(sensor: Sensor, centre: float, delays: Floats) -> tuple[NDArray[np.intp], Floats]:
    """Each delay's shape in one window, numbered as they first occur, and its beat frequency."""
    terms = -sent_phase(sensor, centre + _NODES * LANES - delays[:, np.newaxis]) @ _TO_TERMS
    second, third = np.rint((terms[:, 2:] - terms[0, 2:]) / _SHAPE_STEP).T
    _, first, kind = np.unique(second + 1j * third, return_index=True, return_inverse=True)
    return first.argsort().argsort()[kind], terms[:, 1] / LANES


def _typical(kind: NDArray[np.intp], which: int) -> int:
    """The middle of the longest run of delays that have one shape."""
    members = np.flatnonzero(kind == which)
    run = max(np.split(members, np.flatnonzero(np.diff(members) > 1) + 1), key=len)
    return int(run[len(run) // 2])


@inline
def score_tracks(geometry: Geometry, tracks: Tracks, work: Workspace) -> None:
    """Fill `work.peaks` with each delay's best sum; noise gives a sum 1 per window on average."""
    for spectrum in range(len(tracks.windows)):
        _spectrum(tracks, work, spectrum)
    for index in range(tracks.delays):
        a, b, c, d = _follow(geometry, tracks, work, index)
        work.peaks[index] = highest(larger(larger(a, b), larger(c, d)))
    store(work.peaks, tracks.delays, 0.0)


@inline
def take_track(geometry: Geometry, tracks: Tracks, work: Workspace) -> tuple[float, ...]:
    """Remove the best track and its neighbours, and return its sum, delay and Doppler shift."""
    index, height = take_highest(work.peaks, tracks.delays)
    for beside in range(max(index - 2, 0), min(index + 3, tracks.delays)):
        work.peaks[beside] = 0
    where, at = splat(0.0), 0
    for sums in _follow(geometry, tracks, work, index):
        where = larger(where, (sums > height * 0.999999) * (lane_index() + at))
        at += LANES
    doppler = 0.0 if geometry.distance_only else (highest(where) + 0.5) / BINS - 0.5
    return height, tracks.start + index * tracks.step, doppler


@inline
def _spectrum(tracks: Tracks, work: Workspace, spectrum: int) -> None:
    """Store one window's power spectrum twice in a row, so that any shift of it is contiguous."""
    sample, shape = tracks.windows[spectrum], 2 * WINDOW * spectrum
    early_x, early_y = _turned(tracks, work, sample, shape)
    late_x, late_y = _turned(tracks, work, sample + LANES, shape + LANES)
    # About the window's middle, the even part meets only cosines and the odd part only sines.
    parts, basis = work.spare, tracks.basis
    store(parts, 0, late_x + reverse(early_x))
    store(parts, LANES, late_y + reverse(early_y))
    store(parts, 2 * LANES, late_x - reverse(early_x))
    store(parts, 3 * LANES, late_y - reverse(early_y))
    a = b = c = d = e = f = g = h = splat(0.0)
    for n in range(LANES):
        even_x, even_y = parts[n], parts[LANES + n]
        odd_x, odd_y = parts[2 * LANES + n], parts[3 * LANES + n]
        cos, sin = load(basis, BINS * n), load(basis, BINS * n + WINDOW)
        a, b, c, d = a + cos * even_x, b + cos * even_y, c + sin * odd_x, d + sin * odd_y
        cos, sin = load(basis, BINS * n + LANES), load(basis, BINS * n + WINDOW + LANES)
        e, f, g, h = e + cos * even_x, f + cos * even_y, g + sin * odd_x, h + sin * odd_y
    at = 2 * BINS * spectrum
    for power in (
        reverse(_power(e - h, f + g)), reverse(_power(a - d, b + c)),
        _power(a + d, b - c), _power(e + h, f - g),
    ):  # fmt: skip
        store(work.spectra, at, power)
        store(work.spectra, at + BINS, power)
        at += LANES


@inline
def _turned(tracks: Tracks, work: Workspace, sample: int, shape: int) -> tuple[Vector, Vector]:
    x, y = load(work.real, sample), load(work.imag, sample)
    cos, sin = load(tracks.shapes, shape), load(tracks.shapes, shape + WINDOW)
    return x * cos - y * sin, x * sin + y * cos


@inline
def _power(real: Vector, imag: Vector) -> Vector:
    return real * real + imag * imag


@inline
def _follow(geometry: Geometry, tracks: Tracks, work: Workspace, index: int) -> tuple[Vector, ...]:
    """One delay's sums, for all Doppler shifts from the lowest."""
    a = b = c = d = splat(0.0)
    for window in range(tracks.cells.shape[1]):
        at = tracks.cells[index, window]
        a, b = a + load(work.spectra, at), b + load(work.spectra, at + LANES)
        c, d = c + load(work.spectra, at + 2 * LANES), d + load(work.spectra, at + 3 * LANES)
    if geometry.distance_only:
        return a * 0, b * (lane_index() > LANES - 1.5), c * (lane_index() < 0.5), d * 0
    return a, b, c, d
