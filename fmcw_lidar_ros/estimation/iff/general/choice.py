"""Choose among the aliases of an echo, or find that nothing tells them apart."""

import math

from fmcw_lidar_ros.compiled.jit import inline, outline, stage
from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.general import workspace as w
from fmcw_lidar_ros.estimation.iff.general.aliases import best_alias, share_of, try_aliases
from fmcw_lidar_ros.estimation.iff.general.blocks import dechirp, fold, wrapped
from fmcw_lidar_ros.estimation.iff.general.delays import (
    cells_apart,
    gate_start,
    in_gate,
    is_mirrored,
    is_wide,
    signed,
)
from fmcw_lidar_ros.estimation.iff.general.detection import chirp_energies
from fmcw_lidar_ros.estimation.iff.general.gap import judge_by_gap
from fmcw_lidar_ros.estimation.iff.general.spans import best_level, climb, measure, measure_echo
from fmcw_lidar_ros.estimation.iff.general.trigger import measure_trigger, misfits_turns
from fmcw_lidar_ros.estimation.iff.general.turns import is_spread
from fmcw_lidar_ros.estimation.iff.general.workspace import Record, Work


@stage
def choose_alias(work: Work, match: Record) -> bool:
    """Move the chosen match to its best reading. True if another in the gate is as good."""
    tried = work.aliases
    if not work.alias_step:
        if is_mirrored(work, match.delay):
            _prefer_near(work, match)
        return False
    level = _score_aliases(work, match)
    if work.alias_count and work.by_chirp and work.turns and not (work.echo_count or work.trigger):
        level = _correct_trigger(work, match, level)
    if not work.alias_count:
        return False
    best, ambiguous = _decide(work)
    if _try_other_triggers(work, best, ambiguous, level):
        best, ambiguous = _decide(work)
    chosen = tried[best]
    if work.by_chirp and work.turns and (ambiguous or not _is_plain(work, chosen)):
        # Mirror images blur the gap of real beats, so a reading that fits yields to it less easily.
        is_firm = work.real and not _is_plain(work, chosen) and not misfits_turns(work, chosen)
        has_moved, in_doubt = judge_by_gap(work, match, chosen, is_firm)
        if has_moved:
            return False
        ambiguous |= in_doubt
    if chosen.number or not work.by_chirp:
        climb(work, match, chosen.delay, chosen.doppler, max(level, work.line_level))
    # On one ramp alone, any delay fits with some Doppler shift.
    return ambiguous or (not work.ramp and chirp_energies(work, match, 1)[0] < c.MINOR_CHIRP)


@stage
def _score_aliases(work: Work, match: Record) -> int:
    """Fill `work.aliases`, and return the level of their scores."""
    # Over a span in which the phase drifts, an alias could gain by leaving samples out.
    level = min(best_level(work, match, 0), work.chirp_level)
    work.alias_count, work.best_short_score = 0, 0.0
    try_aliases(work, match, level)
    return level


@outline
def _correct_trigger(work: Work, match: Record, level: int) -> int:
    """If the best alias misfits its turns, and one fits them with another trigger, take that."""
    best = work.aliases[best_alias(work, False, False)]
    if signed(work, best.delay) < -work.alias_step or not misfits_turns(work, best):
        return level
    score, first, doppler = best.score, (match.delay, match.doppler), best.doppler
    work.trigger, delay = measure_trigger(work, best)
    work.dechirped_delay = math.nan
    climb(work, match, delay, doppler, work.line_level)
    level = _score_aliases(work, match)
    best = work.aliases[max(best_alias(work, False, False), 0)]
    # With another trigger, real beats also fit their fast reading, or one just past an FFT's reach.
    is_far = signed(work, best.delay) > work.alias_step + c.MAX_TRIGGER
    is_likely = not work.real or is_far or _is_plain(work, best)
    is_better = work.alias_count and is_likely and best.score > score + c.TRIGGER_GAIN
    if is_better and not misfits_turns(work, best):
        measure_echo(work, work.matches[w.TRIAL], best.delay, best.doppler)
        if not is_spread(work, work.matches[w.TRIAL]):  # A bend can pass for a trigger too.
            return level
    work.trigger, work.dechirped_delay = 0.0, math.nan
    match.delay, match.doppler = first
    measure_echo(work, match, match.delay, match.doppler)
    return _score_aliases(work, match)


