"""Propose echoes on straight ramps, from one spectrum of each: equation (2).

Take the laser's phase out of a beam, and then that of one ramp. While the echo is on that ramp,
what is left is a tone at doppler + chirp rate x delay. When it is there tells the delay roughly, so
the spectra are taken in windows, and added up for each of a few delays, the anchors.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.fft import LEAST_LONG, Fft, long_spectrum, make_fft
from fmcw_lidar_ros.compiled.jit import inline, routine
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Planes,
    Singles,
    absolute,
    highest,
    lane_index,
    larger,
    load,
    padded,
    pair_sums,
    planes,
    splat,
    store,
)
from fmcw_lidar_ros.compiled.vector_math import find_highest, find_peak, log
from fmcw_lidar_ros.estimation.iff.false_alarms import rarity
from fmcw_lidar_ros.estimation.iff.model import Model, power_of_two
from fmcw_lidar_ros.estimation.iff.priors import log_prior
from fmcw_lidar_ros.estimation.iff.rivals import alias_of
from fmcw_lidar_ros.estimation.iff.state import (
    Beam,
    is_possible,
    lag_of,
    propose,
    within_reach,
    wrapped,
)
from fmcw_lidar_ros.sensor.sensor import Sensor, sample_times, sweep_of

_PADDING = 1.2  # At least. A tone between two bins then loses under 2.7 dB.
_SHORTEST_RAMP = 0.12  # Of a period. A shorter one is no tone to speak of.
_SHORTEST_PIECE = 0.1  # Of a window, at the end of a beam.
_SHORT_BEAM = 4096  # Samples. Searching the whole reach then takes less than asking whether to.
_FOLLOW_UP = 0.7  # Of the threshold. The windows and the bins cost an echo the rest.
_PEAKS = 3  # On each ramp: an echo's may be lower than two of noise.
_RIVAL = 5.0  # Peaks that are this much less rare than the best may still fit better.
# A second peak with this share of the first is another surface's, not phase noise or a sidelobe.
_SECOND_SURFACE = 0.06
_ON_BOTH = 3.0  # Noise has a peak that is so much rarer on both ramps in one beam of 400.
_STILL_A_TONE = 1 / 8  # Of a chirp: the delay up to which a mirror image shows about as well.
_PEAK_WIDTH = 3  # Bins on either side.
_BROADER, _BROAD_GAIN = 4, 1.3  # A line that is so much broader must be so much rarer to be taken.


class Ramps(NamedTuple):
    fft: Fft
    templates: Planes
    """Of all windows, in a row."""
    windows: NDArray[np.intp]
    """For each: its first sample, its length in whole vectors, and where its template starts."""
    members: NDArray[np.intp]
    """(anchors, ramps, most windows): those that are added up, and then -1."""
    noise: NDArray[np.float64]
    """(anchors, ramps): what noise gives their sum."""
    spacing: float
    window: float
    in_gate: int
    """The anchors that cover the range gate."""


def has_ramps(model: Model) -> bool:
    shortest = min(model.rise, model.period - model.rise) / model.period
    return model.straight and (model.ramps == 1 or (model.ramps == 2 and shortest > _SHORTEST_RAMP))


def make_ramps(sensor: Sensor, model: Model) -> Ramps:
    """With no anchors if the sweep has no straight ramps."""
    if not has_ramps(model):
        no_windows = np.zeros((0, 3), np.intp), np.zeros((0, 0, 0), np.intp), np.zeros((0, 0))
        return Ramps(make_fft(LEAST_LONG), planes(0), *no_windows, 1.0, 1.0, 0)
    ramps = [(model.first_turn, model.rise, model.up)]
    ramps += [(model.first_turn + model.rise, model.period - model.rise, model.down)]
    ramps = ramps[: model.ramps]
    spacing = min(min(length for _, length, _ in ramps), model.samples) / 2
    anchors = round(min(model.last, model.period - spacing) / spacing) + 1
    is_long = model.samples > _SHORT_BEAM
    in_gate = min(round(model.far / spacing) + 1, anchors) if is_long else anchors
    # Anchors share the halves of a ramp. Where there is only one, whole ramps find weaker echoes.
    parts = 1 if in_gate == 1 else 2
    window = float(min(max(length for _, length, _ in ramps) / parts, model.samples))
    numbers: dict[tuple[int, int, float, float], int] = {}
    members = [
        [
            [numbers.setdefault(key, len(numbers)) for key in keys]
            for keys in (_windows(model, *ramp, anchor * spacing, parts) for ramp in ramps)
        ]
        for anchor in range(anchors)
    ]
    table = np.full((anchors, len(ramps), 1 + max(len(w) for a in members for w in a)), -1, np.intp)
    for anchor, ramp in np.ndindex(table.shape[:2]):
        table[anchor, ramp, : len(members[anchor][ramp])] = members[anchor][ramp]
    laser = sweep_of(sensor).phase(sample_times(sensor, model.samples))
    at_turn = sweep_of(sensor).frequency(
        (model.first_turn + model.rise / 2) / sensor.sample_rate + sensor.trigger_delay
    )
    templates = []
    for first, end, rate, beat in numbers:
        time = np.arange(end - first)
        cycles = (beat + at_turn / sensor.sample_rate + rate * time / 2) * time - laser[first:end]
        templates.append(np.pad(np.exp(2j * np.pi * cycles), (0, padded(len(time)) - len(time))))
    lengths = np.array([len(each) for each in templates])
    windows = np.c_[[key[0] for key in numbers], lengths, np.cumsum(lengths) - lengths]
    shares = np.array([(end - first) / window for first, end, _, _ in numbers] + [0.0])
    return Ramps(
        make_fft(max(LEAST_LONG, 2 * power_of_two(_PADDING * window))),
        planes(lengths.sum(), np.concatenate(templates) / math.sqrt(window)),
        windows,
        table,
        shares[table].sum(axis=2),
        spacing,
        window,
        in_gate,
    )


def _windows(
    model: Model, start: float, length: float, rate: float, delay: float, parts: int
) -> list[tuple[int, int, float, float]]:
    """Those in which an echo at about this delay is on one ramp.

    Each is its first sample, its end, the chirp rate, and the ramp's frequency at the first sample.
    """
    step = min(length, model.samples) / 2
    delay, size, found = round(delay / step) * step, length / parts, []
    for period in range(-3, math.ceil(model.samples / model.period) + 1):
        begins = start + period * model.period
        for part in range(parts):
            ends = begins + delay + size * np.array([part, part + 1])
            first, end = np.clip(np.rint(ends), 0, model.samples).astype(int).tolist()
            if end - first > _SHORTEST_PIECE * min(size, model.samples):
                beat = round(rate * (first - begins - length / 2), 7) % 1
                found.append((first, end, rate, round(beat, 7)))
    return found


def ramps_room(plan: Ramps) -> int:
    """Floats for every window's spectrum, every anchor's, and two more."""
    return (len(plan.windows) + plan.noise.size + 2) * len(plan.fft.twiddles) * LANES + LANES


@routine
def propose_from_ramps(
    model: Model,
    plan: Ramps,
    beam: Beam,
    samples: Planes,
    readings: NDArray[Any],
    anchors: int,
    buffer: Planes,
    spectra: Singles,
    peaks: NDArray[np.float64],
) -> None:
    """Search the first `anchors`. `peaks` has room for (ramps, `_PEAKS`, 4) numbers."""
    bins, ramps = len(plan.fft.twiddles) * LANES, model.ramps
    sums, spare = len(plan.windows) * bins, len(spectra) - LANES - 2 * bins
    best, most, done, tops = 0, -1.0, 0, spare + bins
    for anchor in range(anchors):
        for ramp in range(ramps):
            at, top = sums + (anchor * ramps + ramp) * bins, splat(0.0)
            so_far = plan.members[anchor, ramp, 0] * bins
            for place in range(plan.members.shape[2]):
                window = plan.members[anchor, ramp, place]
                if window == done:
                    _transform(plan, samples, beam.start, window, buffer, spectra)
                    done += 1
                if so_far >= 0 and (place == 1 or (place and window >= 0)):
                    more, share = max(window, 0) * bins, np.float32(window >= 0)
                    for k in range(0, bins, LANES):
                        added = load(spectra, so_far + k) + load(spectra, more + k) * share
                        store(spectra, at + k, added)
                        top = larger(added, top)
                    so_far = at
            spectra[tops + anchor * ramps + ramp] = highest(top)
    for anchor in range(anchors):
        both = 0.0
        for ramp in range(ramps):
            at, height = (
                sums + (anchor * ramps + ramp) * bins,
                spectra[tops + anchor * ramps + ramp],
            )
            if plan.noise[anchor, ramp]:
                both += _rarest_line(model, plan, spectra, at, spare, height, anchor, ramp)[0]
            elif model.moving:
                both = -math.inf
        if both > most:
            best, most = anchor, both
    if most < _FOLLOW_UP * model.threshold:
        return
    early = late = own = 0.0
    peaks[:] = 0
    for ramp in range(ramps):
        at = sums + (best * ramps + ramp) * bins
        if plan.noise[best, ramp]:
            place = _find_peaks(model, plan, spectra, at, spare, best, ramp, peaks[ramp])
            own += spectra[at + place]
            for side in (-1, 1):
                other = (best + side) % anchors if model.wraps else best + side
                if anchors > 2 and 0 <= other < anchors and plan.noise[other, ramp]:
                    height = spectra[sums + (other * ramps + ramp) * bins + place]
                    early, late = early + (side < 0) * height, late + (side > 0) * height
    # An echo that is x of a window later has (1 - x)^2 in the first and x^2 in the one after.
    tilt = (late - early) / own if early and late else 0.0
    rough = (best + tilt / (1 + 0.8 * abs(tilt))) * plan.spacing
    spread = plan.spacing * (0.05 + 1.5 / math.sqrt(own) if early and late else 0.5)
    _pair_up(model, plan, beam, readings, peaks, rough, spread)


@inline
def _transform(
    plan: Ramps, samples: Planes, start: int, window: int, buffer: Planes, spectra: Singles
) -> None:
    bins, length = len(plan.fft.twiddles) * LANES, plan.windows[window, 1]
    first, template = start + plan.windows[window, 0], plan.windows[window, 2]
    for at in range(0, length, LANES):
        store(buffer, at, load(samples, first + at) * load(plan.templates, template + at))
    for at in range(length, bins, LANES):
        store(buffer, at, 0.0)
    long_spectrum(plan.fft, buffer, spectra, window * bins)


@inline
def _rarest_line(
    model: Model,
    plan: Ramps,
    spectra: Singles,
    at: int,
    spare: int,
    top: float,
    anchor: int,
    ramp: int,
) -> tuple[float, int, int]:
    """The rarity of a spectrum's best line, its width in bins, and the spectrum at that width.

    Phase noise, a bend or speckle may spread an echo over many bins of a long window.
    """
    bins, noise = len(plan.fft.twiddles) * LANES, plan.noise[anchor, ramp]
    best = rarity(top, noise), 1, at
    # A line that is clear by itself is not merged with its neighbours, which may be echoes too.
    least = _PEAKS * best[0] * (best[0] > 2 * model.threshold)
    count, width = bins // _BROADER, _BROADER
    while count >= max(2 * model.block, LEAST_LONG // 2):
        peak = splat(0.0)
        for k in range(0, count, LANES):
            source = at + _BROADER * k
            first = pair_sums(load(spectra, source), load(spectra, source + LANES))
            second = pair_sums(load(spectra, source + 2 * LANES), load(spectra, source + 3 * LANES))
            store(spectra, spare + k, pair_sums(first, second))
            peak = larger(pair_sums(first, second), peak)
        cells = width * plan.window / bins
        broad = rarity(highest(peak) * cells / width, noise * cells) + log(cells)
        if broad > max(_BROAD_GAIN * best[0], least):
            best = broad, width, spare
        at, spare, count, width = spare, spare + count, count // _BROADER, width * _BROADER
    return best


@routine
def _find_peaks(
    model: Model,
    plan: Ramps,
    spectra: Singles,
    at: int,
    spare: int,
    anchor: int,
    ramp: int,
    peaks: NDArray[np.float64],
) -> int:
    """Write each peak's beat, rarity, height and span. Returns the bin of the first."""
    bins = len(plan.fft.twiddles) * LANES
    top, first = find_highest(spectra, at, bins)
    _, width, source = _rarest_line(model, plan, spectra, at, spare, top, anchor, ramp)
    count, at = bins // width, spare + bins
    cells = max(1.0, width * plan.window / bins)
    noise = plan.noise[anchor, ramp] * cells
    for k in range(0, count, LANES):
        store(spectra, at + k, load(spectra, source + k) * (cells / width))
    for peak in peaks:
        top, place, offset = find_peak(spectra, at, count)
        peak[0] = ((place + offset + 0.5) * width - 0.5) / bins
        peak[1], peak[2], peak[3] = rarity(top, noise) + log(cells), top, plan.window / cells
        if peak[1] < min(peaks[0, 1] - _RIVAL, _FOLLOW_UP * model.threshold / 2):
            break  # It is too low for a rival or a second surface, and so are the rest.
        for middle in (place, place * (1 - 2 * model.real)):
            for k in (middle - _PEAK_WIDTH & -LANES, middle + _PEAK_WIDTH & -LANES):
                is_apart = absolute(lane_index() + (k - middle)) > _PEAK_WIDTH
                store(spectra, at + (k & count - 1), load(spectra, at + (k & count - 1)) * is_apart)
    return first


