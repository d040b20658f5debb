"""Measure the sweep from the fringes of a reference interferometer, or of a still target.

A still target is an interferometer whose delay is its range. This way needs a bright, unaliased
beat, but takes real samples, flybacks and part of a period.
"""

import dataclasses
import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.calibration.quadrature import common_iq
from fmcw_lidar_ros.estimation.calibration.result import (
    TOLERANCE,
    Calibration,
    has_jump,
    intended_sweep,
    table_rows,
)
from fmcw_lidar_ros.estimation.calibration.smooth_fit import View, fit_error
from fmcw_lidar_ros.estimation.fringes.nominal import nominal_frequency, typical_beat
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
    to_delay,
    to_range,
    to_velocity,
)
from fmcw_lidar_ros.sensor.sweeps import Floats

# The fit takes phase noise to be white, and so overstates its uncertainty about twice.
_TOLERANCE = 2 * TOLERANCE
# Between knots: more would leave the fit's equations too near singular, or add nothing.
_MAX_INTERVALS, _MAX_INTERVALS_PER_DELAY = 4096, 32
# Neighbouring samples of an analytic signal share their noise; sums of this many hardly do.
_LEAST_BIN = 4
# A target's beat, in cycles a sample, leaves room for the bend up to here.
_FASTEST_BEAT = 0.42
# Where a real beat is under so many linewidths, phase noise passes for further fringes.
_LEAST_BEAT = 6.0
# Beams whose beats differ by more than this share see different ranges.
_MOST_SCATTER = 0.01
_TARGET_FAULTS = {
    Fault.MISSING: "no single echo stands out; hold the beam still on a brighter target",
    Fault.ALIASED: "the beat reaches half the sample rate; take a nearer target",
    Fault.WRONG_SPAN: (
        "the beat is not that of this range; check it, sensor.bandwidth, sensor.trigger_delay, "
        "sensor.internal_path_length and, for I and Q, sensor.swap_iq"
    ),
}


def calibrate_reference(sensor: Sensor, reference: NDArray[Any]) -> Calibration:
    """`reference` is (beams, samples, 2), I first, or real (beams, samples). One beam is enough."""
    check_reference(sensor)
    sweep = measure_sweep(sensor, reference)
    if (sweep.faults == Fault.CLIPPED).any():
        warnings.warn(FAULT_MESSAGES[Fault.CLIPPED], stacklevel=2)
    result = _calibrate(sensor, *_good_steps(sensor, sweep, FAULT_MESSAGES), moving=False)
    if result.uncertainty > _TOLERANCE * sensor.bandwidth:
        warnings.warn(
            f"noise leaves {result.uncertainty / sensor.bandwidth:.2%} of the bandwidth unknown; "
            "more beams would give a better table",
            stacklevel=2,
        )
    return result


def calibrate_fringes(sensor: Sensor, beams: NDArray[Any], distance: float) -> Calibration:
    """The same from beams that all see one still target."""
    interferometer = _as_interferometer(sensor, distance)
    merged = 1
    if sensor.real_valued:
        finite = beams[np.isfinite(beams).all(axis=1)]
        if (iq := common_iq(sensor, finite, interferometer.reference_delay)) is not None:
            interferometer = dataclasses.replace(interferometer, real_valued=False)
            beams, merged = iq[np.newaxis], len(finite)
    sweep = measure_sweep(interferometer, beams, shifted=True)
    steps, used = _good_steps(interferometer, sweep, _TARGET_FAULTS)
    _check_one_range(interferometer, steps, used)
    moving = sensor.periods >= 1 and not has_jump(sensor)
    result = _calibrate(interferometer, steps, used, moving, merged)
    if result.uncertainty > _TOLERANCE * sensor.bandwidth:
        raise InputError(
            f"the capture is too noisy to determine the sweep from {distance:.4g} m: it leaves "
            f"{result.uncertainty / sensor.bandwidth:.2%} of the bandwidth unknown, and the limit "
            f"is {_TOLERANCE:.2%}; take more beams, a brighter or farther target, or less blanking"
        )
    return dataclasses.replace(result, range=distance)


