"""Search: find delays and Doppler shifts that may hold an echo. See docs/algorithm.md, "Search".

Less the phase of an echo at an anchor delay D, one at delay d has the beat

    a(n - D) - a(n - d) + f

On a straight ramp of rate r that is the constant f + r (d - D), as in the paper's section IV-A.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.plain.beam import Beam, Samples
from fmcw_lidar_ros.estimation.iff.plain.detection import agreement
from fmcw_lidar_ros.estimation.phases import wrap
from fmcw_lidar_ros.sensor.sweeps import Floats


def candidates(beam: Beam, near: float, far: float) -> list[tuple[float, float, float]]:
    """The excess over noise, delay and Doppler shift of the best peaks between two delays."""
    s = beam.scales
    found: list[tuple[float, float, float]] = []
    anchors = math.ceil((far - near) / s.anchor_spacing)
    noise, width = np.mean(np.abs(beam.residual) ** 2), (far - near) / max(anchors, 1)
    for anchor in near + (np.arange(anchors) + 0.5) * width:
        phase, used = beam.phase(anchor, 0.0)
        mixed = beam.residual * used * np.exp(-2j * np.pi * phase) / math.sqrt(noise)
        if s.by_chirp:
            found += _pair_peaks(beam, mixed, anchor, used)
        else:
            found += _sum_tracks(beam, mixed, anchor, width, used)
    low, high = s.first - s.guard, s.last + s.guard
    best: list[tuple[float, float, float]] = []
    for height, delay, doppler in sorted(found, reverse=True):
        is_alias = s.by_chirp and any(_same_beats(beam, b[1:], (delay, doppler)) for b in best)
        if height > s.search_floor and low <= delay <= high and not is_alias:
            best.append((height, delay, doppler))
    return best[: c.MAX_CANDIDATES]


def _same_beats(beam: Beam, one: tuple[float, ...], other: tuple[float, ...]) -> bool:
    s = beam.scales
    ramps = np.array([s.ramp, -s.ramp])[: 2 - s.still]
    beats = (ramps * beam.signed(delay) + shift + s.offset for delay, shift in (one, other))
    return agreement(beam, next(beats), next(beats), 1.0) == 1


def _pair_peaks(
    beam: Beam, mixed: Samples, anchor: float, used: Floats
) -> Iterator[tuple[float, float, float]]:
    """On straight ramps an echo is one tone while the laser rises, and one while it falls."""
    s, bins = beam.scales, 2 * beam.scales.bins
    chirp = np.floor((beam.time - anchor - s.first_turn) / s.turn_spacing).astype(int)
    spectra, frequency = np.zeros((2, bins)), np.arange(bins) / bins
    for number in np.unique(chirp):
        piece, falling = mixed[chirp == number], bool(s.turns) and number % 2 == 1
        power = np.abs(np.fft.fft(piece.conj() if falling and s.still else piece, bins)) ** 2
        spectra[int(falling and not s.still)] += (power - used[chirp == number].sum()) / s.chirp
    up, down = (_peaks(spectrum, c.PEAKS_PER_CHIRP) for spectrum in spectra)
    if s.still:
        for height, at in up:
            delay = _nearest(beam, anchor + frequency[at] / s.ramp, 0.0, anchor)[0]
            if s.real and not s.first - s.guard <= delay <= s.last + s.guard:  # A mirror image.
                delay = _nearest(beam, -delay - 2 * s.offset / s.ramp, 0.0, anchor)[0]
            yield height, delay, 0.0
        return
    for rank, ((height, at), (other, to)) in enumerate(itertools.product(up, down)):
        delay = anchor + (frequency[at] - frequency[to]) / (2 * s.ramp)
        doppler = (frequency[at] + frequency[to]) / 2
        if not rank or min(height, other) > c.CHIRP_BALANCE * max(height, other):
            yield height + other, *_nearest(beam, delay, doppler, anchor)


def _sum_tracks(
    beam: Beam, mixed: Samples, anchor: float, width: float, used: Floats
) -> Iterator[tuple[float, float, float]]:
    """Near an anchor, an echo is a tone in each short window. Add the spectra along tracks."""
    s = beam.scales
    windows = np.pad(mixed, (0, -s.samples % s.window)).reshape(-1, s.window)
    windows = windows.reshape(len(windows), -1, s.decimation).sum(axis=2)
    spectra = np.abs(np.fft.fft(windows, s.bins)) ** 2 / s.window
    tracks, starts = math.ceil(s.tracks * width / s.anchor_spacing), beam.time[:: s.window]
    offsets = ((np.arange(tracks) + 0.5) / tracks - 0.5) * width
    beats = beam.frequency(beam.time - anchor) - beam.frequency(
        beam.time - anchor - offsets[:, None]
    )
    beats = np.add.reduceat(beats, starts.astype(int), 1) / np.diff(starts, append=s.samples)
    shifts = np.rint(beats * s.bins * s.decimation).astype(int)
    columns = (shifts[:, :, None] + np.arange(1 if s.still else s.bins)) % s.bins
    sums = spectra[np.arange(len(starts))[:, None], columns].sum(axis=1) - used.sum() / s.window
    heights = np.append(sums.max(axis=1), np.full(c.PEAK_WIDTH, -np.inf))
    for height, at in _peaks(heights, min(c.PEAKS_PER_CHIRP, 1 + tracks // c.TRACKS_PER_PEAK)):
        yield height, anchor + offsets[at], wrap(sums[at].argmax() / s.bins)


def _nearest(beam: Beam, delay: float, doppler: float, to: float) -> tuple[float, float]:
    """Of the aliases on straight ramps, the one nearest to a delay."""
    s, step = beam.scales, beam.scales.alias_step
    count = round((to - delay) / step)
    count += int(delay + count * step < s.first - s.guard) - int(delay + count * step > s.last)
    return delay + count * step, wrap(doppler + count * s.alias_shift)


def _peaks(values: Floats, count: int) -> list[tuple[float, int]]:
    """The heights and places of the highest peaks of a circular array."""
    values = values.copy()
    peaks: list[tuple[float, int]] = []
    while len(peaks) < count and values.max() > 0:
        at = int(values.argmax())
        peaks.append((float(values[at]), at))
        values[np.arange(at - c.PEAK_WIDTH, at + c.PEAK_WIDTH + 1) % len(values)] = -np.inf
    return peaks
