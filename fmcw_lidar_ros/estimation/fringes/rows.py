"""What the kernels know beforehand, and the rows in which they read one beam.

Phases are in cycles. Step n leads from sample n to sample n + 1. A mask is a row of 1.0 and 0.0.
Rows are a vector longer than the beam, so that a loop may read and write past the end of a block.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.jit import inline
from fmcw_lidar_ros.compiled.simd import LANES, Singles, Vector, lane_index
from fmcw_lidar_ros.estimation.fringes import constants as c
from fmcw_lidar_ros.estimation.fringes.nominal import TURN_REACH, nominal_fringes
from fmcw_lidar_ros.sensor.sensor import Sensor
from fmcw_lidar_ros.sensor.sweeps import Floats

Indices = NDArray[np.intp]

# The rows of `Guide.rows`.
NOMINAL_STEPS, NOMINAL_BEAT, NO_FLYBACK, BACKING = range(4)

# The rows of a beam.
PHASE = 0  # Of each sample, but for whole cycles, and with any frequency offset.
POWER = 1
STEPS = 2  # Once read, they have their sign and no frequency offset.
ERROR = 3  # Of each step from the expected one.
READABLE = 4  # The step is clear of turns and flybacks.
STEADY = 5  # It also lies among fringes, not in noise.
TRUSTED = 6
SINES = 7
ROW_COUNT = 8


class Guide(NamedTuple):
    """`NominalFringes`, in the form that kernels take."""

    rows: Singles
    steps: Floats
    offset: float
    typical: float
    edges: Indices
    """Of the blocks."""
    breaks: Indices
    """The first step, those of flybacks, and the last."""
    turns: Indices
    """The step of each turn, how far it may have moved, and the steps to a fringe away."""
    first_sign: float
    least_run: int
    least_steps: float
    """With fewer that can be read, the reference is missing."""
    nyquist_steps: int
    """Half of those over which a beat is averaged, to see whether it is aliased."""
    delay: float
    """Of the interferometer, in samples."""


@functools.lru_cache(maxsize=8)
def make_guide(sensor: Sensor, with_offset: bool) -> Guide:
    nominal = nominal_fringes(sensor, with_offset)
    steps, count = nominal.steps, len(nominal.steps)
    backing = np.sin(2 * np.pi * steps) * (np.abs(steps) < c.FASTEST_VOTE)
    rows = np.array([steps, np.abs(nominal.beat), ~nominal.flyback, backing], np.float32)
    apart = np.diff(nominal.turns, prepend=-np.inf, append=np.inf)
    reach = np.minimum(np.minimum(apart[:-1], apart[1:]) / 3, TURN_REACH * nominal.chirp)
    return Guide(
        rows=np.pad(rows, ((0, 0), (0, LANES))),
        steps=steps,
        offset=nominal.offset,
        typical=nominal.typical,
        edges=np.append(nominal.blocks, count),
        breaks=np.union1d(np.flatnonzero(nominal.flyback), [0, count - 1]),
        turns=np.column_stack([nominal.turns, reach, nominal.turn_widths]).astype(np.intp),
        first_sign=1.0 if nominal.starts_rising else -1.0,
        least_run=nominal.block // 2,
        least_steps=c.LEAST_SHARE * int(np.count_nonzero(~nominal.flyback)),
        nyquist_steps=max(int(c.NYQUIST_SHARE * nominal.chirp), c.LEAST_NYQUIST_STEPS) // 2,
        delay=sensor.reference_delay * sensor.sample_rate,
    )


@inline
def before(stop: int, at: int) -> Vector:
    """The mask of the lanes, from `at` on, that lie before `stop`."""
    return lane_index() < stop - at
