"""Score the delays and Doppler shifts that give the same beats on straight ramps."""

import math

import numpy as np

from fmcw_lidar_ros.compiled.jit import inline, outline, stage
from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.general import workspace as w
from fmcw_lidar_ros.estimation.iff.general.blocks import dechirp, fold, wrapped
from fmcw_lidar_ros.estimation.iff.general.delays import (
    gate_start,
    in_gate,
    is_mirrored,
    is_wide,
    signed,
)
from fmcw_lidar_ros.estimation.iff.general.spans import measure, refine
from fmcw_lidar_ros.estimation.iff.general.workspace import Record, Work


@outline
def try_aliases(work: Work, match: Record, level: int) -> None:
    """For each sign of the beats, climb to the best alias of all, and to the best in the gate."""
    delay, step = signed(work, match.delay), work.alias_step
    signs, work.slowest = sign_count(work), 1.0
    for sign in range(signs):
        shift = signed_reading(work, delay, match.doppler, sign)[1]
        work.slowest = min(work.slowest, abs(wrapped(2 * shift)) / 2 + 1 / work.chirp)
    # Outside the gate, only an alias that is far enough off can win by enough.
    change = 2 * max(work.turns, 1.0) * step / work.samples * match.scores[level]
    longest = max(1, int(np.rint(work.anchor_spacing / step / 2)))
    shortest = min(math.ceil(c.LEAD_FROM_OUTSIDE / max(change, 1e-3)), longest)
    delay_of_best = delay
    # Every climb comes before any walk, since a walk can use up the room for aliases.
    climbs = 3 * signs
    for search in range(2 * climbs):
        sign, (low, high) = search // 3 % signs, _delays_to_try(work, search % 3)
        base = signed_reading(work, delay, match.doppler, sign)[0]
        first, last = math.ceil((low - base) / step), math.floor((high - base) / step)
        if first > last:
            continue
        if work.alias_count:
            delay_of_best = signed(work, work.aliases[best_alias(work, False, False)].delay)
        at = min(max(int(np.rint((delay_of_best - base) / step)), first), last)
        least = 1 if search % 3 else shortest
        stride, growing = least if work.by_chirp or work.alias_count else longest, work.by_chirp
        while stride >= least:
            best, highest = at, -math.inf
            for count in (at, max(at - stride, first), min(at + stride, last)):
                score = _try(work, match, level, sign, count)[0]
                if score > highest:
                    best, highest = count, score
            growing &= best != at
            at, stride = best, 2 * stride if growing else stride if best != at else stride // 2
        if search < climbs:
            continue
        # A climb stops at the first dip. Go on to either side while short spans leave a chance.
        if not (is_wide(work) or _is_uneven(work, match, level, base + at * step)):
            continue
        # A narrow gate has chosen, and each further try would give noise a chance to overrule it.
        stride = math.ceil(least / c.UNEVEN_STEPS) if is_wide(work) else least
        patience = min(longest, c.MAX_MISSES) if is_wide(work) else 1
        for side in (-1, 1):
            misses = 0
            for count in range(at + side * stride, at + side * (4 * longest + 1), side * stride):
                if not first <= count <= last or misses == patience:
                    break
                misses = 0 if _try(work, match, level, sign, count)[1] else misses + 1


@inline
def _delays_to_try(work: Work, part: int) -> tuple[float, float]:
    """All that are searched, then the range gate in two parts, as `signed` has them."""
    wraps, half = work.turns > 0 and work.last > work.period / 2, work.period / 2
    if part == 0:
        return (-work.period, work.period) if wraps else (work.first - work.guard, work.last)
    if part == 1:
        return gate_start(work), min(work.far, half) if wraps else work.far
    low, high = max(gate_start(work) - work.period, -half), min(work.far - work.period, -work.guard)
    return low, high if wraps else low - 1


@inline
def _is_uneven(work: Work, match: Record, level: int, delay: float) -> bool:
    """A long turn adds to a span in or out of phase, so the aliases' scores rise and fall."""
    return work.turns * abs(delay) / work.samples * match.scores[level] > c.UNEVEN_SCORE


