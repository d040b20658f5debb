"""Run the chosen method on a caller's samples."""

import itertools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fmcw_lidar_ros.estimation.background import Background
from fmcw_lidar_ros.estimation.learning.learned import Learned, describe
from fmcw_lidar_ros.estimation.learning.learner import Learner
from fmcw_lidar_ros.estimation.learning.realign import realigned
from fmcw_lidar_ros.estimation.method import (
    Channels,
    EstimatorSettings,
    Fit,
    Method,
    method_class,
    refusal,
)
from fmcw_lidar_ros.estimation.profile import Profile
from fmcw_lidar_ros.estimation.profile_sweeps import range_profile
from fmcw_lidar_ros.estimation.samples import as_pairs, check_samples, narrow
from fmcw_lidar_ros.estimation.status import Status
from fmcw_lidar_ros.estimation.stuck import StuckTest
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.ambiguity import separates_velocity, warn_if_ambiguous
from fmcw_lidar_ros.sensor.sensor import Sensor, exact_beam_length, kept_samples
from fmcw_lidar_ros.sensor.slips import warn_of_slips
from fmcw_lidar_ros.sensor.sweeps import Floats

_REVIEWS = 32  # A long call is reviewed after so many times the beams that learning needs.


class Pending(NamedTuple):
    samples: NDArray[Any]
    scale: Floats | None
    draft: Any
    """The learner's, or another method's `Fit`."""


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
        self._sensor, self._settings, self._background = sensor, settings, background
        self._stuck = StuckTest(kept_samples(sensor, math.floor(exact_beam_length(sensor))))
        self._as_stated = Learned(sensor, sensor)
        self.learner: Learner | None = None
        """`iff` runs within it. That removes a background itself, as far as each beam needs."""
        if settings.method == "iff":
            self.learner = Learner(sensor, settings, background)
        else:
            method: Callable[..., Method] = method_class(settings.method)
            self._method = method(sensor, settings)

    @property
    def learned(self) -> Learned:
        return describe(self.learner.memory.beliefs) if self.learner else self._as_stated

    @property
    def is_learning(self) -> bool:
        """Whether another thread is held up by that just now."""
        return bool(self.learner and self.learner.is_busy)

    def forget(self) -> None:
        if self.learner:
            self.learner.forget()

    def fit(
        self,
        iq: ArrayLike,
        reference: ArrayLike | None,
        sum_channel: ArrayLike | None,
        time_budget: float | None,
    ) -> Fit:
        """Draft and settle the beams, in runs that are short enough to follow a drift."""
        deadline = _deadline(time_budget)
        channels, scale = self._checked(iq, reference, sum_channel)
        size = _REVIEWS * self.learner.enough if self.learner and deadline == math.inf else math.inf
        if len(channels.iq) < 2 * size:
            return self._settle([self._draft(channels, scale, deadline)], deadline)[0]
        fits, edges = (
            [],
            np.linspace(0, len(channels.iq), int(len(channels.iq) // size) + 1, dtype=int),
        )
        for rows in itertools.starmap(slice, itertools.pairwise(edges)):
            *parts, factors = (None if each is None else each[rows] for each in (*channels, scale))
            fits += self._settle([self._draft(Channels._make(parts), factors, deadline)], deadline)
        return Fit._make(map(np.concatenate, zip(*fits, strict=True)))

    def draft(
        self, iq: ArrayLike, reference: ArrayLike | None, time_budget: float | None
    ) -> Pending:
        """Estimate beams as they come. Their samples must stay as they are until `settle`."""
        deadline = _deadline(time_budget)
        return self._draft(*self._checked(iq, reference, None), deadline)

    def settle(self, drafts: Sequence[Pending]) -> list[Fit]:
        """Learn from all these beams together, and estimate them again if that changes anything."""
        return self._settle(drafts, math.inf)

    def profile(self, iq: ArrayLike, reference: ArrayLike | None) -> Profile:
        """The profile is linear in the samples, so a reflection that was learned stays in it."""
        channels, scale = self._checked(iq, reference, None)
        sensor, beams = self.learned.sensor, None
        if self.learner and (image := self.learner.memory.beliefs.image):
            count = math.floor(exact_beam_length(sensor))
            channels = channels._replace(
                iq=realigned(channels.iq, count, np.zeros(len(channels.iq)), image)
            )
        if self._background:
            beams = self._background.remove(sensor, channels.iq).beams
        found = range_profile(sensor, self._settings, channels.iq, channels.reference, beams)
        return (
            found
            if scale is None
            else found._replace(amplitude=found.amplitude * scale[:, np.newaxis])
        )

    def _checked(
        self, iq: ArrayLike, reference: ArrayLike | None, sum_channel: ArrayLike | None
    ) -> tuple[Channels, Floats | None]:
        samples, scale = narrow(check_samples(self._sensor, iq))
        if sum_channel is not None:
            sum_channel = np.asarray(sum_channel)
            if sum_channel.shape[:2] != samples.shape[:2]:
                raise InputError(
                    f"sum_channel has shape {sum_channel.shape}, but iq has "
                    f"{samples.shape[0]} beams of {samples.shape[1]} samples"
                )
            sum_channel = (sum_channel.T / (1.0 if scale is None else scale)).T
        return Channels(samples, self._check(reference, samples), sum_channel), scale

    def _draft(self, channels: Channels, scale: Floats | None, deadline: float) -> Pending:
        samples = channels.iq
        if self.learner:
            return Pending(samples, scale, self.learner.draft(channels, deadline))
        if self._background:
            cleaned = self._background.remove(self._sensor, samples).beams
            channels = channels._replace(iq=as_pairs(cleaned))
        return Pending(samples, scale, self._method.fit(channels, deadline))

    def _settle(self, drafts: Sequence[Pending], deadline: float) -> list[Fit]:
        fits = [each.draft for each in drafts]
        fits = self.learner.settle(fits, deadline) if self.learner else fits
        for k, (samples, scale, _) in enumerate(drafts):
            self._mark_stuck(samples, fits[k])
            if scale is not None:
                fits[k] = fits[k]._replace(amplitude=(fits[k].amplitude.T * scale).T)
        return fits

    def _mark_stuck(self, samples: NDArray[Any], fit: Fit) -> None:
        """Such a beam must not pass for open space. Only `iff` can still find an echo in it."""
        status = fit.status if fit.status.ndim == 1 else fit.status[:, 0]
        is_clear = (status == Status.EMPTY) | (status == Status.TOO_FAR)
        doubted = np.flatnonzero(is_clear | (not self.learner))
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


def _deadline(time_budget: float | None) -> float:
    return math.inf if time_budget is None else time.monotonic() + time_budget
