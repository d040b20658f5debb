"""The shortcut for each beam, from samples to one strong echo."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.intrinsics import fetch_add
from fmcw_lidar_ros.compiled.jit import inline, lean_kernel
from fmcw_lidar_ros.compiled.simd import LANES, address, load, store
from fmcw_lidar_ros.estimation.iff.beam_array import BeamArray, prefetch_part, unpack_pairs
from fmcw_lidar_ros.estimation.iff.shortcut.aliases import is_next_alias, may_be_alias
from fmcw_lidar_ros.estimation.iff.shortcut.conditioning import LEAST_SHARE, condition
from fmcw_lidar_ros.estimation.iff.shortcut.dechirp import dechirp
from fmcw_lidar_ros.estimation.iff.shortcut.guess import Guess, fold
from fmcw_lidar_ros.estimation.iff.shortcut.plan import Plan
from fmcw_lidar_ros.estimation.iff.shortcut.projection import project_out
from fmcw_lidar_ros.estimation.iff.shortcut.refinement import solve
from fmcw_lidar_ros.estimation.iff.shortcut.strong import find_strong, steady_share
from fmcw_lidar_ros.estimation.iff.shortcut.workspace import Workspace
from fmcw_lidar_ros.estimation.iff.speckle import speckle_shift
from fmcw_lidar_ros.estimation.status import Status
from fmcw_lidar_ros.sensor.sweeps import Floats

# The rows of the results, which have a column per beam. A beam that is left open is `SKIPPED`.
# `PRIORITY` is above 0 if the general path should have it, and the higher the sooner.
# `HINT` is the delay at which it should look first, or NaN.
DELAY, DOPPLER, DELAY_STD, DOPPLER_STD, SNR, AMPLITUDE, STATUS, HINT, PRIORITY = range(9)
RECHECK = 1e-6  # A point whose fit shows a flaw waits until all open beams have had their turn.

_MAX_PASSES = 6
# The start of a long beam gives its ripple to 0.06, and spares most weak ones a pass over the rest.
_START, _LONG_BEAM = 1024, 8000
# A step of d samples leaves a Doppler shift of this times rate x d**2 / samples, from the turns.
# Passes end once that is within the second figure of its deviation.
_STEP_BIAS, _BIAS_SHARE = 1.5, 0.25
# An echo near zero delay may be a period late if its phase steps scatter by this share of a far
# echo's, and this many times what is expected.
_FAR_SCATTER, _EXCESS_SCATTER = 0.3, 3.0


class Queue(NamedTuple):
    """Beams that threads draw from without the GIL, so that none waits for another."""

    drawn: NDArray[np.intp]
    """One counter, shared by all."""
    batch: int
    """Beams drawn at once."""
    draws: int
    """Draws after which the kernel returns."""


@lean_kernel
def fit_beams(
    source: BeamArray, queue: Queue, plan: Plan, work: Workspace, results: Floats
) -> bool:
    """Fit each beam that one strong echo fills, and leave the others open. True if more wait."""
    beams = results.shape[1]
    for _ in range(queue.draws):
        start = fetch_add(queue.drawn, queue.batch)
        for index in range(start, min(start + queue.batch, beams)):
            results[PRIORITY, index] = _share_of_weak_start(source, index, plan, work)
            results[STATUS, index] = Status.SKIPPED.value
            if not results[PRIORITY, index]:
                _fit_beam(source, index, plan, work, results)
        if start + queue.batch >= beams:
            return False
    return True


@inline
def _fit_beam(source: BeamArray, index: int, plan: Plan, work: Workspace, results: Floats) -> None:
    real, imag, count = work.real, work.imag, plan.geometry.samples
    unpack_pairs(source, index, count, real, imag)
    prefetch_part(source, index + 1, 0)
    usable = not plan.waveforms.number or project_out(
        plan.waveforms, real, imag, plan.kept.weights, work.factors, count
    )
    beam = condition(real, imag, plan.kept, work.keep, count, plan.gives_hints)
    if not (usable and beam.used):
        results[STATUS, index] = Status.UNUSABLE.value
        return
    prefetch_part(source, index + 1, 1)
    results[PRIORITY, index], guess = find_strong(plan, work, beam)
    prefetch_part(source, index + 1, 2)
    results[HINT, index] = guess.delay
    if guess.snr > 0:
        _fit(plan, work, guess, results, index)
        results[SNR, index], results[AMPLITUDE, index] = guess.snr, guess.amplitude * beam.unit


@inline
def _share_of_weak_start(source: BeamArray, index: int, plan: Plan, work: Workspace) -> float:
    """The steady share of a long beam's start if that rules out a strong echo; else 0."""
    if plan.geometry.samples < _LONG_BEAM or plan.gives_hints or plan.waveforms.number:
        return 0.0
    count = min(_START, plan.geometry.samples)
    unpack_pairs(source, index, count, work.real, work.imag)
    start = condition(work.real, work.imag, plan.kept, work.keep, count, plan.gives_hints)
    share = steady_share(start)
    return share if start.used and share < LEAST_SHARE else 0.0


