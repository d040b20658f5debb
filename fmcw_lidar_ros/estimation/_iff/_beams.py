"""The algorithm for one beam, from samples to a verdict."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation._iff._conditioning import Beam, Source, condition, unpack
from fmcw_lidar_ros.estimation._iff._correlation import correlate, take_peak
from fmcw_lidar_ros.estimation._iff._dechirp import block_count, dechirp
from fmcw_lidar_ros.estimation._iff._detection import best_offset, noise_colour
from fmcw_lidar_ros.estimation._iff._geometry import Geometry
from fmcw_lidar_ros.estimation._iff._plan import Plan
from fmcw_lidar_ros.estimation._iff._refinement import measure_steps, measure_weak_steps, solve
from fmcw_lidar_ros.estimation._iff._tracks import score_tracks, take_track
from fmcw_lidar_ros.estimation._iff._workspace import Workspace
from fmcw_lidar_ros.model._jit import inline, lean_kernel, routine
from fmcw_lidar_ros.model._simd import LANES, lane_index, load, splat, total
from fmcw_lidar_ros.model._sweeps import Floats

# The rows of the results, which have a column per beam.
DELAY, DOPPLER, DELAY_STD, DOPPLER_STD, SNR, AMPLITUDE, VERDICT = range(7)
# An open beam's verdict is its correlation, between these two: the higher, the more promising.
EMPTY, FOUND = 0.0, 2.0

# A strong echo holds this share of the beam's power, so no second one can be as strong.
_STRONG_SHARE = 0.62
# Aliases whose correlation comes this near the best are dechirped too.
_NEAR_PEAK = 0.94
_MAX_CANDIDATES = 6
# The best guess must beat any other by this log-likelihood ratio. Between two echoes, it must also
# beat it by this share, or it may be the up-chirp of one joined to the down-chirp of the other.
_LEAD = 2.0
_LEAD_SHARE = 0.05
# A fade this deep in a strong beam is two echoes cancelling, across which the phase is lost.
_DEEP_FADE = 0.02
_MAX_PASSES = 4


class _Guess(NamedTuple):
    """An echo that the workspace is dechirped with."""

    delay: float
    doppler: float
    snr: float
    amplitude: float


_NO_GUESS = _Guess(math.nan, math.nan, math.nan, math.nan)


@lean_kernel
def fit_beams(
    source: Source,
    beams: NDArray[np.intp],
    weak: bool,
    plan: Plan,
    work: Workspace,
    results: Floats,
) -> None:
    """Fit each beam that one strong echo fills, and leave the others open.

    With `weak`, search the beams for a weak echo, or for the stronger of two.
    """
    count = plan.geometry.samples
    for index in beams:
        unpack(source, index, count, work)
        beam = condition(work.real, work.imag, plan.kept, work.keep, count)
        verdict, guess = EMPTY, _NO_GUESS
        if beam.count:
            verdict, guess = _weak(plan, work, beam) if weak else _strong(plan, work, beam)
        results[SNR, index], results[AMPLITUDE, index] = guess.snr, guess.amplitude * beam.unit
        if verdict == FOUND:
            verdict = _refine(plan, work, guess, weak, results, index)
        results[VERDICT, index] = verdict


@routine
def _strong(plan: Plan, work: Workspace, beam: Beam) -> tuple[float, _Guess]:
    geometry = plan.geometry
    correlate(geometry, plan.template, work)
    peak, delay, doppler = take_peak(geometry, plan.template, work)
    promise = min(max(peak * geometry.samples / beam.count, 1e-3), 1.0)
    if promise < 0.6 * _STRONG_SHARE:
        return promise, _NO_GUESS
    delay, doppler, energy = _dechirp(plan, work, delay, doppler)
    second, rivals = 0.0, 0
    while rivals < _MAX_CANDIDATES:
        height, rival_delay, rival_doppler = take_peak(geometry, plan.template, work)
        if height < _NEAR_PEAK * peak:
            break
        if _distinct(geometry, rival_delay - delay, 0.0):
            rivals += 1
            rival_delay, rival_doppler, rival = _dechirp(plan, work, rival_delay, rival_doppler)
            second = max(second, min(energy, rival))
            if rival > energy:
                delay, doppler, energy = rival_delay, rival_doppler, rival
    if rivals:
        delay, doppler, energy = _dechirp(plan, work, delay, doppler)

    blocks, whole = block_count(geometry), beam.count * beam.power
    share = math.sqrt(max(1 - beam.ripple, 0.0))
    noise = beam.power * max(1 - share, 1e-9)
    if (
        energy
        < max(blocks + _STRONG_SHARE * (whole - blocks), plan.detector.block_threshold * whole)
        or energy - second < 3 * _LEAD * noise
        or share < 0.5 * _STRONG_SHARE
        or _fades(plan, work, energy)
    ):
        return promise, _NO_GUESS
    return FOUND, _Guess(delay, doppler, share * beam.power / noise, math.sqrt(share * beam.power))


@routine
def _weak(plan: Plan, work: Workspace, beam: Beam) -> tuple[float, _Guess]:
    geometry, detector = plan.geometry, plan.detector
    score_tracks(geometry, plan.tracks, work)
    whole, windows = beam.count * beam.power, plan.tracks.cells.shape[1]
    floor = detector.track_floor * whole / geometry.samples
    best = second = delay = doppler = 0.0
    for _ in range(_MAX_CANDIDATES):
        height, guess, shift = take_track(geometry, plan.tracks, work)
        if height < floor:
            break
        floor = max(floor, 0.8 * height - 2 * math.sqrt(windows))
        for reach in (detector.reach, 1):
            guess, shift, _ = _dechirp(plan, work, _fold(geometry, guess), shift)
            energy, delay_offset, doppler_offset = best_offset(geometry, detector, work, reach)
            guess, shift = guess + delay_offset, shift + doppler_offset
            if energy < 0.7 * max(best, detector.threshold * whole):
                break
        if _distinct(geometry, guess - delay, shift - doppler):
            second = max(second, min(best, energy))
        if energy > best:
            best, delay, doppler = energy, guess, shift

    spans = geometry.samples / geometry.span
    drift = 4 * np.pi**2 * geometry.diffusion * min(abs(delay), geometry.span / 3)
    share = min(max((best - spans) / (whole - spans) * (1 + 0.8 * drift), 0.0), 0.99)
    # An echo colours the spectrum too, so colour raises the threshold only so far.
    threshold = detector.threshold * noise_colour(geometry, work, whole)
    threshold = min(threshold, max(detector.threshold, 0.2))
    # The aliases of a sweep with brief turns are always close.
    lead_share = min(_LEAD_SHARE, 0.25 / (geometry.rate * geometry.period))
    if best < threshold * whole or best - second < max(_LEAD * (1 - share), lead_share * best):
        return EMPTY, _NO_GUESS
    delay, doppler, _ = _dechirp(plan, work, _fold(geometry, delay), doppler)
    return FOUND, _Guess(delay, doppler, share / (1 - share), math.sqrt(share * beam.power))


@routine
def _refine(
    plan: Plan, work: Workspace, guess: _Guess, weak: bool, results: Floats, index: int
) -> float:
    """Iterate from a guess, and write the result."""
    geometry, (delay, doppler, snr, amplitude) = plan.geometry, guess
    for attempt in range(_MAX_PASSES):
        if attempt:
            delay, doppler, _ = _dechirp(plan, work, delay, doppler)
        if weak:
            fade = measure_weak_steps(geometry, work, amplitude)
            if fade < _DEEP_FADE and snr * geometry.span > 50:
                return EMPTY
        else:
            measure_steps(geometry, work)
        step = solve(geometry, plan.weights, work, delay, snr)
        moved = delay + step.delay
        delay, doppler = _fold(geometry, moved), doppler + step.doppler
        if not math.isfinite(delay + doppler):
            return EMPTY
        # The step's own error is of second order, and shows first in the Doppler shift.
        bias = 1.5 * geometry.rate * step.delay**2 / geometry.samples
        precise = geometry.distance_only or bias < 0.25 * step.doppler_std
        if delay == moved and precise and (attempt or not weak):
            break
    # Zero delay and a whole period differ only in their phase noise.
    far_scatter = plan.weights.wander[plan.weights.nodes - 1]
    if abs(delay) < geometry.guard and step.scatter > max(0.3 * far_scatter, 3 * step.expected):
        return EMPTY
    results[DELAY, index], results[DOPPLER, index] = delay, doppler - np.rint(doppler)
    results[DELAY_STD, index], results[DOPPLER_STD, index] = step.delay_std, step.doppler_std
    return FOUND


@routine
def _dechirp(plan: Plan, work: Workspace, delay: float, doppler: float) -> tuple[float, ...]:
    return dechirp(plan.geometry, plan.laser, work, delay, doppler)


@inline
def _fold(geometry: Geometry, delay: float) -> float:
    """The same delay within one period from just before the first."""
    since = delay - (geometry.first - geometry.guard)
    if geometry.last - geometry.first < geometry.period or 0 <= since < geometry.period:
        return delay
    return delay - geometry.period * np.floor(since / geometry.period)


@inline
def _distinct(geometry: Geometry, delay: float, doppler: float) -> bool:
    """Whether two guesses that differ by this much are different echoes."""
    delay -= geometry.period * np.rint(delay / geometry.period)
    return (abs(delay) * geometry.rate + abs(doppler - np.rint(doppler))) * geometry.span > 1.5


@inline
def _fades(plan: Plan, work: Workspace, energy: float) -> bool:
    """Whether more blocks are weak than blanking and the turning points explain."""
    geometry = plan.geometry
    blocks = geometry.samples // geometry.block
    faint, limit = splat(0.0), 0.3 * energy * geometry.block / blocks
    for at in range(0, blocks, LANES):
        x, y = load(work.sum_real, at), load(work.sum_imag, at)
        faint += (x * x + y * y < limit) * (lane_index() + at < blocks - 0.5)
    return total(faint) > plan.faint_blocks
