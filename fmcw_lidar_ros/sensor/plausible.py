"""Settings that are within a sensor's limits, but that no lidar or radar has.

Most are a slip of unit, such as a wavelength of 905 for 905 nm.
"""

import math
from collections.abc import Iterator

from fmcw_lidar_ros.inputs.units import with_prefix

# Lasers from the ultraviolet to carbon dioxide's, and radars from 150 GHz down to 1 GHz.
_WAVELENGTHS = ((0.2e-6, 20e-6), (2e-3, 0.3))
_LEAST_SAMPLE_RATE = 1e3  # Far below a sound card's.
_LONGEST_CHIRP = 1.0  # Seconds. Slow tunable lasers take about this long.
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


def find_implausible(wavelength: float, sample_rate: float, chirp_duration: float) -> Iterator[str]:
    """A message for each of these settings, in SI units, that no real sensor has."""
    if not any(low <= wavelength <= high for low, high in _WAVELENGTHS):
        yield describe("wavelength", wavelength, "which is neither a laser's nor a common radar's")
    if sample_rate < _LEAST_SAMPLE_RATE:
        yield describe("sample_rate", sample_rate, "slower than any digitizer")
    if chirp_duration > _LONGEST_CHIRP:
        yield describe("chirp_duration", chirp_duration, "longer than any sweep")


def describe(key: str, value: float, trouble: str, advice: str = "") -> str:
    """The message for `sensor.<key>`. Unless given `advice`, it suggests what was likely meant."""
    unit, usual = _USUAL[key]
    thousands = round((math.log10(usual) - math.log10(abs(value))) / 3)
    if not advice and 0 < abs(thousands) <= _MOST_PREFIXES:
        advice = f"if you meant {with_prefix(value * 1000.0**thousands, unit)}, write that"
    return f"sensor.{key} is {value:g} {unit}, {trouble}{advice and f'; {advice}'}"
