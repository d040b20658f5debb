"""What a sensor and a range gate imply: where to search, in what steps, at what thresholds."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.fft import bins_for
from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.false_alarms import noise_share
from fmcw_lidar_ros.estimation.method import EstimatorSettings
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.ambiguity import (
    beam_chirp_rates,
    repeat_delay,
    separates_velocity,
    shorter_chirp,
)
from fmcw_lidar_ros.sensor.sensor import (
    Sensor,
    exact_beam_length,
    samples_per_period,
    sweep_of,
    to_delay,
    turning_points,
)
from fmcw_lidar_ros.sensor.sweeps import Floats

_MAX_BLOCK, _MIN_WINDOW = 16, 16  # One vector of samples.
_BLOCKS_PER_CHIRP = 16  # At least: each of a line's spans then has four.
_LINE_COHERENCE = 4  # A line's span, in coherence times: 1.4 rad of phase noise.
_NOISE_LINES = 8  # The noise around a line is measured in a band so many lines wide.
_SPANS_PER_CHIRP = 4  # Of a line: few enough to resolve neighbours, enough to follow speckle.
_WINDOWS_PER_CHIRP = 10  # Adding ten spectra costs about 3 dB against one, and bears any bend.
_SEGMENTS_PER_CHIRP, _SEGMENTS_PER_BEAM = 16, 16
_ANCHORS_PER_CHIRP = 4  # Between two, the turns cost an echo at most an eighth of its amplitude.
# Peaks of an empty beam that reach the search's floor between its grid points, and so are followed
# up: with a transform for each chirp, and with tracks, which lose more of an echo.
_NOISE_PEAKS, _NOISE_TRACKS = 1.0, 6.0
_ALIAS_MARGIN = 0.75  # The right alias also joins the chirps in phase, which gains the rest.
_ANCHOR_PHASE_NOISE = 0.3  # rad squared between two anchors: at most 0.65 dB.
_ANCHOR_BEND = 0.25  # Cycles that a window's ends may lag its middle, half way between anchors.
# A laser that needs a reference may bend by 2% of its span, about once or twice a chirp.
_LASER_BEND = 0.02 * 2 * (2 * math.pi) ** 2
_NYQUIST_RANGES = 5  # How far a measured sweep is searched without a range gate.
# Additions that the search of one beam may take, and those that are too few to matter.
_MAX_WORK, _SMALL_WORK = 2e9, 2e7
_FFT_REACH = 0.55  # The beat at half the sample rate, and a tenth for a gate that is rounded up.
# Of those delays on a measured sweep. A later echo overlaps too little of two chirps, and trials
# misplaced it by metres.
_TRUSTED = 2 / 3
_LATEST = 0.9  # Of a ramp. A later echo hardly overlaps it.
_MAX_DELAY = 1e6  # Samples. The tables of the laser reach back this far, in 20 MB.
_BINS_PER_TRACK = 8  # Then the sum before a transform costs the outermost tracks 0.05 dB.
_WORK_PER_ANCHOR = 100  # For each sample: dechirping and a transform.
_STRAIGHT, _NEARLY_STRAIGHT = 1e-3, 0.1  # Of the chirp rate.
_RAMP_SHARE = 0.5  # Of a beam, in equal parts on either ramp. A sinusoid has 0.38.


class Scales(NamedTuple):
    samples: int
    real: bool
    reference_delay: float
    still: bool
    """The Doppler shift is taken to be zero."""
    offset: float
    diffusion: float
    """The variance that the laser's phase gains in a sample, unless that phase is measured."""
    period: float
    chirp: float
    """The part of a chirp that a beam holds, in samples."""
    turns: float
    """How many a beam holds; 0 on a sweep of one ramp."""
    rate: float
    """The RMS chirp rate."""
    ramp: float
    """The chirp rate of a sweep whose ramps are straight enough to have aliases; else 0."""
    alias_step: float
    alias_shift: float
    """The delay and Doppler shift from one alias to the next, or 0. The ramps may be unlike."""
    first: float
    last: float
    """The delays that are searched."""
    is_cut: bool
    """They end short of the sensor's reach, because more would take too long."""
    near: float
    far: float
    """The range gate, within those."""
    wanted: float
    """The end of the user's gate. Where the search cannot reach it, aliases up to there count."""
    guard: float
    """How far past their ends an echo may be measured."""
    prefers_slow: bool
    """Of readings that one photodiode cannot tell apart, the slowest is taken."""
    by_chirp: bool
    """The ramps are so straight that one transform for each finds the beats."""
    first_turn: float
    """A sample, at or before 0, at which a rising chirp starts; or the one ramp."""
    turn_spacing: float
    rise: float
    """The share of a period from there to the next turn."""
    window: int
    bins: int
    decimation: int
    """Samples that are summed before a window's transform. Still targets need only its middle."""
    anchor_spacing: float
    """Between the delays that the search dechirps with."""
    tracks: int
    """Delays that are tried about each."""
    block: int
    """Dechirped samples that are summed before anything else is done with them."""
    segment: int
    """Samples that share a weight in the fit."""
    longest_block: int
    """In the fit of a weak echo."""
    search_floor: float
    """The search's peaks must have this much more energy than noise to be followed up."""
    least_margin: float
    """Once refined, they must have this share of the threshold to have their aliases tried."""
    search_level: int
    alias_level: int
    noise_level: int
    line_level: int
    chirp_level: int
    """The levels of spans: the search's windows, those well within the step between aliases, those
    that show the noise around a line, the shortest that resolve a line, and a whole chirp."""
    max_echoes: int


