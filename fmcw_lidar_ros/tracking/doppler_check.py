"""Check that the Doppler field means what the settings say, by how the ranges change."""

import numpy as np

from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.tracking.range_image import RangeImage
from fmcw_lidar_ros.tracking.settings import TrackingSettings

_INTERVAL = 0.39  # Seconds, in which a walking pace changes a range by more than its margin.
_LEAST_CHANGED, _LEAST_SHARE = 8, 0.01  # Of the points.
_LARGEST_CHANGE = 1.3  # A range that changes by a greater factor is that of another surface.
_AGREEMENT = 0.4  # The length of the mean of the directions of travel that they suggest.
_STANDING = 0.1  # m/s.
# A score rises by one with each contradiction, and falls by one with each agreement. It fades by
# this factor at each check, so a fault takes three contradictions in a row, or four in six.
_FADE, _FAULT = 0.9, 2.6


class DopplerCheck:
    """Still things ahead come nearer, so the ranges alone show which way the sensor travels."""

    def __init__(self, settings: TrackingSettings) -> None:
        self._settings, self._score, self._waited = settings, 0.0, np.inf
        self._before: tuple[RangeImage, Floats] | None = None
        self.fault = ""
        """What is wrong, and the setting that mends it; empty if nothing is."""

    def is_due(self, seconds: float) -> bool:
        """Whether to `add` a scan that came these seconds after the one before."""
        self._waited += seconds
        return self._waited > _INTERVAL

    def add(self, still: Floats, rotation: Floats, velocity: Floats, spacing: Floats) -> None:
        """A scan's still (points, 3), the sensor's attitude, and its `velocity` by Doppler."""
        self._score *= _FADE
        if self._before:
            image, earlier = self._before
            turned = still @ (rotation.T @ earlier)
            change = image.compare(turned)
            rows = np.flatnonzero(change)
            undone = turned[rows] * _LARGEST_CHANGE ** -change[rows, None].astype(float)
            rows = rows[image.compare(undone) != change[rows]]
            if len(rows) >= max(_LEAST_CHANGED, _LEAST_SHARE * len(still)):
                toward = still[rows] / np.linalg.norm(still[rows], axis=1, keepdims=True)
                self._judge(-change[rows] @ toward / len(rows), velocity)
        self._before, self._waited = (RangeImage(still, spacing), rotation), 0.0

    def _judge(self, travel: Floats, velocity: Floats) -> None:
        speed = float(np.linalg.norm(velocity))
        if speed < _STANDING and np.linalg.norm(travel) > _AGREEMENT:
            fault = (
                "the ranges change as the sensor moves, but still points have no radial velocity; "
                "if the driver removes the ego motion, set tracking.ego_motion_removed to true"
            )
        elif speed > _STANDING and travel @ velocity < -_AGREEMENT * speed:
            other = "approaching" if self._settings.doppler_sign == "receding" else "receding"
            fault = (
                "the sign of the radial velocity contradicts how the ranges change; "
                f"set tracking.doppler_sign to {other}"
            )
        else:
            if speed > _STANDING and travel @ velocity > _AGREEMENT * speed:
                self._score -= 1
                self.fault = "" if self._score < -_FAULT else self.fault
            return
        self._score += 1
        self.fault = fault if self._score > _FAULT else self.fault
