"""Read any maker's cloud: find its fields, and estimate the deviation that it does not state."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.noise import STD_PER_MAD
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.tracking.motion_groups import DopplerPoints
from fmcw_lidar_ros.tracking.settings import TrackingSettings

DOPPLER_FIELDS = (
    *("radial_velocity", "doppler_velocity", "doppler", "range_rate", "v_doppler_mps"),
    *("velocity", "v_r", "vr", "v"),
)
TIME_FIELDS = (
    *("time", "time_offset_ns", "timestamp_nsecs", "offset_time"),
    *("time_stamp", "timestamp", "t"),
)
MAX_POINTS = 4_000_000
_NEAREST, _FARTHEST, _FASTEST = 0.05, 1e4, 1e3  # m and m/s. Drivers mark a miss by values beyond.
_UNITS = (1.0, 1e-3, 1e-6, 1e-9)  # Seconds, of a time field.
_LONGEST_SCAN = 2.0  # Seconds. Scans last over 2 ms, so just one unit fits a cloud's span of time.
_LEAST_STD, _FIRST_STD = 0.01, 0.1  # m/s: of a good lidar, and of a radar.
_STD_PER_MEDIAN_STEP = STD_PER_MAD / 2**0.5  # Of the absolute difference of two Gaussians.
_NOISE_SAMPLES = 1024  # Points of a scan from which the noise is estimated.
_NOISE_GAIN = 0.3  # The weight of the latest scan in that estimate.


class Reading(NamedTuple):
    """The usable points of a cloud."""

    rows: NDArray[np.intp]
    """Those of the flattened cloud that hold a point."""
    points: DopplerPoints
    middle_ns: int
    """The middle of the scan."""


class CloudReader:
    """Reads the clouds of one sensor, and learns the noise of their radial velocity."""

    def __init__(self, settings: TrackingSettings) -> None:
        self._settings, self._std = settings, _FIRST_STD

    def read(self, cloud: NDArray[Any], stamp_ns: int) -> Reading:
        """`cloud` is a flat structured array, and `stamp_ns` its header's stamp."""
        doppler = _find(cloud, self._settings.doppler_field, DOPPLER_FIELDS, "doppler_field")
        if doppler is None or not {"x", "y", "z"} <= set(_scalar_fields(cloud)):
            raise InputError(
                f"the cloud has the fields {', '.join(_scalar_fields(cloud)) or '(none)'}, but "
                "needs x, y, z and a radial velocity; name the last with tracking.doppler_field"
            )
        if len(cloud) > MAX_POINTS:
            raise InputError(f"the cloud has {len(cloud):,} points; the limit is {MAX_POINTS:,}")
        timed = self.time_field(cloud)
        with np.errstate(all="ignore"):
            place = np.array([cloud[axis] for axis in "xyz"], float)
            speed, distance = cloud[doppler].astype(float), np.sqrt((place * place).sum(axis=0))
            time = cloud[timed].astype(float) if timed else np.zeros(len(cloud))
            std = np.full(len(cloud), self._std)
            if "velocity_std" in _scalar_fields(cloud):
                np.copyto(std, cloud["velocity_std"], where=cloud["velocity_std"] > 0)
            usable = (distance > _NEAREST) & (distance < _FARTHEST) & (np.abs(speed) < _FASTEST)
        rows = np.flatnonzero(usable & np.isfinite(time) & (std < _FASTEST))
        if len(rows) < len(cloud):
            place = place.take(rows, axis=1)
            speed, distance, time, std = speed[rows], distance[rows], time[rows], std[rows]
        if self._settings.doppler_sign == "approaching":
            speed = -speed
        time, middle_ns = _about_middle(time, stamp_ns)
        points = DopplerPoints((place / distance).T, distance, speed, std, time)
        return Reading(rows, points, middle_ns)

    def time_field(self, cloud: NDArray[Any]) -> str | None:
        """The name of the field that holds each point's time, if there is one."""
        return _find(cloud, self._settings.time_field, TIME_FIELDS, "time_field")

    def learn_noise(self, speed: Floats, own_speed: Floats) -> None:
        """Update the noise from a scan's (points,) measured and own speeds, in m/s.

        It is taken from one point to the next, so that a moving body does not pass for scatter.
        """
        if len(speed) > 2:
            every = len(speed) // _NOISE_SAMPLES + 1
            scatter = _STD_PER_MEDIAN_STEP * np.median(np.abs(np.diff(own_speed)[::every]))
            steps = np.diff(np.unique(speed[::every]))  # A radar rounds to its Doppler bins.
            rounding = min(steps.min(initial=np.inf) / 2, _FIRST_STD)
            self._std += _NOISE_GAIN * (max(scatter, rounding, _LEAST_STD) - self._std)


def _scalar_fields(cloud: NDArray[Any]) -> list[str]:
    return [name for name in cloud.dtype.names or () if cloud.dtype[name].kind in "iuf"]


def _find(cloud: NDArray[Any], chosen: str, usual: tuple[str, ...], key: str) -> str | None:
    names = {name.lower(): name for name in _scalar_fields(cloud)}
    if chosen and chosen.lower() not in names:
        listed = ", ".join(names.values())
        raise InputError(f"tracking.{key} is '{chosen}', but the cloud has the fields {listed}")
    return next((names[name] for name in (chosen.lower(), *usual) if name in names), None)


def _about_middle(time: Floats, stamp_ns: int) -> tuple[Floats, int]:
    """Seconds after the scan's middle, and its stamp. Times may be absolute or after the stamp."""
    if not len(time):
        return time, stamp_ns
    first, last = float(time.min()), float(time.max())
    unit = next((unit for unit in _UNITS if (last - first) * unit < _LONGEST_SCAN), None)
    if unit is None:
        raise InputError("the points' times span no scan in any unit; check tracking.time_field")
    middle = (first + last) / 2
    # On a clock of the sensor's own, the stamp is taken to be that of the first point.
    offsets = middle * unit, middle * unit - stamp_ns / 1e9, (middle - first) * unit
    offset = min(offsets[:2], key=abs)
    offset = offset if abs(offset) < 2 * (last - first) * unit else offsets[2]
    return (time - middle) * unit, stamp_ns + round(offset * 1e9)
