"""A robot in a simulated scene, with the laser scans that it gets."""

import numpy as np
from scene_tools import simulator_of, sketch_scans, write_scene

from fmcw_lidar_ros.config.config import load_config
from fmcw_lidar_ros.perception.body import mask_body
from fmcw_lidar_ros.perception.ego_velocity import fit_ego_velocity
from fmcw_lidar_ros.perception.laser_scan import LaserScanner


def flatten_all(scans, **keys):
    """For each scan: the laser scan, and the one to clear with."""
    config, ego = load_config(None, keys), None
    scanner = LaserScanner(config.outputs, config.estimator)
    for scan in scans:
        scan = mask_body(scan, config.outputs, config.estimator.min_range)
        ego = fit_ego_velocity(scan, ego)
        yield scanner.add(scan, ego)


def flatten(scan, **keys):
    return next(flatten_all([scan], **keys))[0]


def angles(flat):
    return flat.angle_min + flat.angle_increment * np.arange(len(flat.ranges))


def places(flat):
    """Of the obstacles, as x + iy."""
    found = np.isfinite(flat.ranges)
    return flat.ranges[found] * np.exp(1j * angles(flat)[found])


def mount_of(scene, rpy_deg=(0, 0, 0)):
    return {"parent_frame": "base_link", "position": scene["vehicle"]["mount"], "rpy_deg": rpy_deg}


def scans_of(folder, scene, count=1, rpy_deg=(0, 0, 0)):
    """From a sensor that is truly turned so, whatever its config says."""
    simulator = simulator_of(write_scene(folder, **scene), mount=mount_of(scene, rpy_deg))
    return (scan for scan, _ in sketch_scans(simulator, range(count)))