class Spans(NamedTuple):
    """Ways to cut a beam's blocks into coherent sums, by level. Each has spans twice as long."""

    pieces: NDArray[np.intp]
    """The block that each quarter of a chirp starts at, and the end. Some may be empty."""
    stride: int
    """Each is padded to so many blocks, a power of two. A level's spans are pairs of the last's."""
    lengths: Floats
    """In samples."""
    thresholds: Floats
    """The energy in spans, over the noise power, that an echo must have."""

    def numbers(self, level: int) -> NDArray[np.intp]:
        """Which span of a level each block is in."""
        counts = np.diff(self.pieces)
        first = np.repeat(np.arange(len(counts)) * self.stride - self.pieces[:-1], counts)
        return (first + np.arange(self.pieces[-1])) >> level


def make_scales(sensor: Sensor, settings: EstimatorSettings) -> tuple[Scales, Spans]:
    per_second, period = sensor.sample_rate, samples_per_period(sensor)
    samples, measured = math.floor(exact_beam_length(sensor)), sensor.reference_delay > 0
    rates, two_way = beam_chirp_rates(sensor) / per_second**2, separates_velocity(sensor)
    ramp = float(np.quantile(np.abs(rates), 0.75) if two_way else np.median(rates))
    rate = math.sqrt(np.mean(rates**2)) if two_way else abs(ramp)
    if not rate:
        raise InputError("the laser's frequency is constant in a beam, so it cannot measure range")
    off_ramp = np.abs((np.abs(rates) if two_way else rates) - ramp) / max(abs(ramp), 1e-300)
    straight = bool(np.quantile(off_ramp, 0.95) < _STRAIGHT)
    on_ramp = np.sign(rates[off_ramp < _NEARLY_STRAIGHT])
    has_aliases = len(on_ramp) - abs(on_ramp.sum()) > _RAMP_SHARE * len(rates)
    has_aliases |= straight or not two_way
    turn_spacing = period / 2 if two_way else period
    chirp, still = min(turn_spacing, samples), settings.distance_only or not two_way
    low, high = (turning_points(sensor) - sensor.trigger_delay) * per_second
    by_chirp = straight and not measured and (not two_way or abs(abs(high - low) - period / 2) < 1)
    first_turn = (low if two_way or ramp > 0 else high) % period
    first_turn -= period * (first_turn > 0)

    alias_step, alias_shift = 0.0, 0.0
    if has_aliases:
        alias_step, alias_shift = (1 / abs(ramp), 0.0) if still else (0.5 / abs(ramp), 0.5)
    elif not (still or measured or sensor.real_valued):
        alias_step, alias_shift = _unlike_ramps(rates)

    first, near, far, last = _delays(sensor, settings, ramp, chirp)
    laser_noise = sensor.linewidth / per_second / (2 * np.pi)
    diffusion = 0.0 if measured else laser_noise
    coherence = c.COHERENT / diffusion if diffusion * far > c.INCOHERENT else math.inf
    # Two real samples fit any echo, and leave nothing to measure the noise by.
    fewest = 4 if sensor.real_valued else 2
    block = max(
        fewest,
        power_of_two(min(_MAX_BLOCK, chirp / _BLOCKS_PER_CHIRP, coherence / c.BLOCKS_IN_COHERENCE)),
    )
    is_cut, decimation = False, 1
    if by_chirp:
        window, spacing, tracks = math.ceil(chirp), turn_spacing / _ANCHORS_PER_CHIRP, 1
        bins = bins_for(window)
    else:
        longest = min(chirp / _WINDOWS_PER_CHIRP, _LINE_COHERENCE * coherence)
        window, spacing, tracks, affordable = _track_grid(sensor, rate, longest, far - near, still)
        bins, far = 2 * window, min(far, near + affordable)
        if still:
            decimation = power_of_two(min(bins / (_BINS_PER_TRACK * tracks), window / _MIN_WINDOW))
        beyond = max(affordable * _SMALL_WORK / _MAX_WORK, min(far - near, affordable / 2))
        is_cut = far + beyond < last
        first, last = max(first, near - beyond), min(last, far + beyond)

    line = max(2.0 * block, min(chirp / _SPANS_PER_CHIRP, _LINE_COHERENCE * coherence))
    spans = _spans(samples, block, first_turn if chirp < samples else 0.0, chirp)
    chirp_level = (_SPANS_PER_CHIRP * spans.stride).bit_length() - 1

    def level(length: float) -> int:
        return max(int(np.searchsorted(spans.lengths, length * (1 + 1e-9), "right")) - 1, 0)

    segment = min(chirp / _SEGMENTS_PER_CHIRP, samples / _SEGMENTS_PER_BEAM)
    scales = Scales(
        samples=samples,
        real=sensor.real_valued,
        reference_delay=sensor.reference_delay * per_second,
        still=still,
        offset=sensor.frequency_offset / per_second % 1,
        diffusion=diffusion,
        period=period,
        chirp=float(chirp),
        turns=samples / turn_spacing if two_way else 0.0,
        rate=rate,
        ramp=ramp if has_aliases else 0.0,
        alias_step=alias_step,
        alias_shift=alias_shift,
        first=first,
        last=last,
        is_cut=is_cut,
        near=near,
        far=far,
        wanted=float(to_delay(sensor, settings.max_range or math.inf)) * per_second,
        guard=min(c.GUARD_CELLS / (rate * chirp), (last - first) * c.GUARD_SHARE),
        # A real reference hides the turns. Past an FFT's reach, that guess would often be wrong.
        prefers_slow=sensor.real_valued and (not measured or far * abs(ramp) < _FFT_REACH),
        by_chirp=by_chirp,
        first_turn=float(first_turn),
        turn_spacing=turn_spacing,
        rise=float((high - low) / period % 1),
        window=window,
        bins=bins // decimation,
        decimation=decimation,
        anchor_spacing=spacing,
        tracks=tracks,
        block=block,
        segment=max(1, round(segment / block)) * block,
        # A long block must not straddle a break in the phase.
        longest_block=block if measured or not two_way or sensor.blanking_time else int(segment),
        search_level=level(window),
        alias_level=level(alias_step / _SPANS_PER_CHIRP),
        noise_level=min(level(line / _NOISE_LINES), max(level(line), 1) - 1),
        line_level=max(level(line), 1),
        chirp_level=chirp_level,
        search_floor=0.0,
        least_margin=_least_margin(by_chirp, (far - first) / chirp),
        max_echoes=settings.max_echoes,
    )
    floor = _search_floor(scales)
    thresholds = _thresholds(scales, spans, settings.false_alarm_rate)
    return scales._replace(search_floor=floor), spans._replace(thresholds=thresholds)


