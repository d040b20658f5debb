"""Decide whether a match is an echo, or else noise, a sideband or distortion."""

import math

from fmcw_lidar_ros.compiled.jit import inline, stage
from fmcw_lidar_ros.compiled.simd import LANES, load, store, total
from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.general import workspace as w
from fmcw_lidar_ros.estimation.iff.general.blocks import (
    best_level,
    dechirp,
    echo_phase,
    energy_between,
    fold,
    noise_of,
    span_energy,
    wrapped,
)
from fmcw_lidar_ros.estimation.iff.general.workspace import Record, Work
from fmcw_lidar_ros.sensor.sweeps import Floats


@stage
def margin(work: Work, match: Record, around: float) -> float:
    """How far a match is over the threshold, in at least this much noise. An echo has 1 or more."""
    best = 0.0
    for level in range(work.state.line_level, len(work.levels)):
        spans = match.spans[level]
        excess = match.energies[level] / max(noise_of(match, level), around) - spans
        best = max(best, excess / (work.levels[level].threshold - spans))
    return best


@stage
def noise_around(s: Record, match: Record) -> float:
    """The noise power beside a line, and one deviation more. Receivers' noise is not white."""
    freedom = max(match.spans[s.noise_level] - match.spans[s.line_level], 1.0)
    beside = match.energies[s.noise_level] - match.energies[s.line_level]
    return beside / freedom * (1 + 1 / math.sqrt(freedom))


@stage
def power_of_beam(work: Work) -> tuple[float, float]:
    """Its energy, and the ripple of its power over that of noise."""
    energy = squares = 0.0
    for at in range(0, work.state.samples, LANES):
        x, y = load(work.samples[w.REAL], at), load(work.samples[w.IMAG], at)
        power = x * x + y * y
        energy, squares = energy + total(power), squares + total(power * power)
    return energy, (squares * work.state.kept / energy**2 - 1) / (1 + work.state.real)


@stage
def is_steady(work: Work) -> bool:
    """An echo has a steadier power than noise."""
    return power_of_beam(work)[1] < 1 - c.RIPPLE_DEVIATIONS / math.sqrt(work.state.kept)


@stage
def is_broad(work: Work, match: Record) -> bool:
    """Whether this is an echo whose phase wanders fast. Unlike noise, its power is steady."""
    level = best_level(match, 0, len(work.levels))
    in_line = match.energies[work.state.line_level] > c.BROAD_SHARE * match.energies[level]
    if in_line or match.spans[level] < c.STEADY_SPANS:
        return False
    if (
        match.energies[level] > c.BROAD_SHARE * match.energy
        and power_of_beam(work)[1] < c.STEADY_BEAM
    ):
        return True
    echo_phase(work, match.delay, match.doppler)
    dechirp(work, work.state.block)
    return span_energy(work, level)[2] < c.STEADY_RIPPLE


@stage
def fill_beats(work: Work, delay: float, doppler: float, beats: Floats) -> None:
    """The mean beat frequency in parts of the beam, or of its first period."""
    s, frequency = work.state, work.laser[w.FREQUENCY]
    delay, part = fold(s, delay), max(int(min(s.samples, s.period) / (w.BEATS + 1)), 1)
    whole = math.floor(delay)
    for index in range(w.BEATS):
        start, beat = s.origin + part // 2 + index * part, 0.0
        for now in range(start, start + part):
            beat += frequency[now] - frequency[now - whole]
        swept = frequency[start + part - whole - 1] - frequency[start - whole - 1]
        beats[index] = (beat + (delay - whole) * swept) / part + doppler + s.offset


@stage
def is_on_both_chirps(work: Work, match: Record) -> bool:
    """A tone on one chirp, paired with a peak of noise on the other, has energy enough too."""
    s = work.state
    if s.still or not s.ramp or s.samples < s.period - 1:
        return True
    level = min(best_level(match, s.line_level, len(work.levels)), s.chirp_level)
    echo_phase(work, match.delay, match.doppler)
    dechirp(work, s.block)
    noise, rising, falling = noise_of(match, level), 0.0, 0.0
    for span in range(work.levels[level].start, work.levels[level].end):
        low, high = work.edges[span], work.edges[span + 1]
        excess = energy_between(work, low, high)[0] / noise - 1
        odd = math.floor(((low + high) * s.block / 2 - s.first_turn) / s.turn_spacing) % 2
        rising, falling = rising + excess * (1 - odd), falling + excess * odd
    enough = (work.levels[level].threshold - match.spans[level]) / 2
    return min(rising, falling) >= min(c.CHIRP_BALANCE * max(rising, falling), enough)


