"""Check that the Doppler field means what the settings say, by how the ranges change."""

import numpy as np

from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.tracking.range_image import RangeImage
from fmcw_lidar_ros.tracking.settings import TrackingSettings

_INTERVAL = 0.4  # Seconds, in which a walking pace changes a range by more than its margin.
_LEAST_CHANGED, _LEAST_SHARE = 8, 0.01  # Of the points.
_AGREEMENT = 0.4  # The length of the mean of the directions of travel that they suggest.
_STANDING = 0.1  # m/s.
# Doubt rises by one with each contradiction, and falls by one with each agreement. It fades by this
# factor at each check, and so reaches a fault with three contradictions in a row, or four in six.
_FADE, _FAULT = 0.9, 2.6


class DopplerCheck:
    """Still things ahead come nearer, so the ranges alone show which way the sensor travels."""

    def __init__(self, settings: TrackingSettings) -> None:
        self._settings, self._doubt, self._waited = settings, 0.0, np.inf
        self._before: tuple[RangeImage, Floats] | None = None
        self.fault = ""
        """What is wrong, and the setting that mends it; empty if nothing is."""

    def add(
        self, still: Floats, rotation: Floats, velocity: Floats, spacing: Floats, seconds: float
    ) -> None:
        """A scan's still (points, 3) and Doppler's `velocity`, `seconds` after the last scan."""
        self._waited += seconds
        if self._waited < _INTERVAL:
            return
        self._doubt *= _FADE
        if self._before:
            image, earlier = self._before
            change = image.compare(still @ (rotation.T @ earlier))
            rows = np.flatnonzero(change)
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
                self._doubt -= 1
                self.fault = "" if self._doubt < -_FAULT else self.fault
            return
        self._doubt += 1
        self.fault = fault if self._doubt > _FAULT else self.fault
