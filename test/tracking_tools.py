"""Drives for the tracker, from true echoes with added noise, and other makers' layouts."""

import functools
from pathlib import Path

import numpy as np

from fmcw_lidar_ros.config.config import load_config
from fmcw_lidar_ros.config.simulation import build_simulator
from fmcw_lidar_ros.studies.tracking.drives import drive

EPOCH_NS = 1_700_000_000 * 10**9


@functools.cache
def steps_of(scene, scans, **keys):
    """The simulator, and its steps. The scene is a shipped one, one in `scenes`, or a path."""
    stored = Path(__file__).with_name("scenes") / f"{scene}.yaml"
    config = load_config(None, {"scene": str(stored) if stored.exists() else scene, **keys})
    simulator = build_simulator(config)
    return simulator, list(drive(simulator, config, scans, from_iq=False))


def recast(cloud, doppler, time=None, values=None, kind="f4", speed=None):
    """With only x, y, z and the Doppler and time fields of these names."""
    fields = [(name, "f4") for name in ("x", "y", "z", doppler)] + [(time, kind)] * bool(time)
    other = np.zeros(len(cloud), fields)
    for axis in "xyz":
        other[axis] = cloud[axis]
    other[doppler] = cloud["velocity"] if speed is None else speed
    if time:
        other[time] = cloud["time"] if values is None else values
    return other


def places(cloud):
    return np.column_stack([cloud[axis] for axis in "xyz"]).astype(float)
