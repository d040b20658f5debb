"""The sensor's own velocity from a scan's echoes."""

import dataclasses

import numpy as np

from fmcw_lidar_ros.perception.scan import Scan
from fmcw_lidar_ros.tracking.ego_velocity import EgoVelocity, fit_points
from fmcw_lidar_ros.tracking.motion_groups import DopplerPoints

# Of the sensor's whole span. A vaguer velocity is a guess, whose error many points do not average.
_VAGUEST_SHARE = 0.05
_UNSTATED_STD = 0.05  # m/s, for a method that gives no deviations.


def fit_ego_velocity(scan: Scan, previous: EgoVelocity | None = None) -> EgoVelocity:
    """`fit_points` for a scan. Each of `scan.echoes` gets an own speed, or NaN if it has none."""
    returns, middle = scan.echoes, scan.duration / 2
    vaguest = _VAGUEST_SHARE * 2 * scan.description.sensor.max_velocity
    valid = returns.valid & ~(returns.velocity_std > vaguest)
    points = DopplerPoints(
        scan.by_echo(scan.directions).compress(valid, axis=1).T,
        returns.range[valid],
        returns.velocity[valid],
        np.nan_to_num(returns.velocity_std[valid], nan=_UNSTATED_STD),
        scan.by_echo(scan.time)[valid] - middle,
    )
    stamp_ns = scan.stamp_ns + round(middle * 1e9)
    ego = fit_points(points, stamp_ns, 1 / scan.description.scan.rate, previous)
    own_speed, own_speed_std = np.full((2, len(valid)), np.nan)
    own_speed[valid], own_speed_std[valid] = ego.own_speed, ego.own_speed_std
    return dataclasses.replace(ego, own_speed=own_speed, own_speed_std=own_speed_std)
