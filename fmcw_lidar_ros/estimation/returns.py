"""A method's fit in the user's terms: metres, metres a second, and the range gate."""

import dataclasses
import math

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.method import EstimatorSettings, Fit
from fmcw_lidar_ros.sensor.sensor import SPEED_OF_LIGHT, Sensor, to_range, to_velocity
from fmcw_lidar_ros.sensor.sweeps import Floats

# A target at the window is measured a little behind it half the time.
_DEVIATIONS_BELOW_ZERO = 5.0


@dataclasses.dataclass(frozen=True)
class Returns:
    """One entry per beam. Only the three flags mean anything where a beam is not valid.

    Its range, velocity and their deviations are then NaN.
    """

    range: Floats
    """Metres."""
    velocity: Floats
    """Metres per second, positive when receding."""
    valid: NDArray[np.bool_]
    snr_db: Floats
    """Echo power over noise power in one sample."""
    range_std: Floats
    velocity_std: Floats
    amplitude: Floats
    """The echo's amplitude, in the units of the samples."""
    skipped: NDArray[np.bool_]
    """The time budget ran out before this beam could be searched for a weak echo."""
    too_near: NDArray[np.bool_]
    """An echo was found, but nearer than `min_range`."""


def to_returns(sensor: Sensor, settings: EstimatorSettings, fit: Fit) -> Returns:
    distance = to_range(sensor, fit.delay)
    range_std = fit.delay_std * (SPEED_OF_LIGHT / 2)
    distance[(distance < 0) & (distance > -_DEVIATIONS_BELOW_ZERO * range_std)] = 0.0
    too_near = fit.valid & (distance < settings.min_range)
    valid = fit.valid & ~too_near & (distance <= (settings.max_range or math.inf))
    velocity, velocity_std = to_velocity(sensor, fit.doppler), to_velocity(sensor, fit.doppler_std)
    invalid = np.flatnonzero(~valid)
    for values in (distance, velocity, range_std, velocity_std):
        values[invalid] = np.nan
    with np.errstate(divide="ignore", invalid="ignore"):
        snr_db = 10 * np.log10(fit.snr)
    return Returns(
        range=distance,
        velocity=velocity,
        valid=valid,
        snr_db=snr_db,
        range_std=range_std,
        velocity_std=velocity_std,
        amplitude=fit.amplitude,
        skipped=fit.skipped,
        too_near=too_near,
    )
