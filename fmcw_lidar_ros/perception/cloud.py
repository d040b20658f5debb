"""A scan as points."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.perception.ego_velocity import EgoVelocity, fit_ego_velocity
from fmcw_lidar_ros.perception.scan import Scan
from fmcw_lidar_ros.perception.settings import CloudSettings

_BEFORE_PADDING = [
    *((name, "<f4") for name in ("x", "y", "z", "intensity", "velocity", "time")),
    ("ring", "<u2"),
]
_AFTER_PADDING = [(name, "<f4") for name in ("snr", "range_std", "velocity_std")]
POINT = np.dtype([*_BEFORE_PADDING, *_AFTER_PADDING], align=True)
POINT_WITH_ECHO = np.dtype([*_BEFORE_PADDING, ("echo", "u1"), *_AFTER_PADDING], align=True)


def point_type(max_echoes: int) -> np.dtype[Any]:
    """The layout of a point, which names its echo only if a beam may give several."""
    return POINT if max_echoes == 1 else POINT_WITH_ECHO


def to_cloud(
    scan: Scan,
    settings: CloudSettings = CloudSettings(),  # noqa: B008
    keep: NDArray[np.bool_] | None = None,
    ego: EgoVelocity | None = None,
) -> NDArray[Any]:
    """The valid points in time order, or (echoes x rings, columns) with NaN if organized.

    `keep` picks some of `scan.echoes`. `ego` saves a fit if the cloud is to be deskewed.
    """
    returns, pattern, time = scan.echoes, scan.description.scan, scan.by_echo(scan.time)
    valid = returns.valid if keep is None else returns.valid & keep
    position = scan.by_echo(scan.directions) * returns.range
    if settings.deskew:
        position += np.outer((ego or fit_ego_velocity(scan)).velocity, time)
    measured = {
        **dict(zip("xyz", position, strict=True)),
        "intensity": returns.amplitude,
        "velocity": returns.velocity,
        "snr": returns.snr_db,
        "range_std": returns.range_std,
        "velocity_std": returns.velocity_std,
    }
    point = point_type(scan.max_echoes)
    cloud = np.zeros(len(valid), point)
    with np.errstate(over="ignore"):  # A beam that is not valid may hold anything.
        for name, values in measured.items():
            cloud[name] = np.where(valid, values, np.nan) if settings.organized else values
    cloud["time"] = time
    cloud["ring"] = scan.by_echo(scan.rings.of_beam)
    if scan.further:
        cloud["echo"] = np.arange(scan.max_echoes).repeat(pattern.beams)
    # Copied as opaque records, because a copy by fields leaves the padding unset.
    records = cloud.view(f"V{point.itemsize}")
    if settings.organized:
        images = records.reshape(-1, pattern.beams).take(scan.rings.image, axis=1)
        return images.reshape(-1, pattern.columns).view(point)
    rows = np.flatnonzero(valid)
    ordered = in_time_order(scan, rows)
    if ordered is rows and len(rows) == len(cloud):
        return cloud
    return records.take(ordered).view(point)


def in_time_order(scan: Scan, rows: NDArray[np.intp]) -> NDArray[np.intp]:
    """These rising rows of `scan.echoes`, with those of one beam together."""
    if not scan.further and not (scan.time[1:] < scan.time[:-1]).any():
        return rows
    beam = rows % len(scan.time)
    return rows[np.lexsort((beam, scan.time[beam]))]
