"""The simulator's truth in the form of a scan."""

import numpy as np

from fmcw_lidar_ros.estimation.returns import Returns
from fmcw_lidar_ros.perception.scan import Scan
from fmcw_lidar_ros.sensor.frame import Description
from fmcw_lidar_ros.simulation.adc import GAIN
from fmcw_lidar_ros.simulation.simulator import Truth


def true_scan(truth: Truth, description: Description, stamp_ns: int) -> Scan:
    """What a perfect sensor would report along each beam's axis, however weak the echo."""
    pattern, valid = description.scan, np.isfinite(truth.range[:, 0])
    exact, snr_db = np.zeros(pattern.beams), truth.snr_db[:, 0]
    returns = Returns(
        range=truth.range[:, 0],
        velocity=truth.velocity[:, 0],
        valid=valid,
        snr_db=snr_db,
        range_std=exact,
        velocity_std=exact,
        amplitude=GAIN * 10 ** (snr_db / 20),
        skipped=np.zeros_like(valid),
        too_near=np.zeros_like(valid),
    )
    _, azimuth, elevation, time = pattern.firing
    return Scan(
        description,
        truth.number,
        stamp_ns,
        received=np.ones_like(valid),
        azimuth=azimuth,
        elevation=elevation,
        time=time,
        returns=returns,
    )
