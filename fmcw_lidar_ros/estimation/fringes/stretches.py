"""From a beam's steps to its stretches, its fault and the laser's frequency."""

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.jit import routine
from fmcw_lidar_ros.compiled.simd import LANES, Singles, load, total
from fmcw_lidar_ros.estimation.fringes import constants as c
from fmcw_lidar_ros.estimation.fringes.faults import Fault
from fmcw_lidar_ros.estimation.fringes.reading import accumulate, steady_sums
from fmcw_lidar_ros.estimation.fringes.rows import (
    NO_FLYBACK,
    NOMINAL_STEPS,
    PHASE,
    READABLE,
    STEADY,
    STEPS,
    Indices,
)
from fmcw_lidar_ros.sensor.sweeps import Floats


@routine
def find_runs(trusted: Singles, count: int, least: int, runs: Indices) -> tuple[int, int]:
    """List the start and end of each run of trusted steps. A short one may be chance.

    Return how many there are, and the steps in them.
    """
    found = steps = start = 0
    while start < count:
        stop = start
        while stop + LANES <= count and total(load(trusted, stop)) == LANES:
            stop += LANES
        while stop < count and trusted[stop] > 0:
            stop += 1
        if stop - start >= least:
            runs[2 * found], runs[2 * found + 1] = start, stop
            found, steps = found + 1, steps + stop - start
        start = stop + 1
    return found, steps


@routine
def diagnose(
    edges: Indices, nominal: Singles, least: float, trusted: int, rows: Singles
) -> tuple[int, float]:
    """The fault, and how far the beat is from the nominal one."""
    span = nominal_span = agreement = misfit = steady = 0.0
    for block in range(len(edges) - 1):
        measured, expected, count = steady_sums(
            rows[STEPS], nominal[NOMINAL_STEPS], rows[STEADY], edges[block], edges[block + 1]
        )
        span, nominal_span = span + abs(measured), nominal_span + abs(expected)
        agreement, steady = agreement + measured * expected, steady + count
        misfit += (measured - expected) * (measured - expected)
    if steady < least:
        return Fault.MISSING.value, np.inf
    fault = Fault.MISSING.value if trusted < least else Fault.NONE.value
    if span > c.SPAN_FACTOR * nominal_span or c.SPAN_FACTOR * span < nominal_span or agreement < 0:
        fault = Fault.WRONG_SPAN.value
    return fault, misfit / max(steady, 1.0)


@routine
def join(
    nominal_steps: Floats,
    nominal: Singles,
    offset: float,
    runs: Indices,
    rows: Singles,
    phase: Floats,
) -> None:
    """Unwrap the phase. Across a gap only the whole cycles are a guess."""
    steps, so_far, first_error, done = rows[STEPS], 0.0, 0.0, 0
    phase[0] = 0.0
    for run in range(0, len(runs) + 1, 2):
        start = runs[run] if run < len(runs) else len(nominal_steps)
        for step in range(done, start):
            # The steps at a turn are not trusted, but they add up to the right sum within a fringe.
            turning = rows[READABLE, step] < nominal[NO_FLYBACK, step]
            so_far += steps[step] if turning else nominal_steps[step]
            phase[step + 1] = so_far
        if run == len(runs):
            return
        error = rows[PHASE, start] - so_far - offset * start
        first_error = first_error if run else error
        so_far += error - first_error - np.rint(error - first_error)
        phase[start], done = so_far, runs[run + 1]
        so_far = accumulate(steps[start:done], so_far, phase[start + 1 :])


@routine
def advance(phase: Floats, delay: float, frequency: Floats) -> None:
    """The frequency at each sample: the reference shows it half its delay late."""
    whole, part = int(delay / 2), delay / 2 % 1
    early, late, known = phase[whole:], phase[whole + 1 :], len(phase) - 1 - whole
    for at in range(known):
        frequency[at] = ((1 - part) * early[at] + part * late[at]) * (1 / delay)
    slope = (phase[-1] - phase[-whole - 2]) / (whole + 1)
    for at in range(whole + 1):
        frequency[known + at] = (phase[-1] + slope * (at + part)) / delay


@routine
def number_stretches(runs: Indices, delay: float, stretch: NDArray[np.int16]) -> None:
    whole = int(delay / 2)
    for at in range(len(stretch)):
        stretch[at] = 0
    for run in range(len(runs) // 2):
        inside = stretch[max(runs[2 * run] - whole, 0) : max(runs[2 * run + 1] - whole, 0)]
        for at in range(len(inside)):
            inside[at] = run + 1
