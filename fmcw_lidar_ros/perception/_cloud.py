"""A scan as points."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.model._directions import unit_vectors
from fmcw_lidar_ros.perception._ego_velocity import EgoVelocity, fit_ego_velocity
from fmcw_lidar_ros.perception._scan import Scan
from fmcw_lidar_ros.perception._settings import CloudSettings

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
    if settings.organized:
        beam = np.arange(pattern.beams)
    else:
        beam = np.flatnonzero(valid)
        beam = beam[np.argsort(scan.time[beam], kind="stable")]
    position = unit_vectors(scan.azimuth[beam], scan.elevation[beam]) * returns.range[beam, None]
    if settings.deskew:
        position += (ego or fit_ego_velocity(scan)).velocity * scan.time[beam, None]
    measured = {
        **dict(zip("xyz", position.T, strict=True)),
        "intensity": returns.amplitude[beam],
        "velocity": returns.velocity[beam],
        "snr": returns.snr_db[beam],
        "range_std": returns.range_std[beam],
        "velocity_std": returns.velocity_std[beam],
    }
    blank = np.where(valid[beam], 1.0, np.nan)
    cloud = np.zeros(len(beam), POINT)
    for name, values in measured.items():
        cloud[name] = values * blank
    cloud["time"], cloud["ring"] = scan.time[beam], beam % pattern.rings
    if not settings.organized:
        return cloud
    # Copied as opaque records, because a copy by fields leaves the padding unset.
    records = cloud.view(f"V{POINT.itemsize}").reshape(pattern.columns, pattern.rings)
    return np.ascontiguousarray(records.T).view(POINT)
