"""What a calibration gives, whichever way it was made."""

import dataclasses

import numpy as np

from fmcw_lidar_ros.estimation.learning.sweep_error import period_start, stated_frequency
from fmcw_lidar_ros.sensor.sensor import Sensor, sweep_period
from fmcw_lidar_ros.sensor.sweeps import Floats

# Harmonic k of a laser is expected to be off by about this share of the bandwidth, over k squared.
EXPECTED_ERROR = 0.02
# The most RMS uncertainty that a table may have, as a share of the bandwidth.
TOLERANCE = 5e-4


@dataclasses.dataclass(frozen=True)
class Calibration:
    table: Floats
    """Rows of (time, frequency) over one period."""
    uncertainty: float
    """RMS over what the beams show of the table, Hz, apart from the scale that the range sets."""
    range: float | None
    """The stated range, unless the phase noise contradicts it. None without a target."""
    noise_range: tuple[float, float] | None
    """The range according to the phase noise, and its deviation."""
    velocity: float
    beams: int
    delay: float
    """That of the reference, the target, or a typical echo of the scene."""
    time: Floats
    beat: Floats
    """The beat of that delay at `time`, unwrapped and without any offset, Hz; NaN if unread."""


def has_jump(sensor: Sensor) -> bool:
    """Whether the sweep flies back in an instant at the end of its period."""
    first, last = stated_frequency(
        sensor, period_start(sensor) + np.array([0, sweep_period(sensor)])
    )
    return bool(abs(last - first) > sensor.bandwidth / 2)
