"""Find the delays and Doppler shifts at which the beam may hold an echo."""

import math

import numpy as np

from fmcw_lidar_ros.compiled.fft import PAIR, REPEATED, add_spectrum, short_spectra, to_lanes
from fmcw_lidar_ros.compiled.jit import inline, outline, stage
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    MAX_COUNT,
    Row,
    add_counts,
    counts,
    highest_count,
    integers,
    lane_index,
    larger_counts,
    load,
    singles,
    splat,
    store,
    to_integers,
    total,
)
from fmcw_lidar_ros.compiled.vector_math import derotate, find_highest, wrapped_cos_sin
from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.general.blocks import echo_phase, row_of, wrapped
from fmcw_lidar_ros.estimation.iff.general.delays import has_same_beats
from fmcw_lidar_ros.estimation.iff.general.workspace import Work

_SUMMED = 2 * REPEATED  # Bins at once, so that no addition waits for the one before.
_LEAST_COUNTS = 8.0  # For the noise's power in a bin. Rounding then adds 0.1% to its variance.


@stage
def add_candidates(work: Work, near: float, far: float, floor: float) -> None:
    """Fill `work.candidates` with the best peaks between two delays, highest first.

    A peak's height is its energy beyond the noise, in noise powers. It must pass `floor`.
    """
    count, work.candidate_count = math.ceil((far - near) / work.anchor_spacing), 0
    is_coarse = work.by_chirp and count > c.FEW_ANCHORS
    count = (count + 1) // 2 if is_coarse else count
    is_gate, width = near == work.first and far == work.far, (far - near) / max(count, 1)
    if not work.by_chirp:
        _to_windows(work, work.real_part, work.imag_part, work.windows)
    for number in range(count):
        search_anchor(work, near + (number + 0.5) * width, width, number if is_gate else -1, floor)
    if is_coarse and _is_faint(work):
        for number in range(count + (far - near < work.period)):
            search_anchor(
                work, near + number * width, width, count + number if is_gate else -1, floor
            )


@stage
def search_anchor(work: Work, anchor: float, width: float, number: int, floor: float) -> None:
    """An anchor with a `number` of 0 or more is the same in each beam, so its carrier is kept."""
    slot = number if 0 <= number < work.max_carriers else work.max_carriers
    if slot == work.max_carriers or not singles(work.carrier_used)[slot]:
        _fill_carrier(work, anchor, width, slot)
    if work.by_chirp:
        _pair_peaks(work, slot, anchor, floor)
    else:
        _sum_tracks(work, slot, anchor, width, floor)


@inline
def _is_faint(work: Work) -> bool:
    height = (
        work.candidates[0].height * (work.candidate_count > 0) / work.thresholds[work.chirp_level]
    )
    return height > c.FAINT_PEAK and (height < c.CLEAR_PEAK or work.echo_count > 0)


@outline
def _fill_carrier(work: Work, anchor: float, width: float, slot: int) -> None:
    """The phasors of a still echo at an anchor, and how fast its beat grows with the delay."""
    kept, trigger, counted = work.kept_part, work.trigger, splat(0.0)
    # Other beams use it too, so it has neither this one's wild samples nor its trigger.
    work.kept_part, work.trigger, work.dechirped_delay = work.unblanked, 0.0, math.nan
    used, (cosines, sines) = echo_phase(work, anchor, 0.0), _carrier(work, slot)
    work.kept_part, work.trigger = kept, trigger
    if not work.by_chirp:
        cosines, sines = work.new_carrier, row_of(work.new_carrier, 1, work.sample_width)
    for at in range(0, work.samples, LANES):
        cos, sin = wrapped_cos_sin(load(work.phase, at))
        store(cosines, at, cos * load(used, at))
        store(sines, at, sin * load(used, at))
        counted += load(used, at)
    singles(work.carrier_used)[slot] = total(counted)
    if not work.by_chirp:
        _to_windows(work, cosines, sines, _carrier(work, slot)[0])
    # A parabola through the mean beats of three delays, each window's own.
    late, frequency, reach = (
        work.origin - int(np.rint(anchor)),
        work.laser_frequency,
        math.floor(width / 2),
    )
    reach, rates = max(reach, 1), singles(_rates(work, 2 * slot))
    for window in range(0 if work.by_chirp else work.window_count):
        start, end = window * work.window, min((window + 1) * work.window, work.samples)
        nearer = farther = splat(0.0)
        for at in range(late + start, late + end, LANES):
            middle, inside = load(frequency, at), lane_index() < late + end - at
            nearer += (middle - load(frequency, at + reach)) * inside
            farther += (middle - load(frequency, at - reach)) * inside
        rates[window] = total(farther - nearer) / (2 * reach * (end - start))
        singles(_rates(work, 2 * slot + 1))[window] = total(farther + nearer) / (
            2 * reach**2 * (end - start)
        )


