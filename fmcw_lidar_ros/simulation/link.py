"""The link budget: from a surface to the SNR of its echo."""

import math

import numpy as np

from fmcw_lidar_ros.sensor.sensor import SPEED_OF_LIGHT, Sensor
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.simulation.settings import LinkSettings

_PLANCK = 6.62607015e-34
_THERMAL_ENERGY = 1.380649e-23 * 290  # kT at the standard noise temperature.


def mean_snr(sensor: Sensor, link: LinkSettings, distance: Floats, brightness: Floats) -> Floats:
    """Echo over noise power in one sample, off a matte surface that fills the beam.

    `distance` is in metres. `brightness` is reflectivity times the cosine of incidence.
    """
    area = math.pi / 4 * link.aperture_diameter**2
    received = link.transmit_power * brightness * area / (math.pi * distance**2 + area)
    # One photon per hertz, the shot noise of the local oscillator; kT at radio wavelengths.
    photon = _PLANCK * SPEED_OF_LIGHT / sensor.wavelength
    noise_density = photon / -math.expm1(-photon / _THERMAL_ENERGY)
    return np.asarray(link.efficiency * received / (noise_density * sensor.sample_rate))