@stage
def is_unresolved(work: Work, echo: Record) -> bool:
    """Whether it shares its beat on one chirp with an echo that is not far weaker."""
    s = work.state
    for index in range(s.echoes):
        other = work.echoes[index]
        share = _agreement(s, echo.beats, other.beats, 1.0, other.beats, 0.0, c.UNRESOLVED_CELLS)
        is_other = other.power != echo.power and other.power > c.RIVAL_POWER * echo.power
        if is_other and share > c.AGREEING_SHARE / 2:
            return True
    return False


@stage
def carrier_of(work: Work, match: Record) -> int:
    """The known echo of which a match is a sideband, from phase noise, speckle or a bend; or -1."""
    s, rows, beats = work.state, work.samples, work.echoes[work.state.echoes].beats
    level = min(best_level(match, s.line_level, len(work.levels)), s.chirp_level)
    noise = noise_of(match, level)
    excess = match.energies[level] - noise * match.spans[level]
    faint = excess < c.LINE_CONTRAST * noise_around(s, match)
    fill_beats(work, match.delay, match.doppler, beats)
    for index in range(s.echoes):
        echo = work.echoes[index]
        if _agree(
            s, beats, echo.beats, 1.0, echo.beats, 0.0, c.PEDESTAL_CELLS if faint else c.OWN_CELLS
        ):
            return index
        for side in range(1 + s.real if faint else 0):
            echo_phase(work, echo.delay, echo.doppler)
            for at in range(0, s.samples, LANES):
                store(rows[w.OTHER_PHASE], at, load(rows[w.ECHO_PHASE], at) * 2.0)
            echo_phase(work, match.delay, match.doppler)
            for at in range(0, s.samples, LANES):
                own = load(rows[w.ECHO_PHASE], at) * (2.0 * side - 1)
                store(rows[w.ECHO_PHASE], at, load(rows[w.OTHER_PHASE], at) + own)
            dechirp(work, s.block)
            twin, spans, _ = span_energy(work, level)
            if twin - noise * spans > c.SIDEBAND_MIRROR * excess:
                return index
    return -1


@stage
def pedestal(work: Work, beats: Floats) -> float:
    """The noise power that the known echoes' phase noise has left along these beats."""
    s, noise = work.state, 0.0
    for index in range(s.echoes):
        echo = work.echoes[index]
        for part in range(w.BEATS * (1 + s.real)):
            known = echo.beats[part % w.BEATS] * (1 if part < w.BEATS else -1)
            apart = 2 * math.pi * abs(wrapped(beats[part % w.BEATS] - known)) + 1e-12
            tracked = (math.sin(apart * echo.window / 2) / (apart * echo.window / 2)) ** 2
            noise += echo.power * min(echo.delay**2, 2 / apart**2) * (1 - tracked) ** 2
    return 4 * math.pi**2 * s.diffusion * noise / w.BEATS


@stage
def is_distortion(work: Work, echo: Record) -> bool:
    """Whether its beat is a multiple of a far stronger echo's, or the sum of two."""
    s = work.state
    for index in range(s.echoes):
        one = work.echoes[index]
        if not _may_distort(one, echo):
            continue
        for order in c.REAL_HARMONICS if s.real else c.IQ_HARMONICS:
            cells = c.DISTORTION_CELLS if order else c.OWN_CELLS
            if _agree(s, echo.beats, one.beats, float(order), one.beats, 0.0, cells):
                return True
        for second in range(s.echoes):
            other = work.echoes[second]
            for sign in range(-1, 2 if second != index and _may_distort(other, echo) else -1, 2):
                if _agree(
                    s, echo.beats, one.beats, 1.0, other.beats, float(sign), c.DISTORTION_CELLS
                ):
                    return True
    return False


@inline
def _may_distort(source: Record, echo: Record) -> bool:
    return echo.power < c.DISTORTION_POWER * source.power and not source.distortion


@inline
def _agree(
    s: Record, beats: Floats, one: Floats, times: float, other: Floats, again: float, cells: float
) -> bool:
    return _agreement(s, beats, one, times, other, again, cells) > c.AGREEING_SHARE


@stage
def _agreement(
    s: Record, beats: Floats, one: Floats, times: float, other: Floats, again: float, cells: float
) -> float:
    """The share of beats that are within so many cells of `times` x `one` + `again` x `other`."""
    near = 0
    for index in range(w.BEATS):
        known = times * one[index] + again * other[index]
        apart = abs(wrapped(beats[index] - known))
        if s.real:
            apart = min(apart, abs(wrapped(beats[index] + known)))
        near += apart * s.chirp < cells
    return near / w.BEATS
