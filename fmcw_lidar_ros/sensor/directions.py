"""Beam angles as vectors in the sensor's frame: x forward, y left, z up (REP 103)."""

import numpy as np
from numpy.typing import ArrayLike

from fmcw_lidar_ros.sensor.sweeps import Floats


def unit_vectors(azimuth: ArrayLike, elevation: ArrayLike) -> Floats:
    """(beams, 3) from angles in radians."""
    azimuth, elevation = np.asarray(azimuth, np.float64), np.asarray(elevation, np.float64)
    level = np.cos(elevation)
    return np.stack([level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)], axis=-1)
