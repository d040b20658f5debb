"""Find the delays and Doppler shifts at which the beam may hold an echo."""

import math

import numpy as np

from fmcw_lidar_ros.compiled.fft import add_power_spectrum, power_spectra
from fmcw_lidar_ros.compiled.jit import outline, stage
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Singles,
    lane_index,
    load,
    splat,
    store,
    total,
)
from fmcw_lidar_ros.compiled.vector_math import cos_sin, find_highest
from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.general import workspace as w
from fmcw_lidar_ros.estimation.iff.general.blocks import echo_phase, wrapped
from fmcw_lidar_ros.estimation.iff.general.workspace import Record, Room, Work


@stage
def add_candidates(work: Work, room: Room, near: float, far: float, noise: float) -> None:
    """Add the peaks between two delays to `work.guesses`, which keeps the best, highest first."""
    s, rows = work.state, work.samples
    anchors = math.ceil((far - near) / s.anchor_spacing)
    real, imag = work.blocks[w.SUM_REAL], work.blocks[w.SUM_IMAG]
    for index in range(anchors):
        anchor = near + (index + 0.5) * (far - near) / anchors
        echo_phase(work, anchor, 0.0)
        for at in range(0, len(real), LANES):
            gain = load(rows[w.ECHO_USED], at) * (1 / math.sqrt(noise * s.window))
            cos, sin = cos_sin(load(rows[w.ECHO_PHASE], at))
            x, y = load(rows[w.REAL], at) * gain, load(rows[w.IMAG], at) * gain
            store(real, at, x * cos + y * sin)
            store(imag, at, y * cos - x * sin)
        if s.by_chirp:
            _pair_peaks(work, room, anchor)
        else:
            _sum_tracks(work, room, anchor, (far - near) / anchors)


@outline
def _pair_peaks(work: Work, room: Room, anchor: float) -> None:
    """On straight ramps an echo is one tone while the laser rises, and one while it falls."""
    s, columns, spectra = work.state, room.transform.columns, room.spectra
    for at in range(0, 2 * s.bins, LANES):
        store(spectra, at, 0.0)
    low, used_up, used_down = 0, 0.0, 0.0
    number = math.floor((-anchor - s.first_turn) / s.turn_spacing)
    while low < s.samples:
        high = min(math.ceil(anchor + s.first_turn + (number + 1) * s.turn_spacing), s.samples)
        falling, used = s.turns > 0 and number % 2 == 1, splat(0.0)
        for at in range(0, s.bins, LANES):
            x = y = splat(0.0)
            if at < high - low:
                inside = lane_index() + at < high - low - 0.5
                x = load(work.blocks[w.SUM_REAL], low + at) * inside
                y = load(work.blocks[w.SUM_IMAG], low + at) * inside
                used += load(work.samples[w.ECHO_USED], low + at) * inside
            store(columns, at, x)
            store(columns, s.bins + at, y * (-1.0 if falling and s.still else 1.0))
        if falling and not s.still:
            add_power_spectrum(room.transform, spectra[s.bins :])
            used_down += total(used) / s.window
        else:
            add_power_spectrum(room.transform, spectra)
            used_up += total(used) / s.window
        low, number = high, number + 1
    down = room.heights
    for peak in range(0, 2 * c.PEAKS_PER_CHIRP, 2):
        down[peak], down[peak + 1] = _take_peak(spectra[s.bins :], s.bins)
    for _ in range(c.PEAKS_PER_CHIRP):
        height, place = _take_peak(spectra, s.bins)
        if s.still:
            delay, _ = nearest_alias(s, anchor + place / s.bins / s.ramp, 0.0, anchor)
            _offer(work, height - used_up, delay, 0.0)
            continue
        for peak in range(0, 2 * c.PEAKS_PER_CHIRP, 2):
            up, falls = place / s.bins, down[peak + 1] / s.bins
            delay = anchor + (up - falls) / (2 * s.ramp)
            delay, doppler = nearest_alias(s, delay, (up + falls) / 2, anchor)
            _offer(work, height - used_up + down[peak] - used_down, delay, doppler)