@inline
def _fit(plan: Plan, work: Workspace, guess: Guess, results: Floats, index: int) -> None:
    """Iterate from a guess, and write the result if there is one."""
    geometry, (delay, doppler, snr, _) = plan.geometry, guess
    for attempt in range(_MAX_PASSES):
        if attempt:
            delay, doppler, _ = dechirp(geometry, plan.laser, work, delay, doppler)
        step = solve(geometry, plan.weights, work, delay, snr)
        moved = delay + step.delay
        delay, doppler = fold(geometry, moved), doppler + step.doppler
        if not plan.laser.earliest <= delay <= plan.laser.latest:
            return
        # The step's own error is of second order, and shows first in the Doppler shift.
        bias = _STEP_BIAS * geometry.rate * step.delay**2 / geometry.samples
        if delay == moved and (geometry.distance_only or bias < _BIAS_SHARE * step.doppler_std):
            break
    in_doubt = may_be_alias(plan, work, delay, snr)
    if in_doubt and is_next_alias(geometry, delay):  # Of a near echo, which is far more likely.
        return
    # Zero delay and a whole period differ only in their phase noise. A second echo looks like that.
    far_scatter = plan.weights.phase_noise[plan.weights.nodes - 1] ** 2
    late = step.scatter > max(_FAR_SCATTER * far_scatter, _EXCESS_SCATTER * step.expected)
    if geometry.periodic and abs(delay) < geometry.guard and late:
        results[STATUS, index], results[PRIORITY, index] = Status.AMBIGUOUS.value, RECHECK
        return
    results[DELAY, index], results[DOPPLER, index] = delay, doppler - np.rint(doppler)
    shift = _speckle(plan, work, delay, snr)
    results[DELAY_STD, index] = math.sqrt(step.delay_std**2 + (shift / geometry.rate) ** 2)
    results[DOPPLER_STD, index] = math.sqrt(
        step.doppler_std**2 + shift**2 * (not geometry.distance_only)
    )
    results[STATUS, index] = Status.VALID.value
    results[PRIORITY, index] = RECHECK * (step.drifts or in_doubt)


@inline
def _speckle(plan: Plan, work: Workspace, delay: float, snr: float) -> float:
    geometry, count = plan.geometry, plan.weights.steps
    for at in range(0, count, LANES):
        x, y = load(work.sum_real, at), load(work.sum_imag, at)
        store(work.powers, at, x * x + y * y)
    turn = (geometry.turn + delay / 2) / geometry.block - 0.5
    rows, period = (
        (address(work.powers), address(plan.weights.used)),
        geometry.period / geometry.block,
    )
    return speckle_shift(*rows, count, period, turn, snr * geometry.block) / geometry.period
