"""The laser's own frequency in each beam, from a reference interferometer.

An interferometer of delay T shows the phase phi(t) - phi(t - T), which is T times the laser's mean
frequency over that time. So its unwrapped phase is the sweep, with its bend and its phase noise.
"""

import enum
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.fringes.analytic import is_clipped, normalized
from fmcw_lidar_ros.estimation.fringes.nominal import (
    NominalFringes,
    nominal_fringes,
    typical_beat,
)
from fmcw_lidar_ros.estimation.fringes.reading import Mask, Reading, block_sums, read_iq, read_real
from fmcw_lidar_ros.estimation.phases import wrap
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.sensor import Sensor, exact_beam_length
from fmcw_lidar_ros.sensor.sweeps import Floats

# A real reference loses a fringe at each end of a chirp, and its baseline must lie well below it.
LEAST_FRINGES = 8
# Where a sweep reverses within a chirp, trials with fewer fringes between the turns misread it.
_LEAST_REVERSED_FRINGES = 25
# A reference is missing unless this share of it can be read.
_LEAST_SHARE = 0.3
# Bend changes the span by some percent; this factor takes a wrong setting.
_SPAN_FACTOR = 2.0
# Samples worked on at once, so that the arrays stay in the cache.
_BATCH_SAMPLES = 65_536


class Fault(enum.IntEnum):
    NONE = 0
    MISSING = 1
    CLIPPED = 2
    ALIASED = 3
    WRONG_SPAN = 4


FAULT_MESSAGES = {
    Fault.MISSING: "the reference is missing: its channel shows no fringes above the noise",
    Fault.CLIPPED: "the reference is clipped: lower its gain",
    Fault.ALIASED: (
        "the reference is aliased: its beat reaches half the sample rate; "
        "use a shorter interferometer or a slower sweep"
    ),
    Fault.WRONG_SPAN: (
        "the reference shows another sweep than the config: check sensor.reference_delay, "
        "sensor.bandwidth, sensor.trigger_delay and, for I and Q, sensor.swap_iq"
    ),
}


class MeasuredSweep(NamedTuple):
    frequency: Floats
    """(beams, samples): the laser's frequency at each sample, cycles a sample, with zero mean."""
    stretch: NDArray[np.int16]
    """0 where `frequency` is a guess; else a number that rises wherever continuity is unknown."""
    faults: NDArray[np.uint8]
    """A `Fault` for each beam. A missing or aliased reference has no stretches."""


def check_reference(sensor: Sensor) -> None:
    """Refuse a sensor whose reference would be too fast or too slow to read."""
    delay, beat = f"sensor.reference_delay {sensor.reference_delay:g} s", typical_beat(sensor)
    if beat >= 0.5:
        raise InputError(
            f"the reference is aliased: {delay} gives a beat of {beat * sensor.sample_rate:.4g} "
            f"Hz, and half the sample rate is {sensor.sample_rate / 2:.4g} Hz; the delay must be "
            f"below {sensor.reference_delay / (2 * beat):.3g} s"
        )
    fringes = max(nominal.typical * nominal.chirp for nominal in _candidates(sensor))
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