@outline
def _sum_tracks(work: Work, room: Room, anchor: float, width: float) -> None:
    """Near an anchor, an echo is a tone in each short window. Add the spectra along tracks."""
    s, slope, windows = work.state, work.samples[w.ECHO_SLOPE], len(room.rates)
    for window in range(0, windows, LANES):
        at, spectra = window * s.window, room.spectra[2 * s.bins * window :]
        power_spectra(
            room.transform, work.blocks[w.SUM_REAL][at:], work.blocks[w.SUM_IMAG][at:], spectra
        )
    used = splat(0.0)
    for at in range(0, s.samples, LANES):
        used += load(work.samples[w.ECHO_USED], at)
    for window in range(windows):
        start, end = window * s.window, min((window + 1) * s.window, s.samples) - 1
        room.rates[window] = (slope[end] - slope[start]) / max(end - start, 1)
    tracks = min(math.ceil(s.tracks * width / s.anchor_spacing), s.tracks)
    for at in range(0, len(room.heights), LANES):
        store(room.heights, at, 0.0)
    for track in range(tracks):
        room.heights[track] = _follow(s, room, ((track + 0.5) / tracks - 0.5) * width)[0]
    for _ in range(min(c.PEAKS_PER_CHIRP, 1 + tracks // c.TRACKS_PER_PEAK)):
        height, place = _take_peak(room.heights, tracks + c.PEAK_WIDTH)
        offset = ((place + 0.5) / tracks - 0.5) * width
        doppler = wrapped(_follow(s, room, offset)[1] / s.bins)
        _offer(work, height - total(used) / s.window, anchor + offset, doppler)


@stage
def _follow(s: Record, room: Room, offset: float) -> tuple[float, float]:
    """The highest sum along the tracks of one delay, and its bin of Doppler shift."""
    spectra, starts, windows = room.spectra, room.starts, len(room.rates)
    for window in range(windows):
        shift = int(np.rint(offset * room.rates[window] * s.bins))
        starts[window] = 2 * s.bins * window + (shift & (s.bins - 1))
    sums = room.transform.columns
    for at in range(0, LANES if s.still else s.bins, 2 * LANES):
        low = high = splat(0.0)
        for window in range(windows):
            start = starts[np.uint64(window)] + at
            low, high = low + load(spectra, start), high + load(spectra, start + LANES)
        store(sums, at, low)
        store(sums, at + LANES, high)
    return (np.float64(sums[0]), 0.0) if s.still else find_highest(sums, s.bins)


@stage
def _take_peak(values: Singles, count: int) -> tuple[float, float]:
    """Remove the highest peak of a circular array, and return its height and place."""
    height, at = find_highest(values, count)
    for beside in range(int(at) - c.PEAK_WIDTH, int(at) + c.PEAK_WIDTH + 1):
        values[beside % count] = 0
    return height, at


@stage
def _offer(work: Work, height: float, delay: float, doppler: float) -> None:
    s, guesses, at = work.state, work.guesses, work.state.guesses
    if height > 0 and s.first - s.guard <= delay <= s.last + s.guard:
        while at and guesses[at - 1].score < height:
            guesses[at] = guesses[at - 1]
            at -= 1
        guesses[at].score, guesses[at].delay, guesses[at].doppler = height, delay, doppler
        s.guesses = min(s.guesses + 1, c.MAX_CANDIDATES)


@stage
def nearest_alias(s: Record, delay: float, doppler: float, to: float) -> tuple[float, float]:
    """Of the aliases on straight ramps, the one nearest to a delay."""
    beat = 1.0 if s.still else 0.5
    step = beat / abs(s.ramp)
    count = np.rint((to - delay) / step)
    count += int(delay + count * step < s.first - s.guard) - int(delay + count * step > s.last)
    return delay + count * step, wrapped(doppler + count * beat)
