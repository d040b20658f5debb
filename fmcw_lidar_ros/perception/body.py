"""Take the robot's own body out of a scan."""

import dataclasses

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.returns import Returns
from fmcw_lidar_ros.perception.scan import Scan
from fmcw_lidar_ros.perception.settings import OutputSettings
from fmcw_lidar_ros.sensor.mount import rotation
from fmcw_lidar_ros.sensor.sweeps import Floats

ON_BODY = "body"
"""The status of an echo from the robot itself. It gives no point, and hides what lies behind."""


def mask_body(scan: Scan, settings: OutputSettings, min_range: float) -> Scan:
    """The scan without the echoes in the body's box. `min_range` is the estimator's, in metres."""
    body, mount = settings.body, settings.mount
    if not body.is_set:
        return scan
    directions = scan.directions.T @ rotation(mount.rpy_deg).T

    def is_inside(distance: Floats | float) -> NDArray[np.bool_]:
        place = mount.position + directions * np.reshape(distance, (-1, 1))
        return np.asarray(((place >= body.min_corner) & (place <= body.max_corner)).all(axis=1))

    # An echo inside `min_range` has no place. It is the body's only if no other is left for it.
    near_is_body = is_inside(0.0) & is_inside(min_range)

    def mask(returns: Returns) -> Returns:
        on_body = returns.valid & is_inside(returns.range)
        on_body |= near_is_body & (returns.status == "too_near")
        return dataclasses.replace(
            returns,
            range=np.where(on_body, np.nan, returns.range),
            too_near=returns.too_near & ~near_is_body,
            status=np.where(on_body, ON_BODY, returns.status),
        )

    return dataclasses.replace(
        scan, returns=mask(scan.returns), further=tuple(map(mask, scan.further))
    )
