"""Choose among the delays and Doppler shifts that give the same beats on straight ramps."""

import math

import numpy as np

from fmcw_lidar_ros.compiled.jit import inline, outline, stage
from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.general import workspace as w
from fmcw_lidar_ros.estimation.iff.general.blocks import best_level, fold, refine, score_of, wrapped
from fmcw_lidar_ros.estimation.iff.general.workspace import Record, Work


@inline
def gate_start(s: Record) -> float:
    """A target at the window is measured a little behind it half the time."""
    return s.near - s.guard * (s.near <= max(s.first, 0.0))


@stage
def in_gate(s: Record, delay: float) -> bool:
    return gate_start(s) <= fold(s, delay) <= s.far


@inline
def signed(s: Record, delay: float) -> float:
    """On a triangle, beats grow with the delay only up to half a period either way."""
    return delay - s.period * (s.turns > 0 and delay > s.period / 2)


@inline
def is_mirrored(s: Record, delay: float) -> bool:
    """To one photodiode, an echo that is almost a period late looks like a near one."""
    return s.real and signed(s, delay) < -s.guard + min(s.first, 0.0)


@inline
def cells_apart(s: Record, one: Record, other: Record) -> float:
    delay = s.period * wrapped((one.delay - other.delay) / s.period)
    return max(abs(delay) * s.rate, abs(wrapped(one.doppler - other.doppler))) * s.chirp


@stage
def choose_alias(work: Work, match: Record) -> bool:
    """Move the chosen match to its best reading. True if another in the gate is as good."""
    s, tried, levels = work.state, work.guesses, len(work.levels)
    if not s.ramp:
        if is_mirrored(s, match.delay):
            _prefer_near(work, match)
        return False
    # Over a span in which the phase wanders, an alias could gain by leaving samples out.
    level = min(best_level(match, 0, levels), s.chirp_level)
    s.guesses = 0
    _try_aliases(work, signed(s, match.delay), match.doppler, level)
    if not s.guesses:
        return False
    best = _best(work, False, False)
    for slowest in range(2):
        inside = not slowest or in_gate(s, tried[best].delay)
        likely = _best(work, inside, slowest > 0)
        lead = 0.0 if slowest else c.LEAD_FROM_OUTSIDE
        if likely >= 0 and not _leads(s, tried[best], tried[likely], lead):
            best = likely
    chosen, ambiguous = tried[best], False
    for entry in range(s.guesses if in_gate(s, chosen.delay) else 0):
        other = tried[entry]
        if gate_start(s) <= fold(s, other.delay) <= s.wanted and cells_apart(s, chosen, other) > 1:
            if chosen.slowest > other.slowest:
                ambiguous |= (
                    not s.reference_delay and abs(chosen.score - other.score) < c.SLOWEST_LEAD
                )
            else:
                ambiguous |= not _leads(s, chosen, other, c.LEAD)
    refine(
        work, match, tried[best].delay, tried[best].doppler, max(level, s.line_level), levels - 1
    )
    return ambiguous


@outline
def _prefer_near(work: Work, match: Record) -> None:
    s, near, levels = work.state, work.matches[w.TRIAL], len(work.levels)
    delay, doppler = s.period - match.delay, -match.doppler - 2 * s.offset
    refine(work, near, delay, doppler, s.line_level, levels - 1)
    level = best_level(match, s.line_level, levels)
    close = near.energies[level] > (1 - c.CLOSE_SHARE) * match.energies[level]
    if close or score_of(match, level) - score_of(near, level) < c.SLOWEST_BONUS:
        work.matches[w.CHOSEN] = near