@inline
def _pair_up(
    model: Model,
    plan: Ramps,
    beam: Beam,
    readings: NDArray[Any],
    peaks: NDArray[np.float64],
    rough: float,
    spread: float,
) -> None:
    """Propose the pairs of beats that may be the best, and both ways to pair up two surfaces."""
    ups, downs = peaks[0], peaks[model.ramps - 1]
    least = max(ups[0, 1] + downs[0, 1] - _RIVAL, _FOLLOW_UP * model.threshold)
    beam.separation = 0.0
    clear, on_both = model.threshold / 2 + 2, log(len(plan.fft.twiddles) * LANES) + _ON_BOTH
    if model.ramps == 2 and min(ups[1, 1], downs[1, 1]) > on_both:
        clear = min(clear, on_both)
    for ramp in (ups, downs):
        for peak in ramp[1:]:
            if peak[1] > clear and peak[2] > _SECOND_SURFACE * ramp[0, 2]:
                apart = abs(wrapped(peak[0] - ramp[0, 0]))
                apart = min(apart, abs(wrapped(peak[0] + ramp[0, 0]))) if model.real else apart
                beam.separation = min(beam.separation or apart, apart)
    for i in range(_PEAKS):
        for j in range(_PEAKS):
            up, down = ups[i], downs[j]
            if model.moving:
                is_wanted = up[1] + down[1] > least or (beam.has_two_lines and i < 2 and j < 2)
            else:  # One beat is enough, so each ramp proposes alone.
                peak = up if j == 0 else downs[i]
                is_wanted = j < model.ramps and peak[1] > max(ups[0, 1], downs[0, 1]) - _RIVAL
                up = down = peak
            if is_wanted or i + j == 0:
                rate = model.down if j else model.up
                delay, doppler = _likeliest(model, up[0], down[0], rate, rough, spread)
                propose(model, beam, readings, delay, doppler, 0.0, min(up[3], down[3]))
    # The rough delay suits one surface at most, so the pairs are also tried within an FFT's reach.
    for pair in range(4 * (beam.has_two_lines and model.moving)):
        up, down = ups[pair // 2], downs[pair % 2]
        delay, doppler = _likeliest(model, up[0], down[0], model.up, 0.0, model.alias_step / 2)
        propose(model, beam, readings, delay, doppler, 0.0, min(up[3], down[3]))


@routine
def _likeliest(
    model: Model, up: float, down: float, rate: float, rough: float, spread: float
) -> tuple[float, float]:
    """Of the readings that have these beats, the one that best suits the rough delay."""
    best, most = (rough, 0.0), -math.inf
    step = model.alias_step if model.moving else 1 / abs(rate)
    lag = lag_of(model, rough)
    for signs in range(1 + 3 * model.real):
        beats = -up if signs & 1 else up, -down if signs & 2 else down
        # The mirror image of a later echo is less of a tone, so the peak's own sign is likelier.
        cost = (signs > 0) * (lag / (_STILL_A_TONE * model.chirp)) ** 2
        base = alias_of(model, beats[0], beats[1], rate)
        for wanted in (
            rough,
            min(max(rough, step / 2), model.far - step / 2),
            model.near + step / 2,
        ):
            delay = base + np.rint((wanted - base) / step) * step
            within = within_reach(model, delay)
            doppler = beats[0] - model.up * delay if model.moving else model.offset
            doppler -= np.rint(doppler - model.offset)
            off = abs(delay - rough) / spread
            odds = log_prior(model, within, doppler) - cost - off * (1 + off / 4)
            if odds > most and is_possible(model, within, 0.0):
                best, most = (delay, doppler), odds
    return best
