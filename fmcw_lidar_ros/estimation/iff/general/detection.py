"""Decide whether a match is an echo, or else noise, a sideband or distortion."""

import math

import numpy as np

from fmcw_lidar_ros.compiled.jit import inline, stage
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    absolute,
    lane_index,
    load,
    singles,
    splat,
    store,
    total,
)
from fmcw_lidar_ros.compiled.vector_math import wrap
from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.general import workspace as w
from fmcw_lidar_ros.estimation.iff.general.blocks import (
    dechirp,
    echo_phase,
    fill_blocks,
    fold,
    remove_phase,
    wrapped,
)
from fmcw_lidar_ros.estimation.iff.general.delays import signed
from fmcw_lidar_ros.estimation.iff.general.spans import (
    best_level,
    energies_at,
    fill_spans,
    measure,
    measure_level,
    noise_of,
)
from fmcw_lidar_ros.estimation.iff.general.workspace import Record, Work
from fmcw_lidar_ros.sensor.sweeps import Floats


@stage
def margin(work: Work, match: Record, around: float) -> float:
    """How far a match is over the threshold, in at least this much noise. An echo has 1 or more."""
    best = 0.0
    for level in range(work.line_level, work.levels):
        spans = match.spans[level]
        excess = match.energies[level] / max(noise_of(match, level), around) - spans
        best = max(best, excess / (work.thresholds[level] - spans))
    return best


@stage
def noise_around(work: Work, match: Record) -> float:
    """The noise power beside a line, and one deviation more. Receivers' noise is not white."""
    freedom = max(match.spans[work.noise_level] - match.spans[work.line_level], 1.0)
    beside = match.energies[work.noise_level] - match.energies[work.line_level]
    return beside / freedom * (1 + 1 / math.sqrt(freedom))


@stage
def is_white(work: Work, match: Record) -> bool:
    """Whether the noise beside a line is no higher than chance makes it."""
    wide, line = work.matches[w.TRIAL], work.line_level
    dechirp(
        work, match.delay, match.doppler, max(work.block << work.noise_level >> 2, 2 << work.real)
    )
    measure_level(work, work.blocks, work.count, wide, 0)
    for band, level, limit in ((match, work.noise_level, c.NEAR_COLOUR), (wide, 0, c.WIDE_COLOUR)):
        freedom = max(band.spans[level] - match.spans[line], 1.0)
        beside = (band.energies[level] - match.energies[line]) / freedom
        if beside > noise_of(match, line) * (1 + limit / math.sqrt(freedom)):
            return False
    return True


@stage
def is_steady(work: Work) -> bool:
    """An echo has a steadier power than noise."""
    return work.ripple < 1 - c.RIPPLE_DEVIATIONS / math.sqrt(work.kept)


@stage
def is_broad(work: Work, match: Record) -> bool:
    """Whether this is an echo whose phase drifts fast. Unlike noise, its power is steady."""
    level = best_level(work, match, 0)
    in_line = match.energies[work.line_level] > c.BROAD_SHARE * match.energies[level]
    if in_line or match.spans[level] < c.STEADY_SPANS:
        return False
    if match.energies[level] > c.BROAD_SHARE * match.energy and work.ripple < c.STEADY_BEAM:
        return True
    dechirp(work, match.delay, match.doppler, work.block)
    return span_ripple(work, level) < c.STEADY_RIPPLE


@stage
def span_ripple(work: Work, level: int) -> float:
    """The variance of the blocks' power in a level's spans, over its squared mean."""
    fill_spans(work, level, False)
    samples = energy = squares = splat(0.0)
    for at in range(0, work.span_count, LANES):
        each, used = energies_at(work, work.spans, at)
        samples, energy, squares = (
            samples + used,
            energy + each,
            squares + each * each / (used + 1e-9),
        )
    return total(squares) * total(samples) / total(energy) ** 2 - 1.0


@stage
def fill_beats(work: Work, delay: float, doppler: float, beats: Floats) -> None:
    """An echo's mean beat frequency in parts of the beam, or of its first period."""
    delay, part = fold(work, delay), max(int(min(work.samples, work.period) / (w.BEATS + 1)), 1)
    whole, frequency = math.floor(delay), work.laser_frequency
    for index in range(w.BEATS):
        start, beat = work.origin + part // 2 + index * part, splat(0.0)
        for now in range(start, start + part, LANES):
            inside = lane_index() < start + part - now
            beat += (load(frequency, now) - load(frequency, now - whole)) * inside
        swept = singles(frequency)[start + part - whole - 1] - singles(frequency)[start - whole - 1]
        beats[index] = (total(beat) + (delay - whole) * swept) / part + doppler + work.offset


@stage
def is_on_both_chirps(work: Work, match: Record) -> bool:
    """A tone on one chirp, paired with a peak of noise on the other, has energy enough too."""
    if work.still or not work.ramp or work.samples < work.period - 1:
        return True
    level = min(best_level(work, match, work.line_level), work.chirp_level)
    if abs(wrapped(match.delay / work.turn_spacing)) > c.BRIEF_TURN / 2:
        level = work.line_level  # Longer spans would straddle the echo's own turns.
    weaker, stronger = chirp_energies(work, match, level)
    enough = (work.thresholds[level] - match.spans[level]) / 2
    return weaker >= min(c.CHIRP_BALANCE * stronger, enough)