def _as_interferometer(sensor: Sensor, distance: float) -> Sensor:
    chirp = min(sensor.chirp_duration, sensor.samples_per_beam / sensor.sample_rate)
    longest = dataclasses.replace(sensor, reference_delay=min(chirp / 4, 1.0))
    per_second = typical_beat(longest) / longest.reference_delay
    least = LEAST_FRINGES / (per_second * chirp * sensor.sample_rate)
    most, delay = (
        min(longest.reference_delay, _FASTEST_BEAT / per_second),
        to_delay(sensor, distance),
    )
    if not least <= delay <= most:
        near, far = np.maximum(to_range(sensor, [least, most]), 0.0)
        raise InputError(
            f"a target at {distance:g} m cannot determine this sweep: it must be between "
            f"{near:.3g} and {far:.3g} m; try about {(near + far) / 2:.3g} m"
        )
    return dataclasses.replace(sensor, reference_delay=float(delay))


def _good_steps(
    sensor: Sensor, sweep: MeasuredSweep, messages: dict[Fault, str]
) -> tuple[Floats, NDArray[np.bool_]]:
    """The steps in frequency of the beams without a fault, in Hz, and which of them count."""
    good = np.isin(sweep.faults, [Fault.NONE, Fault.CLIPPED])
    if 4 * good.sum() < len(good):
        fault = Fault(int(np.bincount(sweep.faults[~good]).argmax()))
        share = f"in {np.sum(~good)} of {len(good)} beams, " * (len(good) > 1)
        raise InputError(share + messages[fault])
    # A sample's frequency comes from the fringes half a delay later.
    late = dataclasses.replace(
        sensor, trigger_delay=sensor.trigger_delay + sensor.reference_delay / 2
    )
    stretch = sweep.stretch[good] * (kept_samples(late, sweep.stretch.shape[1]) > 0)
    used = (stretch[:, 1:] == stretch[:, :-1]) & (stretch[:, 1:] > 0)
    return np.diff(sweep.frequency[good]) * sensor.sample_rate, used


def _check_one_range(sensor: Sensor, steps: Floats, used: NDArray[np.bool_]) -> None:
    intended = np.diff(nominal_frequency(sensor, steps.shape[1] + 1)) * used
    scales = np.sum(steps * intended, axis=1) / (np.sum(intended**2, axis=1) + 1e-300)
    # Phase noise moves each end of a run by this much, which passes for a change of scale.
    noise = math.sqrt(sensor.linewidth / (2 * np.pi * sensor.reference_delay))
    by_chance = 2 * noise / np.abs(intended).sum(axis=1).mean()
    if scales.std() > _MOST_SCATTER + 3 * by_chance:
        raise InputError(
            f"the beams see ranges that differ by {scales.std():.1%} RMS; "
            "stop the scanner, so that all see one still target"
        )


def _calibrate(
    sensor: Sensor, steps: Floats, used: NDArray[np.bool_], moving: bool, merged: int = 1
) -> Calibration:
    """`sensor.reference_delay` is that of whatever made the fringes. A row is `merged` beams."""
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
    view = _binned(sensor, excess / sensor.bandwidth, known, size, merged * len(steps))
    most = min(samples_per_period(sensor) / size, _MAX_INTERVALS_PER_DELAY * period / delay)
    fit = fit_error(sensor, view, delay, 2 * math.ceil(min(most, _MAX_INTERVALS) / 2), moving)

    time = np.linspace(fit.time[0], fit.time[-1], table_rows(sensor) + 1)
    error = sensor.bandwidth * np.interp(time, fit.time, fit.error)
    return Calibration(
        table=np.column_stack([time, intended_sweep(sensor, time) + error]),
        uncertainty=fit.uncertainty * sensor.bandwidth,
        range=None,
        noise_range=None,
        velocity=float(to_velocity(sensor, fit.drift * sensor.bandwidth * delay / period)),
        beams=merged * len(steps),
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
