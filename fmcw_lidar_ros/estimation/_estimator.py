"""The checked, public face of all estimation methods."""

import dataclasses
import importlib
import math
import time

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fmcw_lidar_ros.estimation._method import METHODS, EstimatorSettings, Fit, Method
from fmcw_lidar_ros.estimation._samples import check_samples, narrow
from fmcw_lidar_ros.model._ambiguity import warn_if_ambiguous
from fmcw_lidar_ros.model._errors import InputError
from fmcw_lidar_ros.model._sensor import SPEED_OF_LIGHT, Sensor, to_range, to_velocity
from fmcw_lidar_ros.model._sweeps import Floats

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


class Estimator:
    """Turns beams of I/Q into range and radial velocity. It is ready to run once constructed.

    Beams whose echo lies outside `min_range` to `max_range` are not valid. `distance_only` takes
    every target to be still. `false_alarm_rate` is the share of empty beams that may be valid.
    `threads` is one per core by default.
    """

    def __init__(
        self,
        sensor: Sensor,
        method: str = "iff",
        max_range: float | None = None,
        *,
        min_range: float = 0.0,
        distance_only: bool = False,
        false_alarm_rate: float = 1e-4,
        threads: int | None = None,
    ) -> None:
        if not isinstance(sensor, Sensor):
            raise InputError(f"sensor must be a Sensor, not {type(sensor).__name__}")
        self._sensor = sensor
        self._settings = settings = EstimatorSettings(
            method, max_range or 0.0, min_range, distance_only, false_alarm_rate, threads or 0
        )
        if settings.min_range >= sensor.max_range:
            raise InputError(
                f"min_range {settings.min_range:g} is past the sensor's reach, "
                f"{sensor.max_range:g} m"
            )
        span = (settings.max_range or math.inf) - settings.min_range
        warn_if_ambiguous(sensor, span, settings.distance_only)
        module = importlib.import_module(f"{__package__}._{settings.method}")
        self._method: Method = getattr(module, METHODS[settings.method])(sensor, settings)

    def estimate(
        self,
        iq: ArrayLike,
        *,
        sum_channel: ArrayLike | None = None,
        time_budget: float | None = None,
    ) -> Returns:
        """Estimate `(beams, samples)` complex or `(beams, samples, 2)` real I/Q, at any scale.

        `sum_channel` holds the photodiodes' summed outputs, from which `iff_paper` takes the
        noise power. After `time_budget` seconds, `iff` stops searching for weak echoes.
        """
        deadline = math.inf if time_budget is None else time.monotonic() + time_budget
        samples, scale = narrow(check_samples(self._sensor, iq))
        if sum_channel is not None:
            sum_channel = np.asarray(sum_channel)
            if sum_channel.shape[:2] != samples.shape[:2]:
                raise InputError(
                    f"sum_channel has shape {sum_channel.shape}, but iq has "
                    f"{samples.shape[0]} beams of {samples.shape[1]} samples"
                )
            sum_channel = (sum_channel.T / scale).T
        return self._to_returns(self._method.fit(samples, sum_channel, deadline), scale)

    def _to_returns(self, fit: Fit, scale: Floats | float) -> Returns:
        distance = to_range(self._sensor, fit.delay)
        range_std = fit.delay_std * (SPEED_OF_LIGHT / 2)
        distance[(distance < 0) & (distance > -_DEVIATIONS_BELOW_ZERO * range_std)] = 0.0
        too_near = fit.valid & (distance < self._settings.min_range)
        valid = fit.valid & ~too_near & (distance <= (self._settings.max_range or math.inf))
        velocity = to_velocity(self._sensor, fit.doppler)
        velocity_std = to_velocity(self._sensor, fit.doppler_std)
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
            amplitude=fit.amplitude * scale,
            skipped=fit.skipped,
            too_near=too_near,
        )
