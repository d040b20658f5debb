"""Values that pass a sensor's limits, but that no lidar or radar has: most are a slip of unit."""

import math
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

from fmcw_lidar_ros.inputs.units import with_prefix

if TYPE_CHECKING:
    from fmcw_lidar_ros.sensor.sensor import Sensor

# Lasers from the ultraviolet to carbon dioxide's, and radars from 150 GHz down to 1 GHz.
_WAVELENGTHS = ((0.2e-6, 20e-6), (2e-3, 0.3))
_LEAST_BANDWIDTH = 1e6  # It resolves 150 m.
_LEAST_SAMPLE_RATE = 1e3  # Far below a sound card's.
_LONGEST_CHIRP = 1.0  # Seconds. The slowest tunable lasers take about this long.
_LEAST_OFFSET = 1e3  # An IF lies above the flicker noise.
_MOST_PERIODS_LATE = 100  # A trigger belongs to the sweep that it starts, or to one near it.
_MOST_PREFIXES = 4  # From tera or pico to none: a slip of unit goes no further.
# Key: its unit, and a usual value. The likely slip is the power of 1000 that comes nearest to it.
_USUAL = {
    "wavelength": ("m", 1.5e-6),
    "bandwidth": ("Hz", 2e9),
    "sample_rate": ("Hz", 1e8),
    "chirp_duration": ("s", 3e-5),
    "frequency_offset": ("Hz", 5e7),
    "trigger_delay": ("s", 1e-7),
    "internal_path_length": ("m", 1.0),
}


def warn_of_slips(sensor: "Sensor") -> None:
    for slip in find_slips(sensor):
        warnings.warn(slip, stacklevel=2)


def find_slips(sensor: "Sensor") -> Iterator[str]:
    for key, trouble in _implausible(sensor):
        value, (unit, usual) = getattr(sensor, key), _USUAL[key]
        thousands = round((math.log10(usual) - math.log10(abs(value))) / 3)
        if key == "bandwidth" and not isinstance(sensor.modulation, str):
            advice = "; it is the sweep table's span, so name the unit in that table's header"
        elif 0 < abs(thousands) <= _MOST_PREFIXES:
            advice = f"; if you meant {with_prefix(value * 1000.0**thousands, unit)}, write that"
        else:
            advice = ""
        yield f"sensor.{key} is {value:g} {unit}, {trouble}{advice}"


def _implausible(sensor: "Sensor") -> Iterator[tuple[str, str]]:
    if not any(low <= sensor.wavelength <= high for low, high in _WAVELENGTHS):
        yield "wavelength", "which is neither a laser's nor a common radar's"
    if sensor.bandwidth < _LEAST_BANDWIDTH:
        yield "bandwidth", "too narrow to measure a range"
    if sensor.sample_rate < _LEAST_SAMPLE_RATE:
        yield "sample_rate", "slower than any digitizer"
    if sensor.chirp_duration > _LONGEST_CHIRP:
        yield "chirp_duration", "longer than any sweep"
    if 0 < abs(sensor.frequency_offset) < min(_LEAST_OFFSET, 1 / sensor.chirp_duration):
        yield "frequency_offset", "less than a cycle in a chirp"
    if abs(sensor.trigger_delay) > _MOST_PERIODS_LATE * 2 * sensor.chirp_duration:
        yield "trigger_delay", f"more than {_MOST_PERIODS_LATE} periods of the sweep"
    if abs(sensor.internal_path_length) / 2 > sensor.max_range:
        yield "internal_path_length", "past the sensor's reach"
