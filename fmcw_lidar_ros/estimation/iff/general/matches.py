"""Search to the end of the range gate, and past it where that matters. Refine the best peaks."""

import math

from fmcw_lidar_ros.compiled.jit import outline, stage
from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.general import workspace as w
from fmcw_lidar_ros.estimation.iff.general.blocks import fold
from fmcw_lidar_ros.estimation.iff.general.delays import has_same_beats, in_gate
from fmcw_lidar_ros.estimation.iff.general.detection import (
    is_on_both_chirps,
    is_steady,
    margin,
    span_ripple,
)
from fmcw_lidar_ros.estimation.iff.general.search import add_candidates, search_anchor
from fmcw_lidar_ros.estimation.iff.general.spans import best_level, climb, excess_of
from fmcw_lidar_ros.estimation.iff.general.turns import settle_by_turns
from fmcw_lidar_ros.estimation.iff.general.workspace import Work


@outline
def search(work: Work) -> None:
    """Fill `work.matches` with those that come near the threshold, best first."""
    work.match_count = 0
    floor = least_energy(work)
    if not work.residual > max(floor, work.kept * work.power / c.MAX_SNR):
        return
    lowest = max(work.search_floor, c.GRID_SHARE * floor * work.samples / work.residual)
    if not _search_at_hint(work, lowest):
        work.match_count = 0
        add_candidates(work, work.first, work.far, lowest)  # A near echo must never pass for none.
        _follow_up(work, floor)
    if work.far < work.last and (_hides_strong_echo(work) or _may_be_trace(work)):
        add_candidates(work, work.far, work.last, lowest)
        _follow_up(work, floor)


@outline
def _search_at_hint(work: Work, lowest: float) -> bool:
    """One anchor is enough if it shows an echo, and no more, where the strongest should be."""
    if work.echo_count or work.mirrored or math.isnan(work.hint) or not in_gate(work, work.hint):
        return False
    work.candidate_count = 0
    search_anchor(work, fold(work, work.hint), work.anchor_spacing, -1, lowest)
    _follow_up(work, 0.0)
    return work.match_count == 1 and work.matches[0].fills_turns > 0


@stage
def _follow_up(work: Work, floor: float) -> None:
    """Add the candidates that hold up to the matches."""
    known = count = work.match_count
    for index in range(work.candidate_count):
        candidate, match, is_new = work.candidates[index], work.matches[w.CHOSEN], True
        if candidate.height < c.CANDIDATE_SHARE * work.candidates[0].height and not work.echo_count:
            break
        for other in range(count if known and work.by_chirp else 0):
            is_new &= not has_same_beats(
                work, work.matches[other], candidate.delay, candidate.doppler
            )
        if not is_new:
            continue
        climb(work, match, candidate.delay, candidate.doppler, work.search_level)
        if not work.by_chirp and c.FOLLOW_UP_MARGIN <= margin(work, match, 0.0) < c.SAFE_MARGIN:
            climb(work, match, match.delay, match.doppler, work.search_level)
        # A wrong alias may spoil a match whose beats are right.
        is_high = work.by_chirp and candidate.height > work.thresholds[work.chirp_level]
        is_near_threshold = is_high or margin(work, match, 0.0) >= work.least_margin
        if is_near_threshold and excess_of(match, work.line_level) >= floor:
            match.ripple = span_ripple(work, work.line_level) if work.far < work.last else 0.0
            is_plain = work.by_chirp and work.turns and not work.echo_count
            match.fills_turns = is_plain and settle_by_turns(work, match)
            if match.fills_turns and work.far < work.last:
                match.ripple = span_ripple(work, work.line_level)
            match.rank = match.scores[best_level(work, match, work.line_level)]
            match.rank += c.LEAD_FROM_OUTSIDE * in_gate(work, match.delay)
            at = count
            while at and work.matches[at - 1].rank < match.rank:
                work.matches[at] = work.matches[at - 1]
                at -= 1
            work.matches[at], count = match, count + 1
    work.match_count = count


@outline
def _may_be_trace(work: Work) -> bool:
    """Whether the best match may come from an echo past the gate, which fills only part of it."""
    best = work.matches[0]
    if not work.match_count or margin(work, best, 0.0) < c.TRACE_MARGIN:
        return False
    if work.mirrored or work.echo_count:
        return True
    if work.ramp and work.reference_delay and work.far < c.BRIEF_TURN * work.chirp:
        return not is_on_both_chirps(work, best)  # That search is dear on a measured sweep.
    return not best.ripple < c.EVEN_RIPPLE


@outline
def _hides_strong_echo(work: Work) -> bool:
    """Whether the beam is steadier than the matches explain."""
    found = 0.0
    for index in range(work.match_count):
        match = work.matches[index]
        found = max(found, excess_of(match, best_level(work, match, 0)) / match.energy)
    # One echo with a share s of the power lowers the ripple by s squared.
    return is_steady(work) and found < c.BROAD_SHARE * math.sqrt(1 - work.ripple)


@stage
def least_energy(work: Work) -> float:
    """Once there are enough echoes, look only for one that might have traded a chirp."""
    least = 0.0
    for index in range(work.echo_count):
        power, stronger = work.echoes[index].power, 0
        for other in range(work.echo_count):
            echo = work.echoes[other]
            stronger += echo.power >= power and not echo.distortion and in_gate(work, echo.delay)
        least = max(least, power * (stronger >= work.max_echoes))
    return c.RIVAL_POWER * least * work.kept
