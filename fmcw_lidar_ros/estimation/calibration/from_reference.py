"""Measure the sweep from the fringes of a reference interferometer."""

import dataclasses
import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.calibration.result import (
    TOLERANCE,
    Calibration,
)
from fmcw_lidar_ros.estimation.calibration.smooth_fit import View, fit_error
from fmcw_lidar_ros.estimation.fringes.nominal import nominal_frequency
from fmcw_lidar_ros.estimation.learning.sweep_error import stated_frequency, table_rows
from fmcw_lidar_ros.estimation.measured_sweep import (
    FAULT_MESSAGES,
    LEAST_FRINGES,
    Fault,
    MeasuredSweep,
    check_reference,
    measure_sweep,
)
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.sensor import (
    Sensor,
    kept_samples,
    sample_times,
    samples_per_period,
    sweep_period,
)
from fmcw_lidar_ros.sensor.sweeps import Floats

# The fit takes phase noise to be white, and so overstates its uncertainty about twice.
_TOLERANCE = 2 * TOLERANCE
# Between knots: more would leave the fit's equations too near singular, or add nothing.
_MAX_INTERVALS, _MAX_INTERVALS_PER_DELAY = 4096, 32
# Neighbouring samples of an analytic signal share their noise; sums of this many hardly do.
_LEAST_BIN = 4
# Where a real beat is under so many linewidths, phase noise passes for further fringes.
_LEAST_BEAT = 6.0


def calibrate_reference(sensor: Sensor, reference: NDArray[Any]) -> Calibration:
    """`reference` is (beams, samples, 2), I first, or real (beams, samples). One beam is enough."""
    check_reference(sensor)
    sweep = measure_sweep(sensor, reference)
    if (sweep.faults == Fault.CLIPPED).any():
        warnings.warn(FAULT_MESSAGES[Fault.CLIPPED], stacklevel=2)
    result = _calibrate(sensor, *_good_steps(sensor, sweep))
    if result.uncertainty > _TOLERANCE * sensor.bandwidth:
        warnings.warn(
            f"noise leaves {result.uncertainty / sensor.bandwidth:.2%} of the bandwidth unknown; "
            "more beams would give a better table",
            stacklevel=2,
        )
    return result


def _good_steps(sensor: Sensor, sweep: MeasuredSweep) -> tuple[Floats, NDArray[np.bool_]]:
    """The steps in frequency of the beams without a fault, in Hz, and which of them count."""
    good = np.isin(sweep.faults, [Fault.NONE, Fault.CLIPPED])
    if 4 * good.sum() < len(good):
        fault = Fault(int(np.bincount(sweep.faults[~good]).argmax()))
        share = f"in {np.sum(~good)} of {len(good)} beams, " * (len(good) > 1)
        raise InputError(share + FAULT_MESSAGES[fault])
    # A sample's frequency comes from the fringes half a delay later.
    late = dataclasses.replace(
        sensor, trigger_delay=sensor.trigger_delay + sensor.reference_delay / 2
    )
    stretch = sweep.stretch[good] * (kept_samples(late, sweep.stretch.shape[1]) > 0)
    used = (stretch[:, 1:] == stretch[:, :-1]) & (stretch[:, 1:] > 0)
    return np.diff(sweep.frequency[good]) * sensor.sample_rate, used


def _calibrate(sensor: Sensor, steps: Floats, used: NDArray[np.bool_]) -> Calibration:
    delay, period = sensor.reference_delay, sweep_period(sensor)
    counts = used.sum(axis=0)
    # Near a turn only the beams of a certain phase can be read, and their mean is biased.
    known = 2 * counts > len(steps)
    mean = np.sum(steps * used, axis=0) / np.maximum(counts, 1)
    intended = np.diff(nominal_frequency(sensor, len(mean) + 1))
    if sensor.real_valued:
        beat = (intended * delay * sensor.sample_rate)[:, np.newaxis] + [0, sensor.frequency_offset]
        known &= np.abs(beat).max(axis=1) > _LEAST_BEAT * sensor.linewidth
    excess = np.cumsum((mean - intended) * known + _gaps(steps - intended, used, known, delay))
    size = max(_LEAST_BIN, round(min(samples_per_period(sensor), len(mean)) / _MAX_INTERVALS))
    view = _binned(sensor, excess / sensor.bandwidth, known, size, len(steps))
    most = min(samples_per_period(sensor) / size, _MAX_INTERVALS_PER_DELAY * period / delay)
    fit = fit_error(sensor, view, delay, 2 * math.ceil(min(most, _MAX_INTERVALS) / 2))

    time = np.linspace(fit.time[0], fit.time[-1], table_rows(sensor) + 1)
    error = sensor.bandwidth * np.interp(time, fit.time, fit.error)
    return Calibration(
        table=np.column_stack([time, stated_frequency(sensor, time) + error]),
        uncertainty=fit.uncertainty * sensor.bandwidth,
        range=None,
        noise_range=None,
        velocity=0.0,
        beams=len(steps),
        delay=delay,
        time=sample_times(sensor, len(mean)) + (delay + 1 / sensor.sample_rate) / 2,
        beat=np.where(known, mean * delay * sensor.sample_rate, np.nan),
    )


def _gaps(
    excess: Floats, used: NDArray[np.bool_], known: NDArray[np.bool_], delay: float
) -> Floats:
    """What the steps in each unread gap add up to, but for whole fringes, at its first step."""
    places, total = np.flatnonzero(known), np.zeros(len(known))
    for gap in np.flatnonzero(np.diff(places) > 1):
        before, after = places[gap : gap + 2]
        gained = excess[used[:, before] & used[:, after], before + 1 : after].sum(axis=1)
        total[before + 1] = np.angle(np.exp(2j * np.pi * delay * gained).sum()) / (
            2 * np.pi * delay
        )
    return total


def _binned(
    sensor: Sensor, excess: Floats, known: NDArray[np.bool_], size: int, beams: int
) -> View:
    """Means of `size` samples, with their noise. `excess` starts at the second sample."""

    def in_bins(values: NDArray[Any]) -> NDArray[Any]:
        return values[: len(values) // size * size].reshape(-1, size)

    time, runs = in_bins(sample_times(sensor, len(excess) + 1)[1:]), in_bins(np.cumsum(~known))
    whole = in_bins(known).all(axis=1)
    if whole.sum() < LEAST_FRINGES:
        raise InputError("too little of the beam can be read to determine the sweep")
    excess = in_bins(excess)[whole].mean(axis=1)
    # Fourth differences are blind to the bend. Their median size is 5.6 deviations of white noise.
    additive = np.median(np.abs(np.diff(excess, 4))) / 5.6
    laser = math.sqrt(sensor.linewidth * sensor.sample_rate / (2 * np.pi * size * beams))
    # The floor is about what straight lines between knots miss.
    deviation = math.hypot(additive, laser / sensor.bandwidth, 1e-7)
    run = np.unique(runs[whole, 0], return_inverse=True)[1]
    return View(time[whole].mean(axis=1), excess, run, deviation)
