"""Compare scans with the simulator's truth."""

import collections
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.perception.ego_velocity import EgoVelocity, fit_ego_velocity
from fmcw_lidar_ros.perception.scan import Scan
from fmcw_lidar_ros.sensor.sensor import range_per_delay
from fmcw_lidar_ros.simulation.simulator import Truth
from fmcw_lidar_ros.tracking.motion_groups import UNKNOWN_VARIANCE

STRONG_DB = 3.0
TRULY_MOVING = 0.3  # m/s along the beam
# A point is right within 1 m and 1 m/s, or three resolution cells if those are coarser.
_LEAST_TOLERANCE, _CELLS = 1.0, 3
_OBSERVED_VARIANCE = UNKNOWN_VARIANCE / 1e3  # Below this, the points have outweighed the prior.


class Score:
    """Totals over the scans of one run, given in order. A ratio of nothing is NaN."""

    def __init__(self, moving_speed: float) -> None:
        self._moving_speed = moving_speed
        self._sums: dict[str, float] = collections.defaultdict(float)
        self._farthest = 0.0
        self._ego: EgoVelocity | None = None

    def add(self, scan: Scan, truth: Truth) -> NDArray[np.bool_]:
        """Count a scan, and tell which of `scan.echoes` are right points."""
        sensor, found = scan.description.sensor, scan.echoes
        beam = scan.by_echo(np.arange(len(truth.range)))
        range_error = found.range[:, np.newaxis] - truth.range[beam]
        velocity_error = found.velocity[:, np.newaxis] - truth.velocity[beam]
        range_cell = range_per_delay(sensor) / sensor.bandwidth
        velocity_cell = sensor.wavelength / (4 * sensor.chirp_duration)
        matches = np.abs(range_error) <= max(_LEAST_TOLERANCE, _CELLS * range_cell)
        matches &= np.abs(velocity_error) <= max(_LEAST_TOLERANCE, _CELLS * velocity_cell)
        nearest = np.where(matches, np.abs(range_error), np.inf).argmin(axis=1)
        echo = np.arange(len(beam)), nearest
        right = _first_claims(matches.any(axis=1), beam * truth.range.shape[1] + nearest)
        # A beam is not blamed for more echoes than it may give points, or for any past the reach.
        in_reach = truth.range < sensor.max_range
        echoes = np.minimum(in_reach.sum(axis=1), scan.max_echoes)
        strong = np.minimum((in_reach & (truth.snr_db >= STRONG_DB)).sum(axis=1), scan.max_echoes)
        self._farthest = max(self._farthest, found.range[right].max(initial=0.0))

        self._ego = ego = fit_ego_velocity(scan, self._ego)
        observed = np.diag(ego.covariance) < _OBSERVED_VARIANCE
        ego_error = (ego.velocity - truth.ego_velocity)[observed]
        flagged = ego.moving(self._moving_speed)
        moving = right & (np.abs(truth.own_speed[beam, nearest]) > TRULY_MOVING)
        terms = {
            "echoes": echoes,
            "strong": strong,
            "points": found.valid,
            "right": right,
            "strong_right": np.minimum(strong, right.reshape(scan.max_echoes, -1).sum(axis=0)),
            "range": range_error[echo][right] ** 2,
            "velocity": velocity_error[echo][right] ** 2,
            "ego_scans": observed.any(),
            "ego_axes": observed,
            "ego": ego_error**2,
            "ego_ratio": ego_error**2 / np.diag(ego.covariance)[observed],
            "flagged": flagged,
            "moving": moving,
            "flagged_moving": flagged & moving,
        }
        for name, values in terms.items():
            self._sums[name] += float(np.sum(values))
        return right

    def figures(self) -> dict[str, float]:
        """Shares from 0 to 1, and errors in metres and m/s, by name."""
        return {
            "detection": self._ratio("right", "echoes"),
            "strong_detection": self._ratio("strong_right", "strong"),
            "ghosts": 1 - self._ratio("right", "points"),
            "farthest": self._farthest,
            "range_rmse": math.sqrt(self._ratio("range", "right")),
            "velocity_rmse": math.sqrt(self._ratio("velocity", "right")),
            "ego_rmse": math.sqrt(self._ratio("ego", "ego_scans")),
            "ego_error_over_std": math.sqrt(self._ratio("ego_ratio", "ego_axes")),
            "moving_share": self._ratio("moving", "right"),
            "precision": self._ratio("flagged_moving", "flagged"),
            "recall": self._ratio("flagged_moving", "moving"),
        }

    def _ratio(self, part: str, whole: str) -> float:
        return self._sums[part] / self._sums[whole] if self._sums[whole] else math.nan


def _first_claims(matched: NDArray[Any], true_echo: NDArray[Any]) -> NDArray[np.bool_]:
    """Of several points on one true echo, only the first is right."""
    points, right = np.flatnonzero(matched), np.zeros(len(matched), bool)
    right[points[np.unique(true_echo[points], return_index=True)[1]]] = True
    return right
