"""A scan as points."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.perception.ego_velocity import EgoVelocity, fit_ego_velocity
from fmcw_lidar_ros.perception.scan import Scan
from fmcw_lidar_ros.perception.settings import CloudSettings

POINT = np.dtype(
    [
        *((name, "<f4") for name in ("x", "y", "z", "intensity", "velocity", "time")),
        ("ring", "<u2"),
        *((name, "<f4") for name in ("snr", "range_std", "velocity_std")),
    ],
    align=True,
)


def to_cloud(
    scan: Scan,
    settings: CloudSettings = CloudSettings(),  # noqa: B008
    keep: NDArray[np.bool_] | None = None,
    ego: EgoVelocity | None = None,
) -> NDArray[Any]:
    """The valid points in time order, or (rings, columns) with NaN if organized.

    `keep` picks some of the beams. `ego` saves a fit if the cloud is to be deskewed.
    """
    returns, pattern = scan.returns, scan.description.scan
    valid = returns.valid if keep is None else returns.valid & keep
    position = scan.directions * returns.range
    if settings.deskew:
        position += np.outer((ego or fit_ego_velocity(scan)).velocity, scan.time)
    measured = {
        **dict(zip("xyz", position, strict=True)),
        "intensity": returns.amplitude,
        "velocity": returns.velocity,
        "snr": returns.snr_db,
        "range_std": returns.range_std,
        "velocity_std": returns.velocity_std,
    }
    cloud = np.zeros(pattern.beams, POINT)
    with np.errstate(over="ignore"):  # A beam that is not valid may hold anything.
        for name, values in measured.items():
            cloud[name] = np.where(valid, values, np.nan) if settings.organized else values
    cloud["time"] = scan.time
    cloud["ring"].reshape(pattern.columns, pattern.rings)[...] = np.arange(pattern.rings)
    # Copied as opaque records, because a copy by fields leaves the padding unset.
    records = cloud.view(f"V{POINT.itemsize}")
    if settings.organized:
        return np.ascontiguousarray(records.reshape(pattern.columns, pattern.rings).T).view(POINT)
    beam = np.flatnonzero(valid)
    if (scan.time[1:] < scan.time[:-1]).any():
        return records.take(beam[np.argsort(scan.time[beam], kind="stable")]).view(POINT)
    return cloud if len(beam) == len(cloud) else records.take(beam).view(POINT)
