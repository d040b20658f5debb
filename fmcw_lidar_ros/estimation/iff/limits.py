"""Tell the user what a sensor's sweep cannot measure, and which setting helps."""

import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.iff.model import Model
from fmcw_lidar_ros.estimation.iff.tracks import Tracks
from fmcw_lidar_ros.estimation.method import EstimatorSettings, Fit
from fmcw_lidar_ros.estimation.status import Status
from fmcw_lidar_ros.sensor.sensor import Sensor, to_range

_CALLER = 5  # Frames from here up to the user's call of `Estimator`.
# Of the valid beams. A few are ambiguous on any sensor, where two echoes share a beat.
_MANY_AMBIGUOUS = 0.2
# Beams, and a share of all that were searched. Fewer may be chance, or false alarms.
_FEW_BEAMS, _FEW_SHARE = 4, 0.02


def warn_of_limits(
    sensor: Sensor, settings: EstimatorSettings, model: Model, tracks: Tracks
) -> None:
    if not (model.moving or settings.distance_only):
        per_speed = _metres(sensor, 2 / sensor.wavelength / sensor.sample_rate / model.rate)
        warnings.warn(
            "a beam holds one ramp, which cannot separate range from velocity: each m/s moves the "
            f"range by {per_speed:.3g} m. Ranges are those of still targets, with deviations that "
            "allow for any speed; set distance_only if the targets are still",
            stacklevel=_CALLER,
        )
    end = model.first + tracks.reach if tracks.anchors else model.last
    far = float(to_range(sensor, min(model.far, end) / sensor.sample_rate))
    if far < 0.99 * min(settings.max_range or math.inf, sensor.max_range):
        advice = "" if settings.max_range else "; set max_range to choose"
        warnings.warn(
            f"with this sweep the search ends at {far:.4g} m, and an echo from beyond may be "
            f"missed or misplaced{advice}",
            stacklevel=_CALLER,
        )
    elif end < model.last - tracks.spacing:
        last = float(to_range(sensor, end / sensor.sample_rate))
        warnings.warn(
            f"with this sweep the search ends at {last:.4g} m, past max_range but short of the "
            "sensor's reach, so an echo from beyond may be misplaced",
            stacklevel=_CALLER,
        )


class AliasAdvice:
    """Says once which gate would settle the aliases, if many echoes are ambiguous."""

    def __init__(self, sensor: Sensor, model: Model) -> None:
        ramp = abs(model.up)
        zone = (0.5 / ramp if model.real else model.alias_step) if model.ramps else math.inf
        end = model.near + zone
        if model.real and model.ramps:  # A beat folds at each multiple of half the sample rate.
            end -= (max(model.near, 0.0) + model.offset / model.up) % zone
        self._gate = float(to_range(sensor, end / sensor.sample_rate)) if model.far > end else 0.0
        self._searched = self._valid = self._ambiguous = 0

    def note(self, results: NDArray[Any]) -> None:
        """Take note of each beam's first `Result`. No gate helps a beam without a reading."""
        if not self._gate:
            return
        counts = np.bincount(results["status"], minlength=len(Status)).tolist()
        self._searched += len(results) - counts[Status.SKIPPED] - counts[Status.UNUSABLE]
        self._valid += counts[Status.VALID]
        if counts[Status.AMBIGUOUS]:
            delays = results["delay"][results["status"] == Status.AMBIGUOUS]
            self._ambiguous += int(np.isfinite(delays).sum())
        few = max(_FEW_BEAMS, _FEW_SHARE * self._searched, _MANY_AMBIGUOUS * self._valid)
        if self._ambiguous > few:
            gate, self._gate = self._gate, 0.0
            warnings.warn(
                "many echoes are ambiguous, because the range gate holds several aliases of each; "
                f"a max_range of {gate:.4g} m or less would settle that",
                stacklevel=_CALLER,
            )


def allow_for_any_speed(model: Model, fit: Fit) -> Fit:
    """On one ramp, the Doppler shift may be anything within the sample rate."""
    doppler_std = model.sample_rate / math.sqrt(12)
    delay_std = np.hypot(fit.delay_std, doppler_std / (model.rate * model.sample_rate**2))
    return fit._replace(delay_std=delay_std, doppler_std=np.full_like(delay_std, doppler_std))


def _metres(sensor: Sensor, samples: float) -> float:
    return float(np.diff(to_range(sensor, [0.0, samples / sensor.sample_rate]))[0])