@inline
def _carrier(work: Work, slot: int) -> tuple[Row, Row]:
    cosines = row_of(work.carriers, 2 * slot, work.sample_width)
    return cosines, row_of(cosines, 1, work.sample_width)


@inline
def _to_windows(work: Work, real: Row, imag: Row, target: Row) -> None:
    to_lanes(real, work.window_count, work.window, target)
    to_lanes(imag, work.window_count, work.window, row_of(target, 1, work.sample_width))


@inline
def _rates(work: Work, row: int) -> Row:
    return row_of(work.window_rates, row, (work.window_count + LANES - 1) & -LANES)


@inline
def _scale(work: Work) -> float:
    """Gives noise a power of 1 in the spectrum of a whole window."""
    return work.samples / (work.residual * work.window)


@outline
def _pair_peaks(work: Work, slot: int, anchor: float, floor: float) -> None:
    """On straight ramps an echo is one tone while the laser rises, and one while it falls."""
    up, down = work.spectra, row_of(work.spectra, 2, work.bins)
    low, searched, top_up, top_down = 0, 0, 0.0, 0.0
    number = math.floor((-anchor - work.first_turn) / work.turn_spacing)
    # Part of a period may hold no more of one chirp than a short piece.
    shortest = c.SHORTEST_PIECE * work.chirp if work.still or work.turns > c.WHOLE_PERIOD else 1.0
    while low < work.samples:
        high = math.ceil(anchor + work.first_turn + (number + 1) * work.turn_spacing)
        high, falling = min(high, work.samples), work.turns > 0 and number % 2 == 1
        if high - low >= shortest:
            _load_piece(work, slot, low, high, falling and work.still)
            searched += high - low
            if falling and not work.still:
                top_down = add_spectrum(
                    work.transform, high - low, _scale(work), down, not top_down
                )
            else:
                top_up = add_spectrum(work.transform, high - low, _scale(work), up, not top_up)
        low, number = high, number + 1
    noise = singles(work.carrier_used)[slot] * searched / work.samples / work.window
    floor = _raised(work, floor)
    if not top_up + top_down - noise > floor or not (top_up and (work.still or top_down)):
        return
    # An echo's peak with a sidelobe or with noise is no further echo.
    least = c.CHIRP_BALANCE * min(top_up, top_down)
    falls, count = singles(work.falling_peaks), 0
    while not work.still and count < c.PEAKS_PER_CHIRP:
        falls[2 * count], falls[2 * count + 1] = _take_beat(work, down)
        if count and not falls[2 * count] > max(least, floor + noise - top_up):
            break
        count += 1
    for rise in range(c.PEAKS_PER_CHIRP):
        height, beat = _take_beat(work, up)
        if rise and not height > max(least, floor + noise - top_down):
            break
        if work.still:
            delay, _ = _nearest_alias(work, anchor + beat / work.ramp, 0.0, anchor)
            if work.real and not _is_searched(work, delay):  # The peak may be a mirror image.
                delay, _ = _nearest_alias(work, -delay - 2 * work.offset / work.ramp, 0.0, anchor)
            _offer(work, height - noise, delay, 0.0, floor)
        for peak in range(count):
            other, fall = np.float64(falls[2 * peak]), np.float64(falls[2 * peak + 1])
            if rise + peak == 0 or min(height, other) > c.CHIRP_BALANCE * max(height, other):
                delay = anchor + (beat - fall) / (2 * work.ramp)
                delay, doppler = _nearest_alias(work, delay, (beat + fall) / 2, anchor)
                _offer(work, height + other - noise, delay, doppler, floor)


