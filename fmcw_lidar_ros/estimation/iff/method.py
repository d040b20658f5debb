"""Send each beam to the shortcut or to the general kernel."""

import math
import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.iff.general.batches import General
from fmcw_lidar_ros.estimation.iff.shortcut.batches import Shortcut
from fmcw_lidar_ros.estimation.iff.threads import Threads
from fmcw_lidar_ros.estimation.method import Channels, EstimatorSettings, Fit
from fmcw_lidar_ros.estimation.status import Status
from fmcw_lidar_ros.sensor.ambiguity import is_plain_iq, separates_velocity
from fmcw_lidar_ros.sensor.sensor import Sensor, to_delay

_OFFSET_ROUNDS = 3
# The quick look needs the strongest echo to hold three quarters of the beam's power.
_CLEAR_SNR = 3.0


class Iff:
    """Only the kernels that the sensor and the settings can need are compiled."""

    def __init__(self, sensor: Sensor, settings: EstimatorSettings) -> None:
        self._echoes, threads = settings.max_echoes, Threads(settings.threads)
        gate = settings.min_range or -math.inf, settings.max_range or math.inf
        self._near, self._far = to_delay(sensor, gate)
        has_shortcut = is_plain_iq(sensor) and separates_velocity(sensor)
        self._shortcut = Shortcut(sensor, settings, threads) if has_shortcut else None
        self._general = None
        if not self._shortcut or self._echoes > 1 or settings.min_range or settings.max_range:
            self._general = General(sensor, settings, threads, alone=not self._shortcut)

    def fit(self, channels: Channels, deadline: float) -> Fit:
        if not self._shortcut:
            assert self._general
            return self._general.fit(channels, deadline)[0]
        first = self._shortcut.fit(channels.iq, deadline)
        if not self._general:
            return first

        # The shortcut's echo may hide another. Most hide none, which a quick look shows.
        fit, iq = _with_room(first, self._echoes), channels.iq
        outside = (first.delay < self._near) | (first.delay > self._far)
        hiding = np.flatnonzero((first.status == Status.VALID) & (outside | (self._echoes > 1)))
        fit.status[hiding, 1:] = Status.SKIPPED
        if time.monotonic() >= deadline:
            return fit
        crowded = first.status == Status.AMBIGUOUS
        crowded[hiding] = first.snr[hiding] < _CLEAR_SNR
        hiding = hiding[~crowded[hiding]]
        if len(hiding):
            left = self._shortcut.fit(_without_strongest(iq[hiding]), deadline).status
            fit.status[hiding[left != Status.SKIPPED], 1:] = Status.EMPTY
            crowded[hiding] = (left == Status.VALID) | (left == Status.AMBIGUOUS)
        beams = np.flatnonzero(crowded)
        if len(beams):
            again, has_outside = self._general.fit(Channels(iq[beams], None, None), deadline)
            inside = (again.delay >= self._near) & (again.delay <= self._far)
            better = (has_outside & inside[:, 0]) | inside[:, 1:].any(axis=1)
            # Where it finds no more than the shortcut did, the shortcut's echo stands.
            fit.status[beams, 1:] = again.status[:, 1:]
            for name in Fit._fields:
                getattr(fit, name)[beams[better]] = getattr(again, name)[better]
        return fit


def _with_room(first: Fit, echoes: int) -> Fit:
    """A column for each echo. Further ones are empty, unless the beam could not be searched."""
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
