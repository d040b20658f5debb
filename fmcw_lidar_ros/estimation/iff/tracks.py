"""Propose echoes on any sweep, from spectra of short windows that are added along tracks.

Dechirp at an anchor. An echo near it is then a tone in each window, whose frequency is the Doppler
shift plus the window's chirp rate times the delay from the anchor, as in equation (2).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv

from fmcw_lidar_ros.compiled.fft import LEAST_LONG, Fft, long_spectrum, make_fft, short_spectra
from fmcw_lidar_ros.compiled.jit import inline, routine
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Planes,
    Singles,
    choose,
    highest,
    lane_index,
    larger,
    load,
    padded,
    splat,
    store,
)
from fmcw_lidar_ros.compiled.vector_math import find_highest, vertex, wrap
from fmcw_lidar_ros.estimation.iff.dechirp import Dechirped, dechirp, frequency_before, place_of
from fmcw_lidar_ros.estimation.iff.laser import Laser
from fmcw_lidar_ros.estimation.iff.model import Model, power_of_two
from fmcw_lidar_ros.estimation.iff.state import Beam, Slots, propose, wrapped
from fmcw_lidar_ros.sensor.sensor import Sensor, sweep_of

_WINDOWS_PER_CHIRP = 10  # Adding ten spectra costs about 3 dB against one, and bears any bend.
_SHORTEST_WINDOW = LANES
_WINDOW_PHASE_NOISE = (
    0.1  # Cycles squared that the laser may gain in a window: a line two bins wide.
)
_ANCHOR_BEND = 0.25  # Cycles that a window's ends may lag its middle, half way between anchors.
_ANCHORS_PER_CHIRP = 8  # At least. A turn then spoils at most a sixteenth of a chirp.
_STRETCH = 1.1  # Anchors move this much apart if one fewer then covers the range gate.
_ANCHOR_PHASE_NOISE = 0.3  # Radians squared of a measured laser between anchors: at most 0.65 dB.
# A laser that needs a reference may bend by 2% of its span, about once or twice a chirp.
_LASER_BEND = 0.02 * 2 * (2 * math.pi) ** 2
# Additions that the search of one beam may take, those too few to matter, and those of an anchor's
# dechirp and transforms for each sample.
_MAX_WORK, _SMALL_WORK, _WORK_PER_ANCHOR = 2e9, 2e7, 100
_NOISE_PEAKS = 1.5  # That are followed up in an empty beam, since the windows cost an echo much.
_PEAKS, _PEAK_WIDTH, _PEAK_SHARE = 4, 3, 0.7  # At most; tracks on either side; of the best.
_SECOND_SURFACE = 0.3  # A second peak with this share of the first may be another surface's.
_SECOND_ON_RAMPS = 0.65  # There, any track that shares one ramp with the echo has half.
_CHUNK = 4 * LANES  # Bins that are added at once.


class Tracks(NamedTuple):
    fft: Fft
    window: int
    windows: int
    spacing: float
    """Between anchors."""
    tracks: int
    """About each anchor."""
    in_gate: int
    anchors: int
    """Those that cover the range gate, and all. There are none if the ramps are searched."""
    floor: float
    """The height from which a track is followed up."""

    @property
    def reach(self) -> float:
        return self.anchors * self.spacing


def make_tracks(sensor: Sensor, model: Model, is_needed: bool) -> Tracks:
    if not is_needed:
        return Tracks(make_fft(LEAST_LONG), LANES, 0, 1.0, 0, 0, 0, 0.0)
    gate, longest = model.far - model.first, model.chirp / _WINDOWS_PER_CHIRP
    if model.diffusion * model.far > _WINDOW_PHASE_NOISE / 2:
        longest = min(longest, _WINDOW_PHASE_NOISE / model.diffusion)
    window = max(_SHORTEST_WINDOW, power_of_two(longest))
    while True:
        spacing = _anchor_spacing(sensor, model, window)
        spacing = max(spacing, gate / math.ceil(gate / spacing / _STRETCH) * (1 + 1e-9))
        tracks = math.ceil(spacing * 2 * window * model.rate)
        affordable = spacing * _MAX_WORK / (model.samples * _anchor_work(model, tracks, window))
        if gate <= affordable / 2 or window == _SHORTEST_WINDOW:
            break
        window //= 2
    gate = min(gate, affordable)
    beyond = max(affordable * _SMALL_WORK / _MAX_WORK, min(gate, affordable / 2))
    reach = min(gate + beyond, model.last - model.first)
    in_gate, anchors = math.ceil(gate / spacing), math.ceil(reach / spacing)
    cells = max(2.0, in_gate * tracks / 2 * (window if model.moving else 1)) / _NOISE_PEAKS
    floor = float(gammainccinv(model.samples / window, 1 / cells)) * window
    windows = math.ceil(model.samples / window)
    return Tracks(make_fft(2 * window), window, windows, spacing, tracks, in_gate, anchors, floor)


def work_per_sample(sensor: Sensor, model: Model) -> float:
    """The additions that a search of the range gate takes, or infinity if it cannot cover that."""
    plan = make_tracks(sensor, model, is_needed=True)
    is_covered = plan.in_gate * plan.spacing >= model.far - model.first
    return plan.in_gate * _anchor_work(model, plan.tracks, plan.window) if is_covered else math.inf


def _anchor_work(model: Model, tracks: int, window: int) -> float:
    return _WORK_PER_ANCHOR + tracks * (2 if model.moving else LANES / window)


def _anchor_spacing(sensor: Sensor, model: Model, window: int) -> float:
    per_second, chirp = sensor.sample_rate, sensor.chirp_duration * sensor.sample_rate
    time = np.arange(0, min(model.samples, 2 * chirp) + window, window / 2) / per_second
    frequency = sweep_of(sensor).frequency(time + sensor.trigger_delay) / per_second
    # A quantile, since sharp turns spoil only the windows that they fall in.
    bend = float(np.quantile(np.abs(np.diff(frequency, 2)), 0.7)) / (window / 2) ** 2
    shortest = min(model.rise, model.period - model.rise) if model.ramps != 1 else chirp
    spacing = max(shortest, chirp / 4) / _ANCHORS_PER_CHIRP
    if model.measured:
        bend += _LASER_BEND * sensor.bandwidth / per_second / chirp**2
        noise = 2 * np.pi * sensor.linewidth / per_second
        spacing = min(spacing, _ANCHOR_PHASE_NOISE / max(noise, 1e-30))
        spacing = min(spacing, sensor.reference_delay * per_second)
    return min(spacing, model.last - model.first, 16 * _ANCHOR_BEND / max(bend * window**2, 1e-30))


def tracks_room(plan: Tracks) -> int:
    """Floats for the windows' spectra and rates, one anchor's tracks, and the tops of all."""
    windows = padded(plan.windows)
    anchor = windows * (2 * plan.window + _CHUNK + 2) + plan.tracks * (windows + 2 * LANES)
    return anchor + 2 * padded(plan.anchors * plan.tracks)


@routine
def propose_from_tracks(
    model: Model,
    plan: Tracks,
    laser: Laser,
    slots: Slots,
    beam: Beam,
    anchors: tuple[int, int],
    dechirped: Dechirped,
    buffer: Planes,
    spectra: Singles,
) -> None:
    """Search from the first of `anchors` up to the second."""
    bins, windows = 2 * plan.window, -(-plan.windows // LANES) * LANES
    rates = windows * (bins + _CHUNK)
    shifts, tops = rates + 2 * windows, rates + (2 + plan.tracks) * windows
    heights = tops + 2 * LANES * plan.tracks
    count = (anchors[1] - anchors[0]) * plan.tracks
    places, step = heights + -(-count // LANES) * LANES, plan.spacing / plan.tracks
    store(spectra, places - LANES, 0.0)
    for anchor in range(anchors[0], anchors[1]):
        delay = model.first + (anchor + 0.5) * plan.spacing
        wanted = min(delay, model.last), model.offset, 0.0
        dechirp(
            model, laser, beam, slots.samples, slots.kept, wanted, dechirped, not laser.is_whole
        )
        _transform(model, plan, dechirped.values, buffer, spectra)
        for side in range(2):
            # Half way to the farthest track, the mean chirp rate of each window.
            later = min(wanted[0] + (side - 0.5) * plan.spacing / 2, model.last)
            _rates(model, plan, laser, beam.table, later, spectra, rates + side * windows)
        for track in range(plan.tracks):
            later = delay - wanted[0] + (track + 0.5) * step - plan.spacing / 2
            for k in range(0, windows, LANES):
                turns = load(spectra, rates + (later > 0) * windows + k) * later
                store(spectra, shifts + track * windows + k, (wrap(turns) + 1.0) * bins + 0.5)
        if model.moving:
            _add_along_tracks(plan, spectra, shifts, tops)
        for track in range(plan.tracks):
            at, own = (anchor - anchors[0]) * plan.tracks + track, shifts + track * windows
            found = _best_bin(model, plan, spectra, own, tops + 2 * LANES * track)
            spectra[heights + at], spectra[places + at] = found
    first, top, beam.separation = 0, 0.0, 0.0
    second = _SECOND_ON_RAMPS if model.ramps == 2 and model.moving else _SECOND_SURFACE
    for peak in range(_PEAKS):
        height, track = find_highest(spectra, heights, count)
        first, top = (first, top) if peak else (track, height - model.samples)
        if not height > max(plan.floor, model.samples + second * top):
            break
        doppler = model.offset + spectra[places + track] / bins
        is_own = abs(track - first) * step < (model.alias_step or math.inf) / 2  # And no alias.
        if (
            peak
            and is_own
            and not beam.separation
            and height - model.samples > 2 * (plan.floor - model.samples)
        ):
            apart = abs(wrapped((spectra[places + track] - spectra[places + first]) / bins))
            beam.separation = max(abs(track - first) * step * model.rate, apart)
        if height > model.samples + _PEAK_SHARE * top:
            delay = model.first + anchors[0] * plan.spacing + (track + 0.5) * step
            if 0 < track < count - 1:
                delay += step * vertex(
                    spectra[heights + track - 1], height, spectra[heights + track + 1]
                )
            propose(model, beam, slots.readings[beam.slot], delay, doppler, 0.0, plan.window)
        for k in range(max(track - _PEAK_WIDTH, 0), min(track + _PEAK_WIDTH + 1, count)):
            spectra[heights + k] = 0


@inline
def _transform(
    model: Model, plan: Tracks, values: Planes, buffer: Planes, spectra: Singles
) -> None:
    """Each window's spectrum, followed by its start again so that a track can pass its end."""
    window, bins = plan.window, 2 * plan.window
    stride = bins + _CHUNK
    for at in range(-(-model.samples // LANES) * LANES, plan.windows * window, LANES):
        store(values, at, 0.0)
    for k in range(0, plan.windows, 1 if bins >= LEAST_LONG else LANES):
        if bins >= LEAST_LONG:
            for at in range(0, window, LANES):
                store(buffer, at, load(values, k * window + at))
                store(buffer, window + at, 0.0)
            long_spectrum(plan.fft, buffer, spectra, k * stride)
        else:
            short_spectra(plan.fft, values, k * window, buffer, spectra, k * stride, stride)
    for row in range(0, plan.windows * stride, stride):
        for at in range(row, row + min(bins, _CHUNK), LANES):
            store(spectra, at + bins, load(spectra, at))


@inline
def _rates(
    model: Model, plan: Tracks, laser: Laser, table: int, delay: float, spectra: Singles, at: int
) -> None:
    """The mean chirp rate of an echo in each window."""
    last, share = plan.windows - 1, np.float32(1 / plan.window)
    index, back = place_of(table, -delay)
    before = frequency_before(laser, index, back)
    for k in range(last):
        after = frequency_before(laser, index + (k + 1) * plan.window, back)
        spectra[np.uintp(at + k)], before = (after - before) * share, after
    after = frequency_before(laser, index + model.samples, back)
    spectra[at + last] = (after - before) / (model.samples - last * plan.window)


@routine
def _add_along_tracks(plan: Tracks, spectra: Singles, shifts: int, tops: int) -> None:
    """For each track, write a vector of its highest sums and one of the bins that they start at.

    All tracks pass a few bins before the next are taken, so that those stay in the cache.
    """
    bins, stride, windows = (
        2 * plan.window,
        2 * plan.window + _CHUNK,
        -(-plan.windows // LANES) * LANES,
    )
    for at in range(tops, tops + 2 * LANES * plan.tracks, LANES):
        store(spectra, at, 0.0)
    for first in range(0, bins, _CHUNK):
        for track in range(plan.tracks):
            a = b = c = d = splat(0.0)
            for k in range(plan.windows):
                shift = int(spectra[np.uintp(shifts + track * windows + k)])
                at = k * stride + (shift + first & bins - 1)
                a, b = a + load(spectra, at), b + load(spectra, at + LANES)
                if bins > _CHUNK // 2:
                    c, d = c + load(spectra, at + 2 * LANES), d + load(spectra, at + 3 * LANES)
            to, start = tops + 2 * LANES * track, first
            top, place = load(spectra, to), load(spectra, to + LANES)
            for sums in (a, b, c, d):
                place, top, start = (
                    choose(sums > top, start, place),
                    larger(sums, top),
                    start + LANES,
                )
            store(spectra, to, top)
            store(spectra, to + LANES, place)


@inline
def _best_bin(
    model: Model, plan: Tracks, spectra: Singles, shifts: int, tops: int
) -> tuple[float, float]:
    """The highest sum along a track, and the bin of its Doppler shift."""
    if not model.moving:
        return _along(plan, spectra, shifts, 0), 0.0
    top, place = load(spectra, tops), load(spectra, tops + LANES)
    height = np.float64(highest(top))
    if height < plan.floor:
        return height, 0.0
    peak = int(highest(choose(top < height, 0.0, place + lane_index())))
    before, after = _along(plan, spectra, shifts, peak - 1), _along(plan, spectra, shifts, peak + 1)
    return height, peak + vertex(before, height, after)


@routine
def _along(plan: Tracks, spectra: Singles, shifts: int, place: int) -> float:
    """The sum along a track, at one bin."""
    bins, height = 2 * plan.window, np.float32(0)
    for k in range(plan.windows):
        at = k * (bins + _CHUNK) + (int(spectra[np.uintp(shifts + k)]) + place & bins - 1)
        height += spectra[np.uintp(at)]
    return np.float64(height)
