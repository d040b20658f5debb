"""Find a weak echo, or the stronger of two."""

import math
from typing import NamedTuple

from fmcw_lidar_ros.compiled.jit import inline, routine
from fmcw_lidar_ros.estimation.iff.shortcut.conditioning import Beam
from fmcw_lidar_ros.estimation.iff.shortcut.dechirp import dechirp
from fmcw_lidar_ros.estimation.iff.shortcut.detection import best_offset, noise_colour
from fmcw_lidar_ros.estimation.iff.shortcut.guess import (
    AMBIGUOUS,
    EMPTY,
    FOUND,
    LEAD,
    MAX_CANDIDATES,
    NO_GUESS,
    Guess,
    distinct,
    fold,
)
from fmcw_lidar_ros.estimation.iff.shortcut.plan import Plan
from fmcw_lidar_ros.estimation.iff.shortcut.track_search import (
    measure_spectra,
    score_tracks,
    take_track,
)
from fmcw_lidar_ros.estimation.iff.shortcut.workspace import Workspace

# The best must also lead by this share, or it may be the up-chirp of one echo joined to the
# down-chirp of another.
_LEAD_SHARE = 0.05
# The tracks cannot rank aliases that differ by less than this share of their energy.
_CLOSE_ALIAS = 0.15
_MAX_ALIAS_STEPS = 64
# With less than this energy between an echo and its alias, in noise powers, either may win.
_LEAST_ALIAS_ENERGY = 5.5
# Makes up for the energy that falls between the points of the fine grid.
_SCALLOPING = 1.07


class _Ranking(NamedTuple):
    """The best candidate so far, and the energy of the best other one."""

    delay: float
    doppler: float
    energy: float
    second: float


@routine
def find_weak(plan: Plan, work: Workspace, beam: Beam) -> tuple[float, Guess]:
    geometry, detector, alias = plan.geometry, plan.detector, plan.detector.alias
    measure_spectra(plan.tracks, work)
    whole, windows = beam.used * beam.power, plan.tracks.cells.shape[1]
    # An echo colours the spectrum too, so colour raises the threshold only so far.
    threshold = detector.threshold * noise_colour(geometry, work, whole)
    threshold = whole * min(threshold, max(detector.threshold, 0.2))
    floor = detector.track_floor * whole / geometry.samples
    best = _Ranking(0.0, 0.0, 0.0, 0.0)
    # What is found in the gate may be the alias of a stronger echo outside it.
    for in_gate in (True, False):
        score_tracks(geometry, plan.tracks, work, in_gate)
        for _ in range(MAX_CANDIDATES):
            height, delay, doppler = take_track(geometry, plan.tracks, work)
            if not height > floor:
                break
            floor = max(floor, 0.9 * height - 1.5 * math.sqrt(windows))
            best = _contest(plan, work, best, delay, doppler, threshold)
        if best.energy < threshold:
            return EMPTY, NO_GUESS
    partial = plan.tracks.delays * plan.tracks.step < geometry.last - geometry.first
    for _ in range(_MAX_ALIAS_STEPS if partial or alias.gap < _CLOSE_ALIAS else 0):
        start = best
        for side in (-1, 1):
            delay, doppler = start.delay + side * alias.delay, start.doppler + side * alias.doppler
            best = _contest(plan, work, best, delay, doppler, threshold)
        if best.energy == start.energy:
            break

    spans = geometry.samples / geometry.span
    drift = 4 * math.pi**2 * geometry.diffusion * min(abs(best.delay), geometry.span / 3)
    share = min((best.energy - spans) / (whole - spans) * (_SCALLOPING + 0.8 * drift), 0.99)
    lead = max(LEAD * (1 - share), min(_LEAD_SHARE, alias.gap / 4) * best.energy)
    aliased = alias.gap * (best.energy - spans) < _LEAST_ALIAS_ENERGY * (1 - share)
    if best.energy - best.second < lead or aliased or _has_equal(beam, share):
        return AMBIGUOUS, NO_GUESS
    delay, doppler, _ = dechirp(
        geometry, plan.laser, work, fold(geometry, best.delay), best.doppler
    )
    return FOUND, Guess(delay, doppler, share / (1 - share), math.sqrt(share * beam.power))


@routine
def _contest(
    plan: Plan, work: Workspace, best: _Ranking, delay: float, doppler: float, threshold: float
) -> _Ranking:
    """Move a candidate to the peak of its coherent energy, and rank it."""
    geometry = plan.geometry
    if not plan.laser.earliest <= fold(geometry, delay) <= plan.laser.latest:
        return best
    for reach in (plan.detector.reach, 1):
        delay, doppler, _ = dechirp(geometry, plan.laser, work, fold(geometry, delay), doppler)
        energy, delay_offset, doppler_offset = best_offset(geometry, plan.detector, work, reach)
        delay, doppler = delay + delay_offset, doppler + doppler_offset
        if energy < 0.8 * max(best.energy, threshold):
            break
    if not geometry.periodic and delay > geometry.last - geometry.guard:
        return best  # Where a sweep repeats, this is the copy of a nearer echo.
    second = best.second
    if distinct(geometry, delay - best.delay, doppler - best.doppler):
        second = max(second, min(best.energy, energy))
    if energy > best.energy:
        return _Ranking(delay, doppler, energy, second)
    return _Ranking(best.delay, best.doppler, best.energy, second)


@inline
def _has_equal(beam: Beam, share: float) -> bool:
    """Whether the beam holds a second echo as strong as the one with this share of its power."""
    # The squares of all echoes' shares add up to 1 less the ripple.
    other = 1 - beam.ripple - share**2
    return other > max((0.9 * share) ** 2, 8 * beam.ripple / math.sqrt(beam.used))