def _unlike_ramps(rates: Floats) -> tuple[float, float]:
    """The step and shift that leave the beats of two straight ramps as they are, or zeros."""
    if not rates.min() < 0 < rates.max():
        return 0.0, 0.0
    up, down = float(np.median(rates[rates > 0])), float(np.median(rates[rates < 0]))
    off_ramp = np.minimum(np.abs(rates / up - 1), np.abs(rates / down - 1))
    if np.quantile(off_ramp, 0.95) > _STRAIGHT:
        return 0.0, 0.0
    return 1 / (up - down), -up / (up - down)


def _delays(
    sensor: Sensor, settings: EstimatorSettings, ramp: float, chirp: float
) -> tuple[float, float, float, float]:
    """The first delay to search, the range gate, and the last."""
    per_second, period = sensor.sample_rate, samples_per_period(sensor)
    zero, near, far = (
        to_delay(sensor, [0.0, settings.min_range, settings.max_range or math.inf]) * per_second
    ).tolist()
    first, two_way = min(zero, 0.0), separates_velocity(sensor)
    last = first + period
    if sensor.reference_delay:
        # The echo must overlap the part of the sweep that the reference shows.
        last = chirp if two_way and not sensor.real_valued else _LATEST * chirp
        nyquist = 0.5 / abs(ramp) if ramp else last
        far = far if settings.max_range else near + _NYQUIST_RANGES * nyquist
        far = min(far, max(_TRUSTED * last, near))
    elif not two_way or repeat_delay(sensor, settings.distance_only) * per_second < 0.999 * period:
        # Nothing tells the aliases apart. Without a gate, take the zone that holds `min_range`.
        zone = 0.5 if sensor.real_valued or (two_way and not settings.distance_only) else 1.0
        beat = abs(ramp) * max(near, 0.0)
        if sensor.real_valued:
            beat += math.copysign(1.0, ramp) * sensor.frequency_offset / per_second
        end = max(near, 0.0) + (zone - beat % zone) / abs(ramp)
        far = far if settings.max_range else end
        last = min(max(far, end), last if two_way else _LATEST * period)
    last = min(last, _MAX_DELAY)
    if not near < last:
        raise InputError(
            f"min_range {settings.min_range:g} and sensor.internal_path_length "
            f"{sensor.internal_path_length:g} leave no range within the sensor's reach"
        )
    return first, near, min(far, last), last


