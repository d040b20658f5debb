"""The simulator's truth in the form of a scan."""

import numpy as np

from fmcw_lidar_ros.estimation.returns import Returns
from fmcw_lidar_ros.perception.scan import Scan
from fmcw_lidar_ros.sensor.frame import Description
from fmcw_lidar_ros.simulation.adc import GAIN
from fmcw_lidar_ros.simulation.simulator import Truth


def true_scan(truth: Truth, description: Description, stamp_ns: int, max_echoes: int = 1) -> Scan:
    """What a perfect sensor would report, however weak: on each beam's axis, then on its rim."""
    pattern = description.scan
    first, *further = (_returns(truth, ray) for ray in range(truth.range.shape[1])[:max_echoes])
    _, azimuth, elevation, time = pattern.firing
    beams = np.ones(pattern.beams, bool), azimuth, elevation, time
    return Scan(description, truth.number, stamp_ns, *beams, first, tuple(further))


def _returns(truth: Truth, ray: int) -> Returns:
    valid, snr_db = np.isfinite(truth.range[:, ray]), truth.snr_db[:, ray]
    exact = np.zeros(len(valid))
    return Returns(
        range=truth.range[:, ray],
        velocity=truth.velocity[:, ray],
        snr_db=snr_db,
        range_std=exact,
        velocity_std=exact,
        amplitude=GAIN * 10 ** (snr_db / 20),
        too_near=np.zeros_like(valid),
        status=np.where(valid, "valid", "empty"),
    )