@inline
def _raised(work: Work, floor: float) -> float:
    """Until an echo is known, a peak must also come near the best so far."""
    is_first = work.candidate_count and not work.echo_count
    return max(floor, c.CANDIDATE_SHARE * work.candidates[0].height) if is_first else floor


@stage
def _load_piece(work: Work, slot: int, low: int, high: int, conjugate: bool) -> None:
    """Put some samples, less an anchor's phase, in the middle of the transform's input."""
    data, real, imag = work.transform.data, work.real_part, work.imag_part
    cosines, sines = _carrier(work, slot)
    first = to = (work.bins - (high - low)) // PAIR * PAIR
    for at in range(low, high, LANES):
        x, y = derotate(load(real, at), load(imag, at), load(cosines, at), load(sines, at))
        store(data, to, x)
        store(data, to + LANES, y)
        to += PAIR
    inside = lane_index() < (high - low - 1) % LANES + 1
    for at in range(to - PAIR, to, LANES):
        store(data, at, load(data, at) * inside)
    for at in range(first + LANES, to if conjugate else 0, PAIR):
        store(data, at, 0.0 - load(data, at))
    for at in range(0, first, LANES):
        store(data, at, 0.0)
    for at in range(to, 2 * work.bins, LANES):
        store(data, at, 0.0)


@stage
def _take_beat(work: Work, power: Row) -> tuple[float, float]:
    """Remove the highest peak of a spectrum of whole and half bins. Return its height and beat."""
    height, place = find_highest(power, 2 * work.bins)
    half = place >= work.bins
    at = int(place) - half * work.bins
    for step in range(2 * at + half - c.PEAK_WIDTH, 2 * at + half + c.PEAK_WIDTH + 1):
        around = work.bins * (int(step < 0) - int(step >= 2 * work.bins))
        singles(power)[(step & 1) * work.bins + (step >> 1) + around] = 0
    return height, (at + 0.5 * half) / work.bins


