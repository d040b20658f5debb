"""Search the range gate, and past it where that matters. Refine the best peaks into matches."""

import math

import numpy as np

from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.plain.beam import Beam, Match
from fmcw_lidar_ros.estimation.iff.plain.detection import (
    is_on_both_chirps,
    is_steady,
    margin,
    ripple,
    span_ripple,
)
from fmcw_lidar_ros.estimation.iff.plain.search import candidates
from fmcw_lidar_ros.estimation.iff.plain.spans import best_level, excess_of, refine, score_of


def search(beam: Beam) -> list[Match]:
    """The matches that come near the threshold, best first."""
    s, floor = beam.scales, least_energy(beam)
    if np.sum(np.abs(beam.residual) ** 2) <= floor:
        return []
    matches = _follow_up(beam, candidates(beam, s.first, s.far), floor)
    if s.far < s.last and _may_hide_outside(beam, matches):
        matches += _follow_up(beam, candidates(beam, s.far, s.last), floor)
    return sorted(matches, key=lambda match: -_rank(beam, match))


def _follow_up(
    beam: Beam, candidates: list[tuple[float, float, float]], floor: float
) -> list[Match]:
    s, matches = beam.scales, []
    for height, delay, doppler in candidates:
        if height >= c.CANDIDATE_SHARE * candidates[0][0] or beam.echoes:
            match = refine(beam, delay, doppler, s.search_level)
            if not s.by_chirp and c.FOLLOW_UP_MARGIN <= margin(beam, match) < c.SAFE_MARGIN:
                match = refine(beam, match.delay, match.doppler, s.search_level)
            is_high = s.by_chirp and height > beam.spans.thresholds[s.chirp_level]
            is_near_threshold = is_high or margin(beam, match) >= s.least_margin
            if is_near_threshold and excess_of(match, s.line_level) >= floor:
                matches.append(match)
    return matches


def _rank(beam: Beam, match: Match) -> float:
    score = score_of(match, best_level(beam, match, beam.scales.line_level))
    return score + c.LEAD_FROM_OUTSIDE * beam.in_gate(match.delay)


def _may_hide_outside(beam: Beam, matches: list[Match]) -> bool:
    """Whether what shows in the gate may be a trace of a stronger echo outside it."""
    s, best = beam.scales, max(matches, key=lambda match: _rank(beam, match), default=None)
    if best and margin(beam, best) >= c.TRACE_MARGIN:
        # On a measured sweep that search is dear, and with brief turns a trace is on one chirp.
        brief = s.ramp and s.reference_delay and s.far < c.BRIEF_TURN * s.chirp
        is_even = span_ripple(beam, best, s.line_level) < c.EVEN_RIPPLE
        if beam.echoes or not (is_on_both_chirps(beam, best) if brief else is_even):
            return True
    if not is_steady(beam):
        return False
    # One echo with a share s of the power lowers the ripple by s squared.
    found = max((excess_of(m, best_level(beam, m)) / m.energy for m in matches), default=0.0)
    return found < c.BROAD_SHARE * math.sqrt(1 - ripple(beam))


def least_energy(beam: Beam) -> float:
    """Once there are enough echoes, look only for one that might have traded a chirp."""
    powers = sorted(e.power for e in beam.echoes if beam.in_gate(e.delay) and not e.distortion)
    if len(powers) < beam.scales.max_echoes:
        return 0.0
    return float(c.RIVAL_POWER * powers[-beam.scales.max_echoes] * beam.kept.sum())