@stage
def chirp_energies(work: Work, match: Record, level: int) -> tuple[float, float]:
    """Beyond the noise and in its units, while the echo rises and falls. The lesser is first."""
    dechirp(work, match.delay, match.doppler, work.block)
    fill_spans(work, level, True)
    noise, both, rising = noise_of(match, level), splat(0.0), splat(0.0)
    middle = match.delay + work.first_turn + work.rise / 2 * work.period
    for at in range(0, work.span_count, LANES):
        each, used = energies_at(work, work.spans, at)
        time = load(work.spans, w.TIME * work.width + at) / (used + 1e-9)
        excess = each * (1 / noise) - (used > 0.5)
        rises = absolute(wrap((time - middle) * (1 / work.period))) < work.rise / 2
        both, rising = both + excess, rising + excess * rises
    up, down = np.float64(total(rising)), np.float64(total(both - rising))
    return min(up, down), max(up, down)


@stage
def is_unresolved(work: Work, echo: Record) -> bool:
    """Whether it shares its beat on one chirp with an echo that is not far weaker."""
    for index in range(work.echo_count):
        other = work.echoes[index]
        share = _agreement(work, echo.beats, other.beats, 1.0, other.beats, 0.0, c.UNRESOLVED_CELLS)
        is_other = other.power != echo.power and other.power > c.RIVAL_POWER * echo.power
        if is_other and share > c.AGREEING_SHARE / 2:
            return True
    return False


@stage
def carrier_of(work: Work, match: Record) -> int:
    """The known echo of which a match is a sideband, from phase noise, speckle or a bend; or -1."""
    beats = match.beats
    level = min(best_level(work, match, work.line_level), work.chirp_level)
    noise = noise_of(match, level)
    excess = match.energies[level] - noise * match.spans[level]
    faint = excess < c.LINE_CONTRAST * noise_around(work, match)
    fill_beats(work, match.delay, match.doppler, beats)
    for index in range(work.echo_count):
        echo = work.echoes[index]
        cells = max(c.PEDESTAL_CELLS if faint else c.OWN_CELLS, _line_cells(work, echo))
        if _agree(work, beats, echo.beats, 1.0, echo.beats, 0.0, cells):
            return index
        for side in range(1 + work.real if faint else 0):
            echo_phase(work, echo.delay, echo.doppler)
            for at in range(0, work.samples, LANES):
                store(work.other_phase, at, load(work.phase, at) * 2.0)
            used, twin = echo_phase(work, match.delay, match.doppler), work.matches[w.TRIAL]
            for at in range(0, work.samples, LANES):
                own = load(work.phase, at) * (2.0 * side - 1)
                store(work.phase, at, wrap(load(work.other_phase, at) + own))
            remove_phase(work, used)
            fill_blocks(work, work.block)
            measure(work, twin, level, level)
            if twin.energies[level] - noise * twin.spans[level] > c.SIDEBAND_MIRROR * excess:
                return index
    return -1


@inline
def is_incoherent(work: Work, echo: Record) -> bool:
    """Whether it comes from well beyond the laser's coherence length."""
    return work.diffusion * abs(signed(work, echo.delay)) > c.INCOHERENT


@inline
def _line_cells(work: Work, echo: Record) -> float:
    """How far the laser's linewidth spreads an incoherent echo."""
    return is_incoherent(work, echo) * c.OWN_LINEWIDTHS * 2 * math.pi * work.diffusion * work.chirp


@stage
def pedestal(work: Work, beats: Floats) -> float:
    """The noise power that the known echoes' phase noise has left along these beats."""
    noise = 0.0
    for index in range(work.echo_count):
        echo = work.echoes[index]
        for part in range(w.BEATS * (1 + work.real)):
            known = echo.beats[part % w.BEATS] * (1 if part < w.BEATS else -1)
            apart = 2 * math.pi * abs(wrapped(beats[part % w.BEATS] - known)) + 1e-12
            tracked = (math.sin(apart * echo.window / 2) / (apart * echo.window / 2)) ** 2
            noise += echo.power * min(echo.delay**2, 2 / apart**2) * (1 - tracked) ** 2
    return 4 * math.pi**2 * work.diffusion * noise / w.BEATS


@stage
def is_distortion(work: Work, echo: Record) -> bool:
    """Whether its beat is a multiple of a far stronger echo's, or the sum of two."""
    for index in range(work.echo_count):
        one = work.echoes[index]
        if not _may_distort(one, echo):
            continue
        for order in c.REAL_HARMONICS if work.real else c.IQ_HARMONICS:
            cells = c.DISTORTION_CELLS if order else c.OWN_CELLS
            cells = max(cells, abs(order) * _line_cells(work, one))
            if _agree(work, echo.beats, one.beats, float(order), one.beats, 0.0, cells):
                return True
        for second in range(work.echo_count):
            other = work.echoes[second]
            for sign in range(-1, 2 if second != index and _may_distort(other, echo) else -1, 2):
                if _agree(
                    work, echo.beats, one.beats, 1.0, other.beats, float(sign), c.DISTORTION_CELLS
                ):
                    return True
    return False


@inline
def _may_distort(source: Record, echo: Record) -> bool:
    return echo.power < c.DISTORTION_POWER * source.power and not source.distortion


@inline
def _agree(
    work: Work, beats: Floats, one: Floats, times: float, other: Floats, again: float, cells: float
) -> bool:
    return _agreement(work, beats, one, times, other, again, cells) > c.AGREEING_SHARE


@stage
def _agreement(
    work: Work, beats: Floats, one: Floats, times: float, other: Floats, again: float, cells: float
) -> float:
    """The share of beats that are within so many cells of `times` x `one` + `again` x `other`."""
    near = 0
    for index in range(w.BEATS):
        known = times * one[index] + again * other[index]
        apart = abs(wrapped(beats[index] - known))
        if work.real:
            apart = min(apart, abs(wrapped(beats[index] + known)))
        near += apart * work.chirp < cells
    return near / w.BEATS
