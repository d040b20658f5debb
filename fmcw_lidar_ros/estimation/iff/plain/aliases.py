"""Choose the alias. See docs/algorithm.md, "Choose the alias".

On ramps of rate r and -r, sampled beats stay the same (the paper's section IV-C) for any whole k in

    d + k / (2 r),  f + k / 2

Two such aliases differ only between their turns, which is what the paper's section V rests on.
"""

import math
from typing import NamedTuple

import numpy as np

from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.plain.beam import Beam, Match
from fmcw_lidar_ros.estimation.iff.plain.detection import chirp_energies
from fmcw_lidar_ros.estimation.iff.plain.gap import judge_by_gap
from fmcw_lidar_ros.estimation.iff.plain.spans import (
    best_level,
    excess_of,
    measure,
    refine,
    score_of,
)
from fmcw_lidar_ros.estimation.iff.plain.trigger import measure_trigger, misfits_turns
from fmcw_lidar_ros.estimation.phases import wrap


class Alias(NamedTuple):
    score: float
    share: float
    """Of the beam's energy."""
    delay: float
    doppler: float
    slowest: bool
    sign: int


def choose_alias(beam: Beam, match: Match) -> tuple[Match, bool]:
    """The best reading of the same beats, and whether another in the gate is as good."""
    s = beam.scales
    if not s.alias_step:
        return _prefer_near(beam, match) if beam.is_mirrored(match.delay) else match, False
    tried = _try_aliases(beam, match)
    if tried and s.by_chirp and s.turns and not (beam.echoes or beam.trigger):
        match, tried = _correct_trigger(beam, match, tried)
    level = _level(beam, match)
    if not tried:
        return match, False
    best, ambiguous = _decide(beam, tried)
    tried = [
        _with_best_trigger(beam, a, best, level) if ambiguous or a != best else a for a in tried
    ]
    best, ambiguous = _decide(beam, tried)
    if s.by_chirp and s.turns and (ambiguous or not _is_plain(beam, best)):
        readings = _signs(beam, beam.signed(match.delay), match.doppler)
        contenders = [beam.signed(a.delay) for a in [best, *tried] if a.score > best.score - c.LEAD]
        # Mirror images blur the gap of real beats, so a reading that fits yields to it less easily.
        is_firm = s.real and not _is_plain(beam, best) and not misfits_turns(beam, *best[2:4])
        near, in_doubt = judge_by_gap(beam, match, best.share, readings, contenders, is_firm)
        if near:
            return refine(beam, *near, s.line_level), False
        ambiguous |= in_doubt
    match = refine(beam, best.delay, best.doppler, max(level, s.line_level))
    # On one ramp alone, any delay fits with some Doppler shift.
    return match, ambiguous or not (s.ramp or chirp_energies(beam, match, 1).min() >= c.MINOR_CHIRP)


def _level(beam: Beam, match: Match) -> int:
    """Over a span in which the phase drifts, an alias could gain by leaving samples out."""
    return min(best_level(beam, match), beam.scales.chirp_level)


def _correct_trigger(beam: Beam, match: Match, tried: list[Alias]) -> tuple[Match, list[Alias]]:
    """If the best alias misfits its turns, and one fits them with another trigger, take that."""
    s, best = beam.scales, max(tried)
    if beam.signed(best.delay) < -s.alias_step or not misfits_turns(beam, best.delay, best.doppler):
        return match, tried
    beam.trigger, delay = measure_trigger(beam, best.delay, best.doppler)
    moved = refine(beam, delay, best.doppler, s.line_level)
    again = _try_aliases(beam, moved)
    new = max(again, default=best)
    # With another trigger, real beats also fit their fast reading, or one just past an FFT's reach.
    is_far = beam.signed(new.delay) > s.alias_step + c.MAX_TRIGGER
    is_likely = not s.real or is_far or _is_plain(beam, new)
    is_better = is_likely and new.score > best.score + c.TRIGGER_GAIN
    # A bend can pass for a trigger too, but spreads the echo beyond its line.
    echo = measure(beam, new.delay, new.doppler)
    is_line = excess_of(echo, s.line_level) >= c.LINE_SHARE * excess_of(echo, s.noise_level)
    if is_better and is_line and not misfits_turns(beam, new.delay, new.doppler):
        return moved, again
    beam.trigger = 0.0
    return match, tried