@stage
def _decide(work: Work) -> tuple[int, bool]:
    """The best of the aliases that were tried, and whether another in the gate is as good."""
    tried, best = work.aliases, best_alias(work, False, False)
    for slowest in range(2):
        inside = not slowest or in_gate(work, tried[best].delay)
        likely = best_alias(work, inside, slowest > 0)
        lead = 0.0 if slowest else c.LEAD_FROM_OUTSIDE
        if likely >= 0 and not _leads(work, tried[best], tried[likely], lead):
            best = likely
    chosen, ambiguous = tried[best], False
    if not in_gate(work, chosen.delay):
        likely = best_alias(work, True, False)
        return best, likely >= 0 and chosen.score - tried[likely].score < c.LEAD_FOR_OPEN_SPACE
    for entry in range(work.alias_count):
        other = tried[entry]
        is_wanted = gate_start(work) <= fold(work, other.delay) <= work.wanted
        if not is_wanted:
            # The gate is the user's word only where the turns hold too little to tell.
            unshared = _unshared(work, chosen, other)
            can_tell = unshared > c.TELLING_SHARE and unshared * chosen.score > c.LEAD_FROM_OUTSIDE
            can_tell |= is_wide(work)
            ambiguous |= can_tell and other.score > chosen.score and not work.reference_delay
        elif cells_apart(work, chosen, other) > 1:
            if chosen.slowest > other.slowest:
                ambiguous |= not work.reference_delay and _beats_slowest(work, other, chosen)
            else:
                is_alike = _unshared(work, chosen, other) * chosen.score < c.TELLING_SCORE
                is_alike &= (chosen.number - other.number) % 4 == 0 and not work.reference_delay
                ambiguous |= not _leads(work, chosen, other, c.ALIKE_LEAD if is_alike else c.LEAD)
    return best, ambiguous


@outline
def _beats_slowest(work: Work, fast: Record, slow: Record) -> bool:
    """By the usual lead, or by more than the trigger's fraction of a sample can cost the slow."""
    beat = work.ramp * slow.delay
    loss = work.turns * slow.delay / work.samples * min((2 * math.pi * beat) ** 2 / 3, 1.0)
    is_clear = fast.score - slow.score > c.LEAD and fast.share - slow.share > loss * fast.share
    is_clear &= work.by_chirp and _is_plain(work, slow)
    return is_clear or _leads(work, fast, slow, -c.SLOWEST_LEAD)


@inline
def _is_plain(work: Work, alias: Record) -> bool:
    """Whether it is the reading that an FFT would give, on a sweep with known turns."""
    is_near = -work.guard <= signed(work, alias.delay) < work.alias_step
    return work.turns > 0 and not work.reference_delay and is_near and alias.slowest >= work.real


@outline
def _try_other_triggers(work: Work, best: int, ambiguous: bool, level: int) -> bool:
    """A late trigger or a slow amplifier costs an echo its turns. True if any was tried."""
    most, trigger = min(c.MAX_SHIFT, int(work.alias_step / 4)), work.trigger
    for entry in range(work.alias_count if work.by_chirp else 0):
        alias, trial = work.aliases[entry], work.matches[w.TRIAL]
        lost = 2 * work.turns * (signed(work, alias.delay) + most) / work.samples
        is_close = alias.share > (1 - lost) * work.aliases[best].share
        may_gain = is_close and lost * alias.score > c.LEAD and (ambiguous or entry != best)
        if may_gain and _is_plain(work, alias) and in_gate(work, alias.delay):
            for shift in range(-most, most + 1):
                work.trigger, work.dechirped_delay = trigger + shift, math.nan
                dechirp(work, alias.delay, alias.doppler, work.block)
                measure(work, trial, level, level)
                score = trial.scores[level] + c.SLOWEST_BONUS * alias.slowest - c.SHIFT_PENALTY
                if score > alias.score:
                    alias.score, alias.share = score, share_of(trial, level)
            work.trigger, work.dechirped_delay = trigger, math.nan
            return True
    return False


@outline
def _prefer_near(work: Work, match: Record) -> None:
    near = work.matches[w.TRIAL]
    delay, doppler = work.period - match.delay, -match.doppler - 2 * work.offset
    climb(work, near, delay, doppler, work.line_level)
    level = best_level(work, match, work.line_level)
    close = near.energies[level] > (1 - c.CLOSE_SHARE) * match.energies[level]
    if close or match.scores[level] - near.scores[level] < c.SLOWEST_BONUS:
        work.matches[w.CHOSEN] = near


@inline
def _unshared(work: Work, one: Record, other: Record) -> float:
    """The share of the beam in which two aliases differ."""
    return work.turns * _apart(work, one, other) / work.samples


@inline
def _apart(work: Work, one: Record, other: Record) -> float:
    return work.period * abs(wrapped((one.delay - other.delay) / work.period))


@stage
def _leads(work: Work, one: Record, other: Record, lead: float) -> bool:
    loss = min(c.TURN_LOSS * _unshared(work, one, other), c.MAX_TURN_LOSS)
    loss = max(loss, min(c.JITTER_LOSS * work.turns / work.samples, c.MAX_JITTER_LOSS))
    if work.reference_delay:
        unshared = max(work.turns, 1.0) * _apart(work, one, other) / work.samples
        chance = c.OVERLAP_DEVIATIONS * math.sqrt(2 * unshared / max(one.score, 1.0))
        loss = min(max(chance, c.CLOSE_SHARE), c.BROAD_SHARE)
    elif not work.turns:
        loss = c.BROAD_SHARE  # On one ramp that is taken to be straight, only its ends could tell.
    loss *= one.share
    if _is_plain(work, one):
        loss = min(loss, c.FADED_TURN_LOSS * (1 - one.share))
    return one.score - other.score >= lead and one.share - other.share >= loss
