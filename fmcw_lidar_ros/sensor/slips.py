"""Warn of a sensor that is valid, but so implausible that a setting was probably mistyped."""

from collections.abc import Iterator

from fmcw_lidar_ros.inputs.errors import warn
from fmcw_lidar_ros.sensor.plausible import describe, find_implausible
from fmcw_lidar_ros.sensor.sensor import Sensor

_LEAST_BANDWIDTH = 1e6  # It resolves 150 m.
_LEAST_OFFSET = 1e3  # An IF lies above the flicker noise.
_MOST_PERIODS_LATE = 100  # A trigger belongs to the sweep that it starts, or to one near it.
_TABLE_ADVICE = "it is the sweep table's span, so name the unit in that table's header"


def warn_of_slips(sensor: Sensor) -> None:
    """Give each message of `find_slips` as a warning."""
    for slip in find_slips(sensor):
        warn(slip)


def find_slips(sensor: Sensor) -> Iterator[str]:
    """A message for each setting that is implausible, by itself or beside the others."""
    yield from find_implausible(sensor.wavelength, sensor.sample_rate, sensor.chirp_duration)
    if sensor.bandwidth < _LEAST_BANDWIDTH:
        advice = "" if isinstance(sensor.modulation, str) else _TABLE_ADVICE
        yield describe("bandwidth", sensor.bandwidth, "too narrow to measure a range", advice)
    offset, delay, path = sensor.frequency_offset, sensor.trigger_delay, sensor.internal_path_length
    if 0 < abs(offset) < min(_LEAST_OFFSET, 1 / sensor.chirp_duration):
        yield describe("frequency_offset", offset, "less than a cycle in a chirp")
    if abs(delay) > _MOST_PERIODS_LATE * 2 * sensor.chirp_duration:
        trouble = f"more than {_MOST_PERIODS_LATE} periods of the sweep"
        yield describe("trigger_delay", delay, trouble)
    if abs(path) / 2 > sensor.max_range:
        yield describe("internal_path_length", path, "past the sensor's reach")
