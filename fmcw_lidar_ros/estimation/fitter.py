"""Run the chosen method on a caller's samples."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fmcw_lidar_ros.estimation.background import Background
from fmcw_lidar_ros.estimation.method import (
    Channels,
    EstimatorSettings,
    Fit,
    Method,
    method_class,
    refusal,
)
from fmcw_lidar_ros.estimation.samples import as_pairs, check_samples, narrow
from fmcw_lidar_ros.estimation.status import Status
from fmcw_lidar_ros.estimation.stuck import StuckTest
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.ambiguity import separates_velocity, warn_if_ambiguous
from fmcw_lidar_ros.sensor.sensor import Sensor, exact_beam_length, kept_samples
from fmcw_lidar_ros.sensor.slips import warn_of_slips


class Fitter:
    """The first half of `Estimator`. The pipeline runs the second once a scan, not once a frame."""

    def __init__(
        self, sensor: Sensor, settings: EstimatorSettings, background: Background | None = None
    ) -> None:
        warn_of_slips(sensor)
        if settings.min_range >= sensor.max_range:
            raise InputError(
                f"min_range {settings.min_range:g} is past the sensor's reach, "
                f"{sensor.max_range:g} m"
            )
        if settings.max_echoes > 1 and settings.method != "iff":
            raise InputError(
                f"max_echoes is {settings.max_echoes}, but only iff finds several echoes"
            )
        span = (settings.max_range or math.inf) - settings.min_range
        # A measured sweep has no repeats, and on one ramp `iff` says itself where its search ends.
        if settings.method != "iff" or (separates_velocity(sensor) and not sensor.reference_delay):
            warn_if_ambiguous(sensor, span, settings.distance_only)
        if reason := refusal(sensor, settings.method):
            raise InputError(reason)
        method: Callable[..., Method] = method_class(settings.method)
        self._sensor = sensor
        self._stuck = StuckTest(kept_samples(sensor, math.floor(exact_beam_length(sensor))))
        # `iff` removes a background itself, and only as far as each beam needs it.
        self._is_iff = settings.method == "iff"
        self._method: Method = method(sensor, settings, *[background] * self._is_iff)
        self._background = None if self._is_iff else background

    def fit(
        self,
        iq: ArrayLike,
        reference: ArrayLike | None,
        sum_channel: ArrayLike | None,
        time_budget: float | None,
    ) -> Fit:
        deadline = math.inf if time_budget is None else time.monotonic() + time_budget
        samples, scale = narrow(check_samples(self._sensor, iq))
        if sum_channel is not None:
            sum_channel = np.asarray(sum_channel)
            if sum_channel.shape[:2] != samples.shape[:2]:
                raise InputError(
                    f"sum_channel has shape {sum_channel.shape}, but iq has "
                    f"{samples.shape[0]} beams of {samples.shape[1]} samples"
                )
            sum_channel = (sum_channel.T / (1.0 if scale is None else scale)).T
        checked = self._check(reference, samples)
        cleaned = samples
        if self._background:
            cleaned = as_pairs(self._background.remove(self._sensor, samples).beams)
        fit = self._method.fit(Channels(cleaned, checked, sum_channel), deadline)
        self._mark_stuck(samples, fit)
        return fit if scale is None else fit._replace(amplitude=(fit.amplitude.T * scale).T)

    def _mark_stuck(self, samples: NDArray[Any], fit: Fit) -> None:
        """Such a beam must not pass for open space. Only `iff` can still find an echo in it."""
        status = fit.status if fit.status.ndim == 1 else fit.status[:, 0]
        is_clear = (status == Status.EMPTY) | (status == Status.TOO_FAR)
        doubted = np.flatnonzero(is_clear | (not self._is_iff))
        if len(doubted):
            fit.status[self._stuck.find(samples, doubted)] = Status.UNUSABLE

    def _check(self, reference: ArrayLike | None, samples: NDArray[Any]) -> NDArray[Any] | None:
        delay = self._sensor.reference_delay
        if reference is None:
            if delay:
                raise InputError(
                    f"sensor.reference_delay is {delay:g}, but the reference channel is missing"
                )
            return None
        if not delay:
            raise InputError("a reference channel was given, but sensor.reference_delay is 0")
        checked = narrow(check_samples(self._sensor, reference, "reference"))[0]
        if checked.shape != samples.shape:
            raise InputError(
                f"the reference has {len(checked)} beams of {checked.shape[1]} samples, but iq "
                f"has {len(samples)} of {samples.shape[1]}"
            )
        return checked
