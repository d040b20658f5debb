"""What a calibration gives, whichever way it was made."""

import dataclasses

import numpy as np

from fmcw_lidar_ros.sensor.sensor import Sensor, samples_per_period, sweep_of, sweep_period
from fmcw_lidar_ros.sensor.sweeps import Floats

# Harmonic k of a laser is expected to be off by about this share of the bandwidth, over k squared.
EXPECTED_ERROR = 0.02
# The most RMS uncertainty that a table may have, as a share of the bandwidth.
TOLERANCE = 5e-4
MAX_ROWS = 16384


@dataclasses.dataclass(frozen=True)
class Calibration:
    table: Floats
    """Rows of (time, frequency) over one period."""
    uncertainty: float
    """RMS over what the beams show of the table, Hz, apart from the scale that the range sets."""
    range: float | None
    """The stated range, unless the phase noise contradicts it. None for a reference."""
    noise_range: tuple[float, float] | None
    """The range according to the phase noise, and its deviation."""
    velocity: float
    beams: int
    time: Floats
    beat: Floats
    """The mean beat frequency at `time`, unwrapped and without any offset, Hz; NaN if unread."""


def period_start(sensor: Sensor) -> float:
    return 0.0 if isinstance(sensor.modulation, str) else float(sensor.modulation[0][0])


def has_jump(sensor: Sensor) -> bool:
    """Whether the sweep flies back in an instant at the end of its period."""
    first, last = intended_sweep(sensor, period_start(sensor) + np.array([0, sweep_period(sensor)]))
    return bool(abs(last - first) > sensor.bandwidth / 2)


def intended_sweep(sensor: Sensor, time: Floats) -> Floats:
    """The frequency at a table's times. The last comes before any flyback."""
    return sweep_of(sensor).frequency(np.append(time[:-1], time[-1] - 1e-9 * sweep_period(sensor)))


def table_rows(sensor: Sensor) -> int:
    return int(np.clip(2 * round(samples_per_period(sensor)), 1024, MAX_ROWS))
