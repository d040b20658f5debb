"""The laser's phase and frequency at every sample time that a beam or its echo can refer to."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.simd import LANES, padded
from fmcw_lidar_ros.estimation.fringes.laser_phase import integrate_sweep
from fmcw_lidar_ros.estimation.iff.constants import MAX_SHIFT, MAX_TRIGGER
from fmcw_lidar_ros.estimation.iff.scales import Scales
from fmcw_lidar_ros.sensor.sensor import Sensor, sweep_of, turning_points
from fmcw_lidar_ros.sensor.sweeps import Floats

_RAMP_NUMBERS = 30_000  # They fit 16 bits, and differ between any two ramps that an echo joins.


class Laser(NamedTuple):
    phase: Floats
    frequency: Floats
    stretch: NDArray[np.int16]
    """An echo counts where this is the same now and a delay ago, and is not 0."""
    breaks: NDArray[np.intp]
    """The samples of the beam before which the phase may jump."""
    origin: int
    """The index of sample 0."""


def nominal_laser(sensor: Sensor, scales: Scales, kept: Floats) -> Laser:
    origin, size = _extent(scales)
    sample, sweep = np.arange(size, dtype=np.float64) - origin, sweep_of(sensor)
    time = sample / sensor.sample_rate + sensor.trigger_delay
    frequency = sweep.frequency(time) / sensor.sample_rate
    stretch = _ramp_numbers(sensor, scales, sample)
    breaks = _breaks(stretch[origin : origin + scales.samples], kept)
    return Laser(sweep.phase(time), frequency, stretch, breaks, origin)


def measured_laser(
    scales: Scales, frequency: Floats, stretch: NDArray[np.int16], kept: Floats
) -> Laser:
    """From one beam's measured sweep. Nothing is known outside the beam."""
    origin, size = _extent(scales)
    phase, frequency = integrate_sweep(frequency, stretch, scales.reference_delay, origin, size)
    around = np.zeros(size, np.int16)
    around[origin : origin + len(stretch)] = stretch
    return Laser(phase, frequency, around, _breaks(stretch, kept), origin)


def _breaks(stretch: NDArray[np.int16], kept: Floats) -> NDArray[np.intp]:
    known = stretch * (kept > 0)
    return np.flatnonzero((known[1:] != known[:-1]) & (known[:-1] > 0)) + 1


def _extent(scales: Scales) -> tuple[int, int]:
    trigger = math.ceil(MAX_TRIGGER) + MAX_SHIFT + 1
    origin = padded(max(0, math.ceil(scales.last + scales.guard)) + 2 + trigger)
    after = max(0, math.ceil(scales.guard - scales.first)) + LANES + trigger
    return origin, origin + padded(scales.samples) + after


def _ramp_numbers(sensor: Sensor, scales: Scales, sample: Floats) -> NDArray[np.int16]:
    """Which ramp of a one-way sweep each sample is in, and 0 in a flyback. Else 1 throughout.

    A real laser's flyback is never as described, so an echo counts only within one ramp.
    """
    if scales.turns:
        return np.ones(len(sample), np.int16)
    low, high = turning_points(sensor) * sensor.sample_rate
    length = round((high - low) * np.sign(scales.ramp) % scales.period, 6) or scales.period
    number, since = np.divmod(sample - scales.first_turn + 1e-6, scales.period)
    return np.where(since < length + 1e-6, number % _RAMP_NUMBERS + 1, 0).astype(np.int16)
