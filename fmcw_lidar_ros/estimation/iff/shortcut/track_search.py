"""Add up a beam's short spectra along each track."""

import numpy as np

from fmcw_lidar_ros.compiled.jit import inline
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Vector,
    add_words,
    high_words,
    highest,
    lane_index,
    larger,
    load,
    low_words,
    pack,
    reverse,
    splat,
    store,
)
from fmcw_lidar_ros.estimation.iff.shortcut.correlation import take_highest
from fmcw_lidar_ros.estimation.iff.shortcut.geometry import Geometry
from fmcw_lidar_ros.estimation.iff.shortcut.tracks import BINS, WINDOW, Tracks
from fmcw_lidar_ros.estimation.iff.shortcut.workspace import Workspace


@inline
def measure_spectra(tracks: Tracks, work: Workspace) -> None:
    for spectrum in range(len(tracks.windows)):
        _spectrum(tracks, work, spectrum)


@inline
def score_tracks(geometry: Geometry, tracks: Tracks, work: Workspace, in_gate: bool) -> None:
    """Fill `work.peaks` with the best sum of each delay in the range gate, or of each outside it.

    Noise adds 1 a window on average.
    """
    for index in range(tracks.delays):
        work.peaks[index] = 0
        if (tracks.near <= index < tracks.far) == in_gate:
            a, b, c, d = _follow(geometry, tracks, work, index)
            work.peaks[index] = highest(larger(larger(a, b), larger(c, d))) / tracks.unit
    store(work.peaks, tracks.delays, 0.0)


@inline
def take_track(geometry: Geometry, tracks: Tracks, work: Workspace) -> tuple[float, ...]:
    """Remove the best track and its neighbours, and return its sum, delay and Doppler shift."""
    index, height = take_highest(work.peaks, tracks.delays)
    for beside in range(max(index - 2, 0), min(index + 3, tracks.delays)):
        work.peaks[beside] = 0
    where, at = splat(0.0), 0
    for sums in _follow(geometry, tracks, work, index):
        where = larger(where, (sums > height * tracks.unit - 0.5) * (lane_index() + at))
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
    below = pack(reverse(_power(e - h, f + g)), reverse(_power(a - d, b + c)))
    above = pack(_power(a + d, b - c), _power(e + h, f - g))
    for at in (2 * BINS * spectrum, 2 * BINS * spectrum + BINS):
        store(work.spectra, at, below)
        store(work.spectra, at + WINDOW, above)


@inline
def _turned(tracks: Tracks, work: Workspace, sample: int, shape: int) -> tuple[Vector, Vector]:
    x, y = load(work.real, sample), load(work.imag, sample)
    cos, sin = load(tracks.shapes, shape), load(tracks.shapes, shape + WINDOW)
    return x * cos - y * sin, x * sin + y * cos


@inline
def _power(real: Vector, imag: Vector) -> Vector:
    return real * real + (imag * imag + 0.5)  # Packing rounds down.


@inline
def _follow(geometry: Geometry, tracks: Tracks, work: Workspace, index: int) -> tuple[Vector, ...]:
    """One delay's sums, for all Doppler shifts from the lowest."""
    below = above = splat(0.0)
    for window in range(tracks.cells.shape[1]):
        at = tracks.cells[np.uint64(index), window]
        below = add_words(below, load(work.spectra, at))
        above = add_words(above, load(work.spectra, at + WINDOW))
    a, b, c, d = low_words(below), high_words(below), low_words(above), high_words(above)
    if geometry.distance_only:
        return a * 0, b * (lane_index() > LANES - 1.5), c * (lane_index() < 0.5), d * 0
    return a, b, c, d
