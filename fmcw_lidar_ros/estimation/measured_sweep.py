"""The laser's own frequency in each beam, from a reference interferometer.

An interferometer of delay T shows the phase phi(t) - phi(t - T), which is T times the laser's mean
frequency over that time. So its unwrapped phase is the sweep, with its bend and its phase noise.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.simd import LANES
from fmcw_lidar_ros.estimation.fringes import kernels
from fmcw_lidar_ros.estimation.fringes.analytic import ROWS_AT_ONCE, given_pair, hilbert_pair
from fmcw_lidar_ros.estimation.fringes.faults import FAULT_MESSAGES, Fault
from fmcw_lidar_ros.estimation.fringes.laser_phase import integrate_sweep
from fmcw_lidar_ros.estimation.fringes.nominal import nominal_fringes, typical_beat
from fmcw_lidar_ros.estimation.fringes.rows import ROW_COUNT, Guide, make_guide
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.sensor import Sensor, exact_beam_length
from fmcw_lidar_ros.sensor.sweeps import Floats

__all__ = [
    "FAULT_MESSAGES",
    "LEAST_FRINGES",
    "Fault",
    "MeasuredSweep",
    "check_readable",
    "check_reference",
    "measure_sweep",
]

# A real reference loses a fringe at each end of a chirp, and its baseline must lie well below it.
LEAST_FRINGES = 8
# Where a sweep reverses within a chirp, trials with fewer fringes between the turns misread it.
_LEAST_REVERSED_FRINGES = 25
# Samples worked on at once, so that the arrays stay in the cache.
_BATCH_SAMPLES = 65_536


class MeasuredSweep(NamedTuple):
    frequency: Floats
    """(beams, samples): the laser's frequency at each sample, cycles a sample, with zero mean."""
    stretch: NDArray[np.int16]
    """0 where `frequency` is a guess; else a number that rises wherever continuity is unknown."""
    faults: NDArray[np.uint8]
    """A `Fault` for each beam. A missing or aliased reference has no stretches."""


def check_reference(sensor: Sensor) -> None:
    """Like `check_readable`. It also runs the kernels once, so that no beam waits for a compile."""
    check_readable(sensor)
    sweep = measure_sweep(sensor, np.zeros((1, sensor.samples_per_beam, 2), np.float32))
    integrate_sweep(sweep.frequency[0], sweep.stretch[0], 1.0, 0, sensor.samples_per_beam)


def check_readable(sensor: Sensor) -> None:
    """Refuse a sensor whose reference would be too fast or too slow to read."""
    delay, beat = f"sensor.reference_delay {sensor.reference_delay:g} s", typical_beat(sensor)
    if beat >= 0.5:
        raise InputError(
            f"the reference is aliased: {delay} gives a beat of {beat * sensor.sample_rate:.4g} "
            f"Hz, and half the sample rate is {sensor.sample_rate / 2:.4g} Hz; the delay must be "
            f"below {sensor.reference_delay / (2 * beat):.3g} s"
        )
    candidates = (nominal_fringes(sensor, with_offset) for with_offset in _shifts(sensor))
    fringes = max(nominal.typical * nominal.chirp for nominal in candidates)
    if sensor.real_valued and fringes < LEAST_FRINGES * (1 - 1e-6):
        raise InputError(
            f"the reference is too slow to read: {delay} gives at most {fringes:.2g} fringes a "
            f"chirp, and real samples need {LEAST_FRINGES}; use a longer interferometer"
        )
    nominal = nominal_fringes(sensor, False)
    turns = nominal.turns[(nominal.turns > 0) & (nominal.turns < len(nominal.steps))]
    between = np.abs(np.diff(np.cumsum(nominal.steps)[turns]))[np.diff(turns) < nominal.chirp / 4]
    if sensor.real_valued and np.any(between < _LEAST_REVERSED_FRINGES):
        raise InputError(
            "the sweep reverses within a chirp, too briefly for a real reference to follow; use a "
            "longer interferometer, one with I and Q, or another sensor.modulation"
        )


def measure_sweep(sensor: Sensor, reference: NDArray[Any]) -> MeasuredSweep:
    """Measure (beams, samples, 2) references, I first, or real (beams, samples), at any scale."""
    count = math.floor(exact_beam_length(sensor))
    guides = [make_guide(sensor, with_offset) for with_offset in _shifts(sensor)]
    first, *others = guides
    channels, sweep = np.atleast_3d(reference)[:, :count], _empty_sweep(len(reference), count)
    if channels.shape[1] < count or (channels.shape[2] != 2 and not sensor.real_valued):
        raise InputError(f"a reference of shape {reference.shape} does not fit the sensor")
    batch = max(_BATCH_SAMPLES // (count * ROWS_AT_ONCE), 1) * ROWS_AT_ONCE
    for start in range(0, len(reference), batch):
        best = MeasuredSweep._make(field[start : start + batch] for field in sweep)
        values = channels[start : start + batch]
        misfit = _measure(sensor, first, values, best)
        for guide in others:
            other = _empty_sweep(len(values), count)
            better = _measure(sensor, guide, values, other) < misfit
            best.frequency[better] = other.frequency[better]
            best.stretch[better], best.faults[better] = other.stretch[better], other.faults[better]
    if sensor.reference_dispersion:  # The fringes then count a + a^2 dispersion / (2 delay).
        curvature = sensor.reference_dispersion * sensor.sample_rate / (2 * sensor.reference_delay)
        sweep.frequency[:] -= curvature * sweep.frequency**2
    return sweep


def _shifts(sensor: Sensor) -> tuple[bool, ...]:
    """The reference's light may pass the frequency shifter, or not."""
    return (False, True) if sensor.frequency_offset else (False,)


def _empty_sweep(beams: int, count: int) -> MeasuredSweep:
    shape = beams, count
    return MeasuredSweep(np.empty(shape), np.empty(shape, np.int16), np.empty(beams, np.uint8))


def _measure(sensor: Sensor, guide: Guide, values: NDArray[Any], sweep: MeasuredSweep) -> Floats:
    """Fill in the sweep, and return how far its beat is from the nominal one."""
    beams, count, _ = values.shape
    misfit, rows = np.empty(beams), np.zeros((ROW_COUNT, count + 2 * LANES), np.float32)
    scratch = rows, np.empty(count), np.empty(count + 2 * len(guide.turns), np.intp)
    if sensor.real_valued:
        pair, clipped = hilbert_pair(values[..., :1], guide.typical)
        kernels.measure_real(guide, pair, *scratch, *sweep, misfit)
    else:
        pair, clipped = given_pair(values)
        kernels.measure_iq(guide, pair, *scratch, *sweep, misfit)
    sweep.faults[clipped & (sweep.faults == Fault.NONE)] = Fault.CLIPPED
    return misfit
