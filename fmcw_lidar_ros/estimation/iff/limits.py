"""Tell the user what a sensor's sweep cannot measure, and which setting helps."""

import math
import warnings

import numpy as np

from fmcw_lidar_ros.estimation.iff.scales import Scales
from fmcw_lidar_ros.estimation.method import EstimatorSettings, Fit
from fmcw_lidar_ros.sensor.sensor import Sensor, to_range

_CALLER = 6  # Frames from here up to the user's call of `Estimator`.


def warn_of_limits(sensor: Sensor, settings: EstimatorSettings, scales: Scales) -> None:
    if scales.still and not settings.distance_only:
        per_speed = _metres(sensor, 2 / sensor.wavelength / sensor.sample_rate / scales.rate)
        warnings.warn(
            "a beam holds one ramp, which cannot separate range from velocity: each m/s moves the "
            f"range by {per_speed:.3g} m. Ranges are those of still targets, with deviations that "
            "allow for any speed; set distance_only if the targets are still",
            stacklevel=_CALLER,
        )
    far = float(to_range(sensor, scales.far / sensor.sample_rate))
    if far < 0.99 * min(settings.max_range or math.inf, sensor.max_range):
        advice = "" if settings.max_range else "; set max_range to choose"
        warnings.warn(
            f"with this sweep the search ends at {far:.4g} m, and an echo from beyond may be "
            f"missed or misplaced{advice}",
            stacklevel=_CALLER,
        )
    elif scales.is_cut:
        last = float(to_range(sensor, scales.last / sensor.sample_rate))
        warnings.warn(
            f"with this sweep the search ends at {last:.4g} m, past max_range but short of the "
            "sensor's reach, so an echo from beyond may be misplaced",
            stacklevel=_CALLER,
        )


def alias_advice(sensor: Sensor, scales: Scales) -> str:
    """What would settle an ambiguous beam, or "" if the range gate holds no two aliases."""
    zone = (1.0 if scales.still and not scales.real else 0.5) / abs(scales.ramp or 1e-300)
    end = scales.near + zone
    if scales.real:  # A beat also folds back, at each multiple of half the sample rate.
        end -= (max(scales.near, 0.0) + scales.offset / (scales.ramp or 1e-300)) % zone
    if scales.far <= end:
        return ""
    return (
        "many echoes are ambiguous, because the range gate holds several aliases of each; "
        f"a max_range of {float(to_range(sensor, end / sensor.sample_rate)):.4g} m or less "
        "would settle that"
    )


def allow_for_any_speed(sensor: Sensor, scales: Scales, fit: Fit) -> Fit:
    """On one ramp, the Doppler shift may be anything within the sample rate."""
    doppler_std = sensor.sample_rate / math.sqrt(12)
    delay_std = np.hypot(fit.delay_std, doppler_std / (scales.rate * sensor.sample_rate**2))
    return fit._replace(delay_std=delay_std, doppler_std=np.full_like(delay_std, doppler_std))


def _metres(sensor: Sensor, samples: float) -> float:
    return float(np.diff(to_range(sensor, [0.0, samples / sensor.sample_rate]))[0])
