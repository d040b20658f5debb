"""The phase that the laser sends: its sweep, a fixed error, and a bend for each beam."""

import dataclasses
import functools
import math

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.sensor.sensor import (
    Sensor,
    chirps_per_period,
    sample_times,
    samples_per_period,
    sweep_of,
)
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.simulation.settings import ReceiverSettings

_PHASE_TOLERANCE = 2e-6  # Cycles, from interpolating the sweep's phase.
_MAX_TABLE_ENTRIES = 1 << 22
_LEAST_TABULATED_PERIODS = 1 / 8  # A table spans a period, so it would dwarf a shorter beam.
_BEND_HARMONICS = np.arange(1, 4)  # Half-cycles in a chirp: thermal errors are slow.
_BEND_POINTS = 256  # In which a bend's peak is sought.
_DRIFT_STEPS = 300  # Each needs new tables, which take some milliseconds.
_ERROR_ROWS = 4096  # Of the table of a sweep with a fixed error.
_FLYBACK_SHARE = 1e-8  # Of a chirp. A table's times must increase.


def is_tabulated(sensor: Sensor) -> bool:
    """Whether the sweep's phase is read from `phase_table`, and not computed for each sample."""
    return sensor.periods >= _LEAST_TABULATED_PERIODS


@functools.lru_cache(maxsize=4)
def phase_table(sensor: Sensor) -> Floats:
    """The sweep's phase in cycles, from a period before a beam to its end.

    Each row is a further fraction of a sample late, and the last a whole sample. Any delay is
    then a blend of two runs of memory.
    """
    sweep, interval = sweep_of(sensor), 1 / sensor.sample_rate
    index = np.arange(-math.ceil(samples_per_period(sensor)), sensor.samples_per_beam)
    time = index * interval + sensor.trigger_delay
    curvature = np.abs(np.diff(sweep.frequency(time))).max() * interval
    steps = math.ceil(math.sqrt(curvature / 8 / _PHASE_TOLERANCE))
    steps = max(1, min(steps, _MAX_TABLE_ENTRIES // len(time)))
    return np.array([sweep.phase(time - step / steps * interval) for step in range(steps + 1)])


def sweep_beat(sensor: Sensor, delay: Floats) -> Floats:
    """The sweep's phase now less that a delay ago, in cycles, with a last axis of samples."""
    sweep, time = sweep_of(sensor), sample_times(sensor)
    return sweep.phase(time) - sweep.phase(time - delay[..., np.newaxis])


def true_laser(sensor: Sensor, faults: ReceiverSettings, seconds: float = math.inf) -> Sensor:
    """The sensor as it really sweeps and triggers, `seconds` after its start."""
    share = min(seconds / faults.drift_time, 1.0) if faults.drift_time else 1.0
    return _drifted(sensor, faults, round(share * _DRIFT_STEPS) / _DRIFT_STEPS)


@functools.lru_cache(maxsize=1)
def _drifted(sensor: Sensor, faults: ReceiverSettings, share: float) -> Sensor:
    if faults.bandwidth_error or faults.trigger_error:
        scale, modulation = 1 + share * faults.bandwidth_error, sensor.modulation
        if not isinstance(modulation, str):
            modulation = np.multiply(modulation, [1, scale])
        sensor = dataclasses.replace(
            sensor,
            modulation=modulation,
            bandwidth=scale * sensor.bandwidth,
            trigger_delay=sensor.trigger_delay + share * faults.trigger_error,
        )
    return nonlinear_laser(sensor, share * faults.sweep_nonlinearity)


def nonlinear_laser(sensor: Sensor, nonlinearity: float) -> Sensor:
    """The sensor as it really sweeps: off by up to this share of the bandwidth."""
    if not nonlinearity:
        return sensor
    is_one_way = chirps_per_period(sensor) == 1
    angle = np.linspace(0, 2 * np.pi, _ERROR_ROWS, endpoint=False)
    if is_one_way:
        angle = np.append(angle[angle < np.pi], np.pi * (1 - _FLYBACK_SHARE))
    time = angle / np.pi * sensor.chirp_duration
    # Harmonics out of step with the sweep, so that up and down differ, as with thermal lag.
    error = np.sin(2 * angle + 0.7) + 0.5 * np.sin(3 * angle + 2.0) + 0.2 * np.sin(5 * angle)
    error *= nonlinearity * sensor.bandwidth / np.abs(error).max()
    table = np.column_stack([time, sweep_of(sensor).frequency(time) + error])
    if not is_one_way:
        return dataclasses.replace(sensor, modulation=table)
    # A table's period is two chirps, so it holds the ramp twice.
    twice = np.vstack([table, np.add(table, [sensor.chirp_duration, 0.0])])
    return dataclasses.replace(sensor, modulation=twice, periods=sensor.periods / 2)


def draw_bends(
    sensor: Sensor, share: float, beams: int, rng: np.random.Generator
) -> NDArray[np.complex128]:
    """(beams, harmonics) of a frequency error in Hz, whose peak is this share of the bandwidth."""
    bends = rng.standard_normal((beams, len(_BEND_HARMONICS), 2)) @ [1, 1j] / _BEND_HARMONICS
    waves = np.exp(1j * np.outer(_BEND_HARMONICS, np.linspace(0, 2 * np.pi, _BEND_POINTS)))
    peak = np.abs(np.einsum("bh,ht->bt", bends, waves).real).max(axis=1, keepdims=True)
    return np.asarray(bends * (share * sensor.bandwidth / peak))


def bend_beat(sensor: Sensor, bends: NDArray[np.complex128], delay: Floats) -> Floats:
    """What `bends` add to `sweep_beat`, for (beams, echoes) of delays."""
    rate = 1j * np.pi * _BEND_HARMONICS / sensor.chirp_duration
    weights = bends[:, np.newaxis] * -np.expm1(-rate * delay[..., np.newaxis]) / rate
    # Not by BLAS, whose idle threads would spin on the cores that the estimator needs.
    return np.asarray(np.einsum("beh,ht->bet", weights.view(np.float64), _bend_waves(sensor)))


@functools.lru_cache(maxsize=4)
def _bend_waves(sensor: Sensor) -> Floats:
    """Rows that turn the real and imaginary part of each harmonic into its wave."""
    angle = np.outer(np.pi * _BEND_HARMONICS / sensor.chirp_duration, sample_times(sensor))
    return np.stack([np.cos(angle), -np.sin(angle)], axis=1).reshape(-1, angle.shape[1])
