"""Measure the sweep of some beams. A sensor compiles only the kernel for its kind of samples.

`pair` is (2, beams, samples), I first, with a vector to spare after each beam. `rows`, `phase` and
`places` are scratch memory. test/plain_sweep.py holds the same steps in plain NumPy.
"""

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.jit import lean_kernel, routine
from fmcw_lidar_ros.compiled.simd import Singles
from fmcw_lidar_ros.estimation.fringes import reading, stretches, turns
from fmcw_lidar_ros.estimation.fringes.faults import Fault
from fmcw_lidar_ros.estimation.fringes.rows import (
    NO_FLYBACK,
    PHASE,
    READABLE,
    STEPS,
    TRUSTED,
    Guide,
    Indices,
)
from fmcw_lidar_ros.sensor.sweeps import Floats


@lean_kernel
def measure_real(
    guide: Guide,
    pair: Singles,
    rows: Singles,
    phase: Floats,
    places: Indices,
    frequency: Floats,
    stretch: NDArray[np.int16],
    faults: NDArray[np.uint8],
    misfit: Floats,
) -> None:
    count, unwrapped = len(guide.steps), phase[:-1]
    found, breaks = places[: len(guide.turns)], places[len(guide.turns) :]
    breaks = breaks[: len(guide.breaks) + len(found)]
    for beam in range(len(faults)):
        reading.to_polar(pair[0, beam], pair[1, beam], (0.0, 0.0), count + 1, rows)
        reading.read_real_steps(guide.edges, rows, unwrapped)
        turns.find_turns(guide.turns, guide.typical, unwrapped, found)
        turns.list_breaks(guide.breaks, found, breaks)
        turns.clear_of_breaks(breaks, unwrapped, rows[READABLE])
        reading.judge(guide.edges, rows)
        reading.distrust_stalls(guide.edges, guide.rows, rows)
        aliased = reading.reaches_nyquist(guide.edges, guide.nyquist_steps, rows, unwrapped)
        turns.give_directions(
            found, guide.first_sign, guide.offset, rows[STEPS][:count], rows[PHASE]
        )
        faults[beam], misfit[beam] = _finish(
            guide, aliased, rows, phase, places, frequency[beam], stretch[beam]
        )


@lean_kernel
def measure_iq(
    guide: Guide,
    pair: Singles,
    rows: Singles,
    phase: Floats,
    places: Indices,
    frequency: Floats,
    stretch: NDArray[np.int16],
    faults: NDArray[np.uint8],
    misfit: Floats,
) -> None:
    count = len(guide.steps)
    for step in range(count):
        rows[READABLE, step] = guide.rows[NO_FLYBACK, step]
    for beam in range(len(faults)):
        centre = reading.find_centre(pair[0, beam], pair[1, beam], count + 1)
        reading.to_polar(pair[0, beam], pair[1, beam], centre, count + 1, rows)
        reading.read_iq_steps(guide.rows, guide.offset, count, rows)
        reading.judge(guide.edges, rows)
        faults[beam], misfit[beam] = _finish(
            guide, False, rows, phase, places, frequency[beam], stretch[beam]
        )


@routine
def _finish(
    guide: Guide,
    aliased: bool,
    rows: Singles,
    phase: Floats,
    places: Indices,
    frequency: Floats,
    stretch: NDArray[np.int16],
) -> tuple[int, float]:
    runs, trusted = stretches.find_runs(rows[TRUSTED], len(guide.steps), guide.least_run, places)
    fault, misfit = stretches.diagnose(guide.edges, guide.rows, guide.least_steps, trusted, rows)
    fault = Fault.ALIASED.value if aliased else fault
    kept = places[: 0 if aliased or fault == Fault.MISSING.value else 2 * runs]
    stretches.join(guide.steps, guide.rows, guide.offset, kept, rows, phase)
    stretches.advance(phase, guide.delay, frequency)
    stretches.number_stretches(kept, guide.delay, stretch)
    # Only a kernel itself may reorder a sum, which vectors need.
    mean = 0.0
    for at in range(len(frequency)):
        mean += frequency[at] / len(frequency)
    for at in range(len(frequency)):
        frequency[at] -= mean
    return fault, misfit