def _try_aliases(beam: Beam, match: Match) -> list[Alias]:
    """All that are near the match. The kernel climbs to the best instead, from however far."""
    s, signed, level = beam.scales, beam.signed(match.delay), _level(beam, match)
    readings = _signs(beam, signed, match.doppler)
    slowest = min(abs(wrap(2 * doppler)) / 2 for _, doppler in readings) + 1 / s.chirp
    low, high = s.first - s.guard, s.last
    if s.turns and s.last > s.period / 2:
        low, high = -s.period / 2, s.period / 2
    lowest, tried = min(s.line_level, level) if s.by_chirp else level, []
    for sign, (delay, doppler) in enumerate(readings):
        counts = np.arange(math.ceil((low - delay) / s.alias_step), (high - delay) / s.alias_step)
        order = np.argsort(np.abs(delay + counts * s.alias_step - signed))
        for count in counts[order[: c.MAX_ALIASES // len(readings)]]:
            place = delay + count * s.alias_step, wrap(doppler + count * s.alias_shift)
            alias = measure(beam, *place)
            if level >= s.line_level:
                alias = refine(beam, *place, max(level - s.by_chirp, s.line_level), level)
            mirrored = beam.is_mirrored(alias.delay)
            slow = s.prefers_slow and abs(place[1]) < slowest and not mirrored
            score = max(score_of(alias, each) for each in range(lowest, level + 1))
            share = -math.expm1(-score / alias.freedom)
            score += c.SLOWEST_BONUS * slow - c.LEAD * mirrored
            tried.append(Alias(score, share, alias.delay, alias.doppler, slow, sign))
    return tried


def _signs(beam: Beam, delay: float, doppler: float) -> list[tuple[float, float]]:
    """The readings of two beats that one photodiode cannot sign."""
    s = beam.scales
    if not s.real:
        return [(delay, doppler)]
    if s.still:
        return [(delay, 0.0), (-delay - 2 * s.offset / s.ramp, 0.0)]
    shift, beat = doppler + s.offset, s.ramp * delay
    pairs = (beat, shift), (-beat, -shift), (shift, beat), (-shift, -beat)
    return [(beat / s.ramp, shift - s.offset) for beat, shift in pairs]


def _prefer_near(beam: Beam, match: Match) -> Match:
    s, level = beam.scales, best_level(beam, match, beam.scales.line_level)
    mirror = s.period - match.delay, -match.doppler - 2 * s.offset
    near = refine(beam, *mirror, s.line_level)
    close = near.energies[level] > (1 - c.CLOSE_SHARE) * match.energies[level]
    return (
        near if close or score_of(match, level) - score_of(near, level) < c.SLOWEST_BONUS else match
    )


def _is_plain(beam: Beam, alias: Alias) -> bool:
    """Whether it is the reading that an FFT would give, on a sweep with known turns."""
    s = beam.scales
    is_near = -s.guard <= beam.signed(alias.delay) < s.alias_step
    return s.turns > 0 and not s.reference_delay and is_near and alias.slowest >= s.real


def _with_best_trigger(beam: Beam, alias: Alias, best: Alias, level: int) -> Alias:
    """A late trigger or a slow amplifier costs an echo its turns."""
    s, most = beam.scales, min(c.MAX_SHIFT, int(beam.scales.alias_step / 4))
    lost = 2 * s.turns * (beam.signed(alias.delay) + most) / s.samples
    may_gain = alias.share > (1 - lost) * best.share and lost * alias.score > c.LEAD
    if s.by_chirp and may_gain and _is_plain(beam, alias) and beam.in_gate(alias.delay):
        trigger = beam.trigger
        for shift in range(-most, most + 1):
            beam.trigger = trigger + shift
            match = measure(beam, alias.delay, alias.doppler)
            score = score_of(match, level) + c.SLOWEST_BONUS * alias.slowest - c.SHIFT_PENALTY
            share = -math.expm1(-score_of(match, level) / match.freedom)
            alias = max(alias, alias._replace(score=score, share=share))
        beam.trigger = trigger
    return alias


def _decide(beam: Beam, tried: list[Alias]) -> tuple[Alias, bool]:
    best, inside = max(tried), [alias for alias in tried if beam.in_gate(alias.delay)]
    if inside and not _leads(beam, best, max(inside), c.LEAD_FROM_OUTSIDE):
        best = max(inside)
    likely = [alias for alias in (inside if best in inside else tried) if alias.slowest]
    if likely and not _leads(beam, best, max(likely), 0.0):
        best = max(likely)
    if best not in inside:
        return best, bool(inside) and best.score - max(inside).score < c.LEAD_FOR_OPEN_SPACE
    return best, any(_is_rival(beam, best, other) for other in tried)


def _is_rival(beam: Beam, best: Alias, other: Alias) -> bool:
    s, unshared = beam.scales, _unshared(beam, best, other, beam.scales.turns)
    if not beam.gate_start() <= beam.fold(other.delay) <= s.wanted:
        # The gate is the user's word only where the turns hold too little to tell.
        can_tell = unshared > c.TELLING_SHARE and unshared * best.score > c.LEAD_FROM_OUTSIDE
        can_tell |= s.far - s.near > 2 * s.alias_step
        return can_tell and other.score > best.score and not s.reference_delay
    if beam.cells_apart(best[2:], other[2:]) <= 1:
        return False
    if best.slowest > other.slowest:
        return not s.reference_delay and _beats_slowest(beam, other, best)
    is_alike = unshared * best.score < c.TELLING_SCORE and not s.reference_delay
    return not _leads(
        beam, best, other, c.ALIKE_LEAD if is_alike and best.sign == other.sign else c.LEAD
    )


def _beats_slowest(beam: Beam, fast: Alias, slow: Alias) -> bool:
    """By the usual lead, or by more than the trigger's fraction of a sample can cost the slow.

    Half a sample turns the phase of an echo by up to its beat, r d, within the d samples of a turn.
    """
    s = beam.scales
    loss = s.turns * slow.delay / s.samples * min((2 * math.pi * s.ramp * slow.delay) ** 2 / 3, 1.0)
    is_clear = fast.score - slow.score > c.LEAD and fast.share - slow.share > loss * fast.share
    is_clear &= s.by_chirp and _is_plain(beam, slow)
    return is_clear or _leads(beam, fast, slow, -c.SLOWEST_LEAD)


def _leads(beam: Beam, one: Alias, other: Alias, lead: float) -> bool:
    s = beam.scales
    loss = min(c.TURN_LOSS * _unshared(beam, one, other, s.turns), c.MAX_TURN_LOSS)
    loss = max(loss, min(c.JITTER_LOSS * s.turns / s.samples, c.MAX_JITTER_LOSS))
    if s.reference_delay:
        unshared = _unshared(beam, one, other, max(s.turns, 1.0))
        chance = c.OVERLAP_DEVIATIONS * math.sqrt(2 * unshared / max(one.score, 1.0))
        loss = min(max(chance, c.CLOSE_SHARE), c.BROAD_SHARE)
    elif not s.turns:
        loss = c.BROAD_SHARE  # On one ramp that is taken to be straight, only its ends tell.
    loss *= one.share
    if _is_plain(beam, one):
        loss = min(loss, c.FADED_TURN_LOSS * (1 - one.share))
    return one.score - other.score >= lead and one.share - other.share >= loss


def _unshared(beam: Beam, one: Alias, other: Alias, turns: float) -> float:
    """The share of the beam in which two aliases differ."""
    s = beam.scales
    return float(turns * s.period * abs(wrap((one.delay - other.delay) / s.period)) / s.samples)