def measure_sweep(sensor: Sensor, reference: NDArray[Any], shifted: bool = False) -> MeasuredSweep:
    """Measure (beams, samples, 2) references, I first, or real (beams, samples), at any scale.

    `shifted` says that they surely carry the sensor's frequency offset, as a target's echo does.
    """
    count, candidates = math.floor(exact_beam_length(sensor)), _candidates(sensor)
    candidates = candidates[-1:] if shifted else candidates
    channels = np.atleast_3d(reference)[:, :count].transpose(0, 2, 1)
    shape = len(reference), count
    sweep = MeasuredSweep(np.empty(shape), np.empty(shape, np.int16), np.empty(shape[0], np.uint8))
    batch = max(_BATCH_SAMPLES // count, 1)
    for start in range(0, len(reference), batch):
        rows = slice(start, start + batch)
        values = normalized(channels[rows])
        best, misfit = _measure(sensor, candidates[0], values)
        for nominal in candidates[1:]:
            other, other_misfit = _measure(sensor, nominal, values)
            better = other_misfit < misfit
            best.frequency[better] = other.frequency[better]
            best.stretch[better], best.faults[better] = other.stretch[better], other.faults[better]
        best.faults[(best.faults == Fault.NONE) & is_clipped(values)] = Fault.CLIPPED
        sweep.frequency[rows], sweep.stretch[rows], sweep.faults[rows] = best
    return sweep


def _candidates(sensor: Sensor) -> list[NominalFringes]:
    """The reference's light may pass the frequency shifter, or not."""
    shifted = (False, True) if sensor.frequency_offset else (False,)
    return [nominal_fringes(sensor, with_offset) for with_offset in shifted]


def _measure(
    sensor: Sensor, nominal: NominalFringes, values: NDArray[np.float32]
) -> tuple[MeasuredSweep, Floats]:
    """The sweep, and how far its beat is from the nominal one."""
    reading = (read_real if sensor.real_valued else read_iq)(nominal, values)
    beams, starts, stops = _long_runs(reading.trusted, nominal.block // 2)
    stretch = _number_runs(reading.trusted.shape, beams, starts, stops)
    faults, misfit = _diagnose(nominal, reading, stretch > 0)
    stretch[(faults == Fault.MISSING) | (faults == Fault.ALIASED)] = 0
    phase = _join(nominal, reading, stretch > 0, beams, starts)
    delay = sensor.reference_delay * sensor.sample_rate
    return MeasuredSweep(*_advance(phase, stretch, delay), faults), misfit


def _long_runs(trusted: Mask, least: int) -> tuple[NDArray[np.intp], ...]:
    """The beam, first step and end of each run of trusted steps. A short one may be chance."""
    edges = np.flatnonzero(np.diff(trusted, axis=1, prepend=False, append=False))
    beams, places = np.divmod(edges, trusted.shape[1] + 1)
    long = places[1::2] - places[::2] >= least
    return beams[::2][long], places[::2][long], places[1::2][long]


def _number_runs(
    shape: tuple[int, ...],
    beams: NDArray[np.intp],
    starts: NDArray[np.intp],
    stops: NDArray[np.intp],
) -> NDArray[np.int16]:
    numbers = np.zeros(2 * len(beams) + 1, dtype=np.int16)
    numbers[1::2] = np.arange(len(beams)) - np.searchsorted(beams, beams) + 1
    edges = (beams * shape[1] + np.stack([starts, stops])).T.ravel()
    return np.repeat(numbers, np.diff(edges, prepend=0, append=math.prod(shape))).reshape(shape)


def _diagnose(
    nominal: NominalFringes, reading: Reading, trusted: Mask
) -> tuple[NDArray[np.uint8], Floats]:
    measured = block_sums(nominal, reading.steps * reading.steady)
    expected = block_sums(nominal, nominal.steps.astype(np.float32) * reading.steady)
    span, nominal_span = np.abs(measured).sum(axis=1), np.abs(expected).sum(axis=1)
    wrong = (span > _SPAN_FACTOR * nominal_span) | (_SPAN_FACTOR * span < nominal_span)
    wrong |= (measured * expected).sum(axis=1) < 0
    least = _LEAST_SHARE * np.count_nonzero(~nominal.flyback)
    steady = np.count_nonzero(reading.steady, axis=1)
    faults = np.select(
        [reading.aliased, steady < least, wrong, np.count_nonzero(trusted, axis=1) < least],
        [Fault.ALIASED, Fault.MISSING, Fault.WRONG_SPAN, Fault.MISSING],
    )
    misfit = np.square(measured - expected).sum(axis=1) / np.maximum(steady, 1)
    return faults.astype(np.uint8), np.where(steady < least, np.inf, misfit)


def _join(
    nominal: NominalFringes,
    reading: Reading,
    trusted: Mask,
    beams: NDArray[np.intp],
    starts: NDArray[np.intp],
) -> Floats:
    """Unwrap the phase. Across a gap only the whole cycles are a guess."""
    steps = np.zeros((len(trusted), trusted.shape[1] + 1))
    steps[:, 1:] = np.where(trusted | reading.turning, reading.steps, nominal.steps)
    guess = np.cumsum(steps, axis=1)[beams, starts] + nominal.offset * starts
    error = reading.phase[beams, starts] - guess
    later = np.flatnonzero(beams[1:] == beams[:-1]) + 1
    steps[beams[later], starts[later]] += wrap(error[later] - error[later - 1])
    return np.cumsum(steps, axis=1, out=steps)


def _advance(
    phase: Floats, stretch: NDArray[np.int16], delay: float
) -> tuple[Floats, NDArray[np.int16]]:
    """The frequency and stretch at each sample: the reference shows them half its delay late."""
    whole, part = int(delay / 2), delay / 2 % 1
    known = stretch.shape[1] - whole
    frequency, shifted = np.empty_like(phase), np.zeros(phase.shape, np.int16)
    frequency[:, :known] = (1 - part) * phase[:, whole:-1] + part * phase[:, whole + 1 :]
    slope = (phase[:, -1:] - phase[:, -whole - 2 : -whole - 1]) / (whole + 1)
    frequency[:, known:] = phase[:, -1:] + slope * (np.arange(whole + 1) + part)
    frequency -= frequency.mean(axis=1, keepdims=True)
    frequency /= delay
    shifted[:, :known] = stretch[:, whole:]
    return frequency, shifted
