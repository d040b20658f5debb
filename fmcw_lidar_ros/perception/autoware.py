"""A scan as Autoware's PointXYZIRCAEDT. Its filters refuse any other field, order or type."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.perception.cloud import in_time_order
from fmcw_lidar_ros.perception.scan import Scan

AUTOWARE_POINT = np.dtype(
    [
        *((name, "<f4") for name in "xyz"),
        ("intensity", "u1"),
        ("return_type", "u1"),
        ("channel", "<u2"),
        *((name, "<f4") for name in ("azimuth", "elevation", "distance")),
        ("time_stamp", "<u4"),
    ]
)
# An amplitude has the receiver's own scale. SNR has none, and a byte holds all that occur.
_LOWEST_DB, _STEPS_PER_DB = -40.0, 2.0
_SINGLE, _STRONGEST_FIRST, _WEAK_FIRST, _ONLY = 1, 3, 5, 7  # A "last" is its "first" plus 1.


def to_autoware_cloud(scan: Scan) -> NDArray[Any]:
    """Dense and in time order. It is never deskewed, as Autoware does that itself."""
    returns, pattern = scan.echoes, scan.description.scan
    rows = in_time_order(scan, np.flatnonzero(returns.valid))
    beam, distance = rows % pattern.beams, returns.range[rows]
    cloud = np.zeros(len(rows), AUTOWARE_POINT)
    cloud["x"], cloud["y"], cloud["z"] = scan.directions[:, beam] * distance
    steps = np.nan_to_num((returns.snr_db[rows] - _LOWEST_DB) * _STEPS_PER_DB)
    cloud["intensity"] = np.clip(np.rint(steps), 0, 255)
    cloud["return_type"] = _return_types(scan)[rows] if scan.further else _SINGLE
    cloud["channel"] = scan.rings.of_beam[beam]
    cloud["azimuth"] = scan.azimuth[beam] % (2 * np.pi)
    cloud["elevation"], cloud["distance"] = scan.elevation[beam], distance
    cloud["time_stamp"] = np.clip(np.rint(scan.time[beam].astype(float) * 1e9), 0, 2**32 - 1)
    return cloud


def _return_types(scan: Scan) -> NDArray[Any]:
    valid = scan.echoes.valid.reshape(scan.max_echoes, -1)
    distance = np.where(valid, scan.echoes.range.reshape(valid.shape), np.inf)
    types = np.where(valid.cumsum(axis=0) == 1, _STRONGEST_FIRST, _WEAK_FIRST)
    types += distance > distance.min(axis=0)
    return np.where(valid.sum(axis=0) == 1, _ONLY, types).ravel()
