"""The sweep from the wavelength at each sample, as the maker of a swept source gives it."""

import numpy as np

from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.sensor import SPEED_OF_LIGHT, Sensor, sample_times
from fmcw_lidar_ros.sensor.sweeps import MAX_TABLE_ROWS, Floats


def table_from_wavelengths(sensor: Sensor, wavelengths: Floats) -> tuple[Floats, float]:
    """Rows of (time, frequency) over a beam of one period, and the middle wavelength in metres.

    `wavelengths` are in m, mm, µm or nm: whichever brings them nearest to `sensor.wavelength`.
    """
    if sensor.periods != 1:
        raise InputError(
            f"wavelengths need a beam of one period, but sensor.periods is {sensor.periods:g}"
        )
    if not (np.isfinite(wavelengths).all() and wavelengths.min() > 0):
        raise InputError("the wavelengths must all be numbers above 0")
    unit = 1000.0 ** np.rint(np.log10(sensor.wavelength / np.median(wavelengths)) / 3)
    frequency = SPEED_OF_LIGHT / (unit * wavelengths)
    frequency = np.append(frequency, 2 * frequency[-1] - frequency[-2])  # The period's end.
    time = sample_times(sensor, len(frequency))
    rows = np.linspace(0, len(time) - 1, min(len(time), MAX_TABLE_ROWS)).astype(int)
    middle = (frequency.min() + frequency.max()) / 2
    return np.column_stack([time, frequency - middle])[rows], float(SPEED_OF_LIGHT / middle)
