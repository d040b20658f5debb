"""Send each beam to the shortcut or to the general kernel."""

import math
import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.background import Background
from fmcw_lidar_ros.estimation.iff.general.batches import General
from fmcw_lidar_ros.estimation.iff.shortcut.batches import Shortcut
from fmcw_lidar_ros.estimation.iff.threads import Threads
from fmcw_lidar_ros.estimation.method import Channels, EstimatorSettings, Fit, Method
from fmcw_lidar_ros.estimation.status import Status
from fmcw_lidar_ros.sensor.ambiguity import is_plain_iq, separates_velocity
from fmcw_lidar_ros.sensor.sensor import Sensor, to_delay

_OFFSET_ROUNDS = 3
# The quick look needs the strongest echo to hold three quarters of the beam's power.
_CLEAR_SNR = 3.0


class Iff(Method):
    def __init__(
        self, sensor: Sensor, settings: EstimatorSettings, background: Background | None
    ) -> None:
        self._echoes, threads = settings.max_echoes, Threads(settings.threads)
        gate = settings.min_range or -math.inf, settings.max_range or math.inf
        self._near, self._far = to_delay(sensor, gate)
        self._general = General(sensor, settings, background, threads)
        has_shortcut = is_plain_iq(sensor) and separates_velocity(sensor)
        self._shortcut = None
        if has_shortcut:
            self._shortcut = Shortcut(
                sensor, settings, background, threads, self._general.takes_hints
            )
        self._can_screen = background is None

    def fit(self, channels: Channels, deadline: float) -> Fit:
        if not self._shortcut:
            return self._general.fit(channels, np.arange(len(channels.iq)), deadline)[0]
        first, priority, hints = self._shortcut.fit(channels.iq)
        outside = (first.delay < self._near) | (first.delay > self._far)
        if self._echoes == 1 and not np.count_nonzero(priority + outside):
            return first
        hiding = (first.status == Status.VALID) & (outside | (self._echoes > 1))
        fit = _with_room(first, self._echoes)
        fit.status[hiding, 1:] = Status.SKIPPED
        which = np.flatnonzero(priority)
        if len(which) and time.monotonic() < deadline:
            which = which[np.argsort(-priority[which], kind="stable")]
            again = self._general.fit(channels, which, deadline, hints[which])[0]
            status, delay = first.status[which], again.delay[:, 0]
            is_point = again.status[:, 0] == Status.VALID
            is_point &= (status != Status.AMBIGUOUS) | (delay > self._shortcut.window_delay)
            is_hidden = outside[which] & (delay >= self._near) & (delay <= self._far)
            _adopt(fit, again, which, (status == Status.SKIPPED) | is_point | is_hidden)
        which = np.flatnonzero(hiding & (priority == 0))
        if len(which) and time.monotonic() < deadline:
            self._look_behind(channels, fit, which, deadline)
        return fit if self._echoes > 1 else Fit._make(values[:, 0] for values in fit)

    def _look_behind(
        self, channels: Channels, fit: Fit, which: NDArray[np.intp], deadline: float
    ) -> None:
        """The shortcut's echo may hide another. Most hide none, which a quick look shows."""
        clear = (fit.snr[which, 0] > _CLEAR_SNR) & self._can_screen
        rest = Channels(_without_strongest(channels.iq[which[clear]]), None, None)
        behind, _ = self._general.fit(rest, np.arange(len(rest.iq)), deadline, advise=False)
        left = behind.status[:, 0]
        fit.status[which[clear][left != Status.SKIPPED], 1:] = Status.EMPTY
        clear[clear] = (left != Status.VALID) & (left != Status.AMBIGUOUS)
        which = which[~clear]
        again, has_outside = self._general.fit(channels, which, deadline)
        inside = (again.delay >= self._near) & (again.delay <= self._far)
        # Where it finds no more than the shortcut did, the shortcut's echo stands.
        _adopt(fit, again, which, (has_outside & inside[:, 0]) | inside[:, 1:].any(axis=1))


def _adopt(fit: Fit, again: Fit, which: NDArray[np.intp], better: NDArray[np.bool_]) -> None:
    fit.status[which, 1:] = again.status[:, 1:]
    rows = np.flatnonzero(better)
    beams = which[rows]
    for name in Fit._fields:
        getattr(fit, name)[beams] = getattr(again, name).take(rows, axis=0)


def _with_room(first: Fit, echoes: int) -> Fit:
    """A column for each echo. Further ones are empty, unless the beam could not be searched."""
    if echoes == 1:
        return Fit._make(values[:, np.newaxis] for values in first)
    fit = Fit._make(np.repeat(values[:, np.newaxis], echoes, axis=1) for values in first)
    fit.status[first.status == Status.VALID, 1:] = Status.EMPTY
    fit.snr[:, 1:] = fit.amplitude[:, 1:] = np.nan
    return fit


def _without_strongest(iq: NDArray[Any]) -> NDArray[np.float32]:
    """Take away a steady amplitude along each sample's own phase.

    That removes the strongest echo with all its phase noise. A weaker one keeps half its
    amplitude and gains a mirror image, so this shows that it is there, but not where.
    """
    beams = np.ascontiguousarray(iq, np.float32).view(np.complex64)[..., 0]
    beams -= beams.mean(axis=1, keepdims=True)
    for _ in range(_OFFSET_ROUNDS):
        size = np.maximum(np.abs(beams), np.finfo(np.float32).tiny)
        left = beams * (1 - size.mean(axis=1, keepdims=True) / size)
        # A slow beat has a mean of its own. Half of the error in the offset shows in what is left.
        beams -= 2 * left.mean(axis=1, keepdims=True)
    return left[..., np.newaxis].view(np.float32)