def _track_grid(
    sensor: Sensor, rate: float, longest: float, gate: float, still: bool
) -> tuple[int, float, int, float]:
    """The window, the anchors' spacing, the tracks about each, and the affordable delays."""
    per_second, samples = sensor.sample_rate, sensor.samples_per_beam
    chirp = sensor.chirp_duration * per_second
    shortest = (
        shorter_chirp(sensor) * samples_per_period(sensor) if separates_velocity(sensor) else chirp
    )
    window = max(_MIN_WINDOW, power_of_two(longest))
    while True:
        time = np.arange(0, min(samples, 2 * chirp) + window, window / 2) / per_second
        frequency = sweep_of(sensor).frequency(time + sensor.trigger_delay) / per_second
        # A quantile, since sharp turns spoil only the windows that they fall in.
        bend = float(np.quantile(np.abs(np.diff(frequency, 2)), 0.7)) / (window / 2) ** 2
        spacing = max(shortest, chirp / 4) / _ANCHORS_PER_CHIRP / 2
        if sensor.reference_delay:
            bend += _LASER_BEND * sensor.bandwidth / per_second / chirp**2
            noise = 2 * np.pi * sensor.linewidth / per_second
            spacing = min(spacing, _ANCHOR_PHASE_NOISE / max(noise, 1e-30))
            spacing = min(spacing, sensor.reference_delay * per_second)
        spacing = min(spacing, 16 * _ANCHOR_BEND / max(bend * window**2, 1e-30))
        tracks = math.ceil(spacing * 2 * window * rate)
        work = samples * (_WORK_PER_ANCHOR + tracks * (16 / window if still else 2))
        affordable = spacing * _MAX_WORK / work
        if gate <= affordable / 2 or window == _MIN_WINDOW:
            return window, spacing, tracks, affordable
        window //= 2


def _spans(samples: int, block: int, first_turn: float, chirp: float) -> Spans:
    """Spans that are a chirp times a power of two, so that none straddles a turn needlessly."""
    blocks, quarter = math.ceil(samples / block), chirp / _SPANS_PER_CHIRP
    start = -(-first_turn % chirp) if -first_turn % chirp < chirp - block / 2 else 0.0
    count = math.ceil((samples - start - block / 2) / quarter)
    pieces = (
        np.rint((start + quarter * np.arange(count + 1)) / block).clip(0, blocks).astype(np.intp)
    )
    pieces[0], pieces[-1] = 0, blocks
    stride = 1 << int(np.diff(pieces).max() - 1).bit_length()
    levels = np.arange((count * stride - 1).bit_length() + 1)
    lengths = np.where(1 << levels < stride, block, quarter / stride) * 2.0**levels
    return Spans(pieces, stride, lengths, lengths)


def _search_floor(scales: Scales) -> float:
    freedom, sums = scales.samples / (1 + scales.real), math.ceil(scales.samples / scales.window)
    beats = (scales.far - scales.first) * scales.rate
    peaks = _NOISE_PEAKS if scales.by_chirp else _NOISE_TRACKS
    share = noise_share(freedom, sums, scales.window, beats, not scales.still, peaks)
    return max(share * freedom - sums, 0.0)


def _least_margin(by_chirp: bool, gate: float) -> float:
    """Aliases in a gate of this share of a chirp differ in no more of it, at worst out of phase."""
    return max(c.FOLLOW_UP_MARGIN, _ALIAS_MARGIN * (1 - 2 * gate) * by_chirp)


def _thresholds(scales: Scales, spans: Spans, false_alarm_rate: float) -> Floats:
    """The levels from a line's up share the false alarms. Neighbours mostly pass together."""
    freedom = scales.samples / 2 if scales.real else scales.samples
    each = false_alarm_rate / max((len(spans.lengths) - scales.line_level) / 2, 1)
    thresholds = np.full(len(spans.lengths), np.inf)
    for level in range(scales.line_level, len(spans.lengths)):
        length, sums = (
            min(spans.lengths[level], scales.samples),
            len(np.unique(spans.numbers(level))),
        )
        # Past one chirp, a longer span no longer sharpens the delay.
        beats = (scales.far - scales.near) * scales.rate * min(length, scales.chirp) / length
        share = noise_share(freedom, sums, length, beats, not scales.still, each)
        thresholds[level] = share / (1 - share) * (freedom - sums)
    return thresholds


def power_of_two(limit: float) -> int:
    return 1 << max(0, math.floor(math.log2(limit) + 1e-9))