@stage
def _try(work: Work, match: Record, level: int, sign: int, count: int) -> tuple[float, bool]:
    """Score an alias once. Also return whether short spans leave it a chance."""
    entry = 0
    while entry < work.alias_count and work.aliases[entry].number != 4 * count + sign:
        entry += 1
    if entry == c.MAX_ALIASES:
        return -math.inf, False
    alias = work.aliases[entry]
    short, line = min(work.alias_level, level), min(work.line_level, level)
    if entry < work.alias_count:
        return alias.score, alias.short_score > _least_short_score(work)
    delay, doppler = signed_reading(work, signed(work, match.delay), match.doppler, sign)
    delay, doppler = delay + count * work.alias_step, wrapped(doppler + count * work.alias_shift)
    trial = work.matches[w.TRIAL] if count or sign or not work.by_chirp else match
    if count or sign or not work.by_chirp:
        trial.delay, trial.doppler = fold(work, delay), doppler
        dechirp(work, delay, doppler, work.block)
        measure(work, trial, min(short, line), level)
        # A wrong alias pulls the beats aside, and so do ramps that are not quite straight.
        is_open = trial.scores[short] > _least_short_score(work)
        is_off = _is_uneven(work, match, level, max(abs(delay), abs(signed(work, match.delay))))
        if level >= work.line_level and (not work.by_chirp or (is_open and is_off)):
            refine(work, trial, delay, doppler, max(level - work.by_chirp, line), level)
            measure(work, trial, min(short, line), level)
    best = level
    for each in range(line if work.by_chirp else level, level):
        best = each if trial.scores[each] > trial.scores[best] else best
    mirrored = is_mirrored(work, trial.delay)
    alias.slowest = work.prefers_slow and abs(doppler) < work.slowest and not mirrored
    alias.score = trial.scores[best] + c.SLOWEST_BONUS * alias.slowest - c.LEAD * mirrored
    alias.share, alias.number = share_of(trial, best), 4 * count + sign
    alias.delay, alias.doppler, alias.short_score = trial.delay, trial.doppler, trial.scores[short]
    work.best_short_score = max(work.best_short_score, alias.short_score)
    work.alias_count += 1
    return alias.score, alias.short_score > _least_short_score(work)


@inline
def share_of(match: Record, level: int) -> float:
    """Of the beam's energy, as the score has it: that compares between levels."""
    return -math.expm1(-match.scores[level] / max(match.freedom, 1.0))


@inline
def _least_short_score(work: Work) -> float:
    """An alias has no chance below this. Even a short span may lose or gain at each turn."""
    spans = c.SPANS_AT_A_TURN * work.turns * work.lengths[work.alias_level] / work.samples
    return work.best_short_score * (1 - spans) - c.SHORT_MARGIN


@inline
def sign_count(work: Work) -> int:
    """How many readings `signed_reading` has."""
    return (2 if work.still else 4) if work.real else 1


@stage
def signed_reading(work: Work, delay: float, doppler: float, sign: int) -> tuple[float, float]:
    """One of the readings of two beats that one photodiode cannot sign."""
    if not sign:
        return delay, doppler * (not work.still)
    if work.still:
        return -delay - 2 * work.offset / work.ramp, 0.0
    beat, shift = work.ramp * delay, doppler + work.offset
    if sign & 2:
        beat, shift = shift, beat
    if sign & 1:
        beat, shift = -beat, -shift
    return beat / work.ramp, shift - work.offset


@stage
def best_alias(work: Work, inside: bool, slowest: bool) -> int:
    best, highest = -1, -math.inf
    for entry in range(work.alias_count):
        alias = work.aliases[entry]
        fits = (not inside or in_gate(work, alias.delay)) and alias.slowest >= slowest
        if fits and (best < 0 or alias.score > highest):
            best, highest = entry, alias.score
    return best
