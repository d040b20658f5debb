"""The algorithm for each beam, from samples to a verdict."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.intrinsics import fetch_add
from fmcw_lidar_ros.compiled.jit import inline, lean_kernel
from fmcw_lidar_ros.estimation.iff.shortcut.conditioning import Source, condition, unpack
from fmcw_lidar_ros.estimation.iff.shortcut.dechirp import dechirp
from fmcw_lidar_ros.estimation.iff.shortcut.guess import (
    AMBIGUOUS,
    FOUND,
    NO_GUESS,
    UNUSABLE,
    Guess,
    fold,
)
from fmcw_lidar_ros.estimation.iff.shortcut.plan import Plan
from fmcw_lidar_ros.estimation.iff.shortcut.refinement import solve
from fmcw_lidar_ros.estimation.iff.shortcut.steps import measure_steps, measure_weak_steps
from fmcw_lidar_ros.estimation.iff.shortcut.strong import find_strong
from fmcw_lidar_ros.estimation.iff.shortcut.weak import find_weak
from fmcw_lidar_ros.estimation.iff.shortcut.workspace import Workspace
from fmcw_lidar_ros.sensor.sweeps import Floats

# The rows of the results, which have a column per beam.
DELAY, DOPPLER, DELAY_STD, DOPPLER_STD, SNR, AMPLITUDE, VERDICT = range(7)

# A fade this deep is two echoes cancelling, across which the phase is lost.
_DEEP_FADE = 0.02
# Below this SNR in a span, noise alone can cause such a fade.
_FAINT = 40.0
_MAX_PASSES = 6


class Queue(NamedTuple):
    """Beams that threads draw from without the GIL, so that none waits for another."""

    beams: NDArray[np.intp]
    drawn: NDArray[np.intp]
    """One counter, shared by all."""
    batch: int
    """Beams drawn at once."""
    draws: int
    """Draws after which the kernel returns."""


@lean_kernel
def fit_beams(
    source: Source, queue: Queue, weak: bool, plan: Plan, work: Workspace, results: Floats
) -> bool:
    """Fit each beam that one strong echo fills, and leave the others open. True if more wait.

    With `weak`, search the beams for a weak echo, or for the stronger of two.
    """
    count = plan.geometry.samples
    for _ in range(queue.draws):
        start = fetch_add(queue.drawn, queue.batch)
        for place in range(start, min(start + queue.batch, len(queue.beams))):
            index = queue.beams[place]
            unpack(source, index, count, work)
            beam = condition(work.real, work.imag, plan.kept, work.keep, count)
            verdict, guess = UNUSABLE, NO_GUESS
            if beam.used and weak:
                verdict, guess = find_weak(plan, work, beam)
            elif beam.used:
                verdict, guess = find_strong(plan, work, beam)
            results[SNR, index], results[AMPLITUDE, index] = guess.snr, guess.amplitude * beam.unit
            if verdict == FOUND:
                verdict = _fit(plan, work, guess, weak, results, index)
            results[VERDICT, index] = verdict
        if start + queue.batch >= len(queue.beams):
            return False
    return True


@inline
def _fit(
    plan: Plan, work: Workspace, guess: Guess, weak: bool, results: Floats, index: int
) -> float:
    """Iterate from a guess, and write the result."""
    geometry, (delay, doppler, snr, amplitude) = plan.geometry, guess
    length, faint = geometry.span, weak and snr * geometry.span < _FAINT
    for attempt in range(_MAX_PASSES):
        if attempt:
            delay, doppler, _ = dechirp(geometry, plan.laser, work, delay, doppler)
        if not weak:
            measure_steps(geometry, work)
        elif (
            measure_weak_steps(geometry, work, length, amplitude, faint) < _DEEP_FADE and not faint
        ):
            return AMBIGUOUS
        step = solve(geometry, plan.weights, work, delay, snr)
        moved = delay + step.delay
        delay, doppler = fold(geometry, moved), doppler + step.doppler
        if not plan.laser.earliest <= delay <= plan.laser.latest:
            return AMBIGUOUS
        # The step's own error is of second order, and shows first in the Doppler shift.
        bias = 1.5 * geometry.rate * step.delay**2 / geometry.samples
        precise = geometry.distance_only or bias < 0.25 * step.doppler_std
        if faint:
            # A longer sum holds the phase in more noise, once the guess is close enough for it.
            close = (abs(step.delay) * geometry.rate + abs(step.doppler)) * geometry.span < 0.15
            precise = close and length > geometry.span
            length = geometry.span * (2 if close else 1)
        if delay == moved and precise:
            break
    # Zero delay and a whole period differ only in their phase noise.
    far_scatter = plan.weights.wander[plan.weights.nodes - 1] ** 2
    late = step.scatter > max(0.3 * far_scatter, 3 * step.expected)
    if geometry.periodic and abs(delay) < geometry.guard and late:
        return AMBIGUOUS
    # A faint echo's phase slips a cycle now and then; the rate is a fit to simulations.
    slips = 0.025 * math.exp(-snr * geometry.span / 3) / geometry.span if faint else 0.0
    drift = slips / geometry.samples
    results[DELAY, index], results[DOPPLER, index] = delay, doppler - np.rint(doppler)
    results[DELAY_STD, index] = math.sqrt(step.delay_std**2 + drift / geometry.rate**2)
    results[DOPPLER_STD, index] = math.sqrt(step.doppler_std**2 + drift)
    return FOUND
