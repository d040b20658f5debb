"""A method's fit in the user's terms: metres, metres a second, and the range gate."""

import dataclasses
import math

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.method import DEVIATIONS_BELOW_ZERO, EstimatorSettings, Fit
from fmcw_lidar_ros.estimation.status import STATUS_NAMES, Status
from fmcw_lidar_ros.sensor.sensor import Sensor, range_per_delay, to_range, to_velocity
from fmcw_lidar_ros.sensor.sweeps import Floats


@dataclasses.dataclass(frozen=True)
class Returns:
    """One entry per beam. Only the flags and `status` mean anything where a beam is not valid.

    Its range, velocity, their deviations and its phase are then NaN.
    """

    range: Floats
    """Metres."""
    velocity: Floats
    """Metres per second, positive when receding."""
    snr_db: Floats
    """Echo power over noise power in one sample."""
    range_std: Floats
    velocity_std: Floats
    amplitude: Floats
    """The echo's amplitude, in the units of the samples."""
    too_near: NDArray[np.bool_]
    """An echo was found, but nearer than `min_range`. One behind it may be valid."""
    status: NDArray[np.str_]
    """valid, or why not: empty, unusable, ambiguous, skipped, too_near or too_far."""
    phase: Floats = dataclasses.field(default_factory=lambda: np.zeros(0))
    """Of the echo at the middle of the beam, in radians; NaN unless `iff` has measured it."""
    valid: NDArray[np.bool_] = dataclasses.field(init=False)
    skipped: NDArray[np.bool_] = dataclasses.field(init=False)
    """The time budget ran out before this beam could be searched for a weak echo."""

    def __post_init__(self) -> None:
        if not len(self.phase):
            object.__setattr__(self, "phase", np.full(len(self.status), np.nan))
        for name in ("valid", "skipped"):
            object.__setattr__(self, name, self.status == name)

    @property
    def echoes(self) -> tuple["Returns", ...]:
        """One `Returns` for each of `max_echoes`, strongest first. The first is this one."""
        # No field, so that every field stays an array with an entry per beam.
        return (self, *vars(self).get("_further", ()))


def to_returns(sensor: Sensor, settings: EstimatorSettings, fit: Fit) -> Returns:
    if fit.delay.ndim == 1:
        fits = [fit]
    else:
        fits = [Fit(*columns) for columns in zip(*(values.T for values in fit), strict=True)]
    first, *further = (_one_echo(sensor, settings, each) for each in fits)
    if further:
        vars(first)["_further"] = tuple(further)
    return first


def _one_echo(sensor: Sensor, settings: EstimatorSettings, fit: Fit) -> Returns:
    distance = to_range(sensor, fit.delay)
    range_std = fit.delay_std * range_per_delay(sensor)
    distance[(distance < 0) & (distance > -DEVIATIONS_BELOW_ZERO * range_std)] = 0.0
    status, found = fit.status.copy(), fit.status == Status.VALID
    status[found & (distance < settings.min_range)] = Status.TOO_NEAR
    status[found & (distance > (settings.max_range or math.inf))] = Status.TOO_FAR
    velocity, velocity_std = to_velocity(sensor, fit.doppler), to_velocity(sensor, fit.doppler_std)
    if settings.distance_only:  # The velocity is taken to be 0, and may be any that is sampled.
        velocity_std[:] = sensor.max_velocity / math.sqrt(3)
    # Such an echo may lie anywhere, so it is neither a point nor known to be outside the gate.
    status[found & (range_std > sensor.max_range)] = Status.AMBIGUOUS
    invalid = np.flatnonzero(status != Status.VALID)
    phase = fit.phase.copy()
    for values in (distance, velocity, range_std, velocity_std, phase):
        values[invalid] = np.nan
    with np.errstate(divide="ignore", invalid="ignore"):
        snr_db = 10 * np.log10(fit.snr)
    return Returns(
        range=distance,
        velocity=velocity,
        snr_db=snr_db,
        range_std=range_std,
        velocity_std=velocity_std,
        amplitude=fit.amplitude,
        too_near=(status == Status.TOO_NEAR) | fit.near_echo,
        status=STATUS_NAMES.take(status),
        phase=phase,
    )