@outline
def _try_aliases(work: Work, delay: float, doppler: float, level: int) -> None:
    """For each sign of the beats, climb to the best alias of all, and to the best in the gate."""
    s, tried, trial = work.state, work.guesses, work.matches[w.TRIAL]
    step, signs = (1.0 if s.still else 0.5) / abs(s.ramp), (2 if s.still else 4) if s.real else 1
    slowest = 1.0
    for sign in range(signs):
        slowest = min(
            slowest, abs(wrapped(2 * _reading(s, delay, doppler, sign)[1])) / 2 + 1 / s.chirp
        )
    wraps, half = s.turns > 0 and s.last > s.period / 2, s.period / 2
    for search in range(3 * signs):
        sign, part = search // 3, search % 3
        if part == 0:
            low, high = (-s.period, s.period) if wraps else (s.first - s.guard, s.last)
        elif part == 1:
            low, high = gate_start(s), min(s.far, half) if wraps else s.far
        else:
            low, high = max(gate_start(s) - s.period, -half), min(s.far - s.period, -s.guard)
        base, shift = _reading(s, delay, doppler, sign)
        first, last = math.ceil((low - base) / step), math.floor((high - base) / step)
        start = signed(s, tried[_best(work, False, False)].delay) if s.guesses else delay
        stride = 1 if s.guesses else max(1, int(np.rint(s.anchor_spacing / step / 2)))
        at = min(max(int(np.rint((start - base) / step)), first), last)
        while stride and first <= last and (wraps or part < 2):
            best, highest = at, -math.inf
            for count in (at, max(at - stride, first), min(at + stride, last)):
                entry = 0
                while entry < s.guesses and tried[entry].alias != 4 * count + sign:
                    entry += 1
                if entry == c.MAX_ALIASES:
                    continue
                alias = tried[entry]
                if entry == s.guesses:
                    moved = 0.0 if s.still else wrapped(shift + count / 2)
                    refine(work, trial, base + count * step, moved, level, level)
                    alias.slowest = (
                        s.prefers_slow and abs(moved) < slowest and not is_mirrored(s, trial.delay)
                    )
                    alias.score = score_of(trial, level) + c.SLOWEST_BONUS * alias.slowest
                    alias.share, alias.alias = (
                        trial.energies[level] / trial.energy,
                        4 * count + sign,
                    )
                    alias.delay, alias.doppler = trial.delay, trial.doppler
                    s.guesses += 1
                if alias.score > highest:
                    best, highest = count, alias.score
            at, stride = best, stride if best != at else stride // 2


@stage
def _reading(s: Record, delay: float, doppler: float, sign: int) -> tuple[float, float]:
    """One of the readings of two beats that one photodiode cannot sign."""
    if s.still:
        return -delay - 2 * s.offset / s.ramp if sign else delay, 0.0
    beat, shift = s.ramp * delay, doppler + s.offset
    if sign & 2:
        beat, shift = shift, beat
    if sign & 1:
        beat, shift = -beat, -shift
    return beat / s.ramp, shift - s.offset


@stage
def _best(work: Work, inside: bool, slowest: bool) -> int:
    best, highest = -1, -math.inf
    for entry in range(work.state.guesses):
        alias = work.guesses[entry]
        fits = (not inside or in_gate(work.state, alias.delay)) and alias.slowest >= slowest
        if fits and (best < 0 or alias.score > highest):
            best, highest = entry, alias.score
    return best


@stage
def _leads(s: Record, one: Record, other: Record, lead: float) -> bool:
    apart = s.period * abs(wrapped((one.delay - other.delay) / s.period))
    loss = min(c.TURN_LOSS * s.turns * apart / s.samples, c.MAX_TURN_LOSS)
    loss = max(loss, min(c.JITTER_LOSS * s.turns / s.samples, c.MAX_JITTER_LOSS))
    if s.reference_delay:
        unshared = max(s.turns, 1.0) * apart / s.samples
        chance = c.OVERLAP_DEVIATIONS * math.sqrt(2 * unshared / max(one.score, 1.0))
        loss = min(max(chance, c.CLOSE_SHARE), c.BROAD_SHARE)
    elif not s.turns:
        loss = c.BROAD_SHARE  # On one ramp that is taken to be straight, only its ends could tell.
    return one.score - other.score >= lead and one.share - other.share >= loss * one.share