@outline
def _sum_tracks(work: Work, slot: int, anchor: float, width: float, floor: float) -> None:
    """Near an anchor, an echo is a tone in each short window. Add the spectra along tracks."""
    tracks = min(math.ceil(work.tracks * width / work.anchor_spacing), work.tracks)
    heights, coarse = work.heights, MAX_COUNT / work.samples  # No track holds more than the beam.
    for unit in (max(coarse, _LEAST_COUNTS), coarse):
        top = _fill_heights(work, slot, width, tracks, unit)
        if top < MAX_COUNT:
            break
    noise = singles(work.carrier_used)[slot] / work.window
    if not top / unit - noise > _raised(work, floor):
        return
    for track in range(tracks, tracks + 5 * LANES, LANES):
        store(heights, track, 0.0)
    for _ in range(min(c.PEAKS_PER_CHIRP, 1 + tracks // c.TRACKS_PER_PEAK)):
        height, place = find_highest(heights, tracks)
        if not height - noise > _raised(work, floor):
            break
        for beside in range(max(int(place) - c.PEAK_WIDTH, 0), int(place) + c.PEAK_WIDTH + 1):
            singles(heights)[beside] = 0
        offset = ((place + 0.5) / tracks - 0.5) * width
        _follow(work, slot, offset)
        doppler = 0.0 if work.still else _highest_bin(work) / work.bins
        _offer(work, height - noise, anchor + offset, wrapped(doppler), floor)


@outline
def _fill_heights(work: Work, slot: int, width: float, tracks: int, unit: float) -> int:
    """With so many counts for the noise's power. Return the highest, in counts."""
    carrier, scale = _carrier(work, slot)[0], unit * _scale(work)
    for window in range(0, work.window_count, LANES):
        signal = row_of(work.windows, window, work.window)
        mixer = row_of(carrier, window, work.window)
        spectra = row_of(work.spectra, window, (work.bins + REPEATED) >> 1)
        short_spectra(
            work.transform, signal, mixer, work.sample_width, work.decimation, scale, spectra
        )
    top, each, step = 0, 1 / unit, width / tracks
    for track in range(tracks):
        height = _follow(work, slot, (track + 0.5) * step - width / 2)
        singles(work.heights)[track], top = height * each, max(top, height)
    return top


@inline
def _follow(work: Work, slot: int, offset: float) -> int:
    """Fill `work.track_sums` with counts for one delay, by Doppler shift. Return the highest."""
    spectra, bins, windows = work.spectra, work.bins, work.window_count
    sums, shifts, width = work.track_sums, work.shifts, work.bins + REPEATED
    rates, bends = _rates(work, 2 * slot), _rates(work, 2 * slot + 1)
    apart, scale = splat(offset), splat(offset * (work.decimation * bins))
    for at in range(0, windows, LANES):
        store(shifts, at, to_integers((load(rates, at) + load(bends, at) * apart) * scale))
    if work.still:
        height = 0
        for window in range(windows):
            height += int(counts(spectra)[window * width + (integers(shifts)[window] & (bins - 1))])
        return height
    top = splat(0.0)
    for at in range(0, bins, _SUMMED):
        low = high = splat(0.0)
        for window in range(windows):
            row, shift = spectra + 2 * window * width, integers(shifts)[window] + at
            low = add_counts(low, load(row + 2 * (shift & (bins - 1)), 0))
            high = add_counts(high, load(row + 2 * (shift + REPEATED & (bins - 1)), 0))
        store(sums, at >> 1, low)
        store(sums, (at >> 1) + LANES, high)
        top = larger_counts(top, larger_counts(low, high))
    return int(highest_count(top))


@outline
def _highest_bin(work: Work) -> int:
    best, highest = 0, 0
    for at in range(work.bins):
        if counts(work.track_sums)[at] > highest:
            best, highest = at, int(counts(work.track_sums)[at])
    return best


@stage
def _offer(work: Work, height: float, delay: float, doppler: float, floor: float) -> None:
    candidates, at = work.candidates, work.candidate_count
    if not (height > floor and _is_searched(work, delay)):
        return
    # Of those with the same beats only the best is kept: its aliases are tried later.
    for index in range(work.candidate_count if work.by_chirp else 0):
        if has_same_beats(work, candidates[index], delay, doppler):
            if candidates[index].height >= height:
                return
            at = index
            break
    work.candidate_count = min(
        work.candidate_count + (at == work.candidate_count), c.MAX_CANDIDATES
    )
    while at and candidates[at - 1].height < height:
        candidates[at] = candidates[at - 1]
        at -= 1
    candidates[at].height, candidates[at].delay, candidates[at].doppler = height, delay, doppler


@inline
def _is_searched(work: Work, delay: float) -> bool:
    return work.first - work.guard <= delay <= work.last + work.guard


@stage
def _nearest_alias(work: Work, delay: float, doppler: float, to: float) -> tuple[float, float]:
    """Of the aliases on straight ramps, the one nearest to a delay."""
    step = work.alias_step
    count = np.rint((to - delay) / step)
    nearest = delay + count * step
    count += int(nearest < work.first - work.guard) - int(nearest > work.last)
    return delay + count * step, wrapped(doppler + count * work.alias_shift)
