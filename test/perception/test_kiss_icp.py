from pathlib import Path

import numpy as np
import pytest
import yaml
from scene_tools import run_scene, simulator_of, write_scene

import fmcw_lidar_ros
from fmcw_lidar_ros.perception.cloud import to_cloud

kiss_icp = pytest.importorskip("kiss_icp.kiss_icp")
kiss_config = pytest.importorskip("kiss_icp.config")


def drift(scene):
    """The largest error of KISS-ICP's position over 100 m, as a share of that."""
    config = kiss_config.KISSConfig()
    config.mapping.voxel_size = config.data.max_range / 100  # As its own loader sets it.
    config.registration.max_num_threads = 1
    odometry, simulator = kiss_icp.KissICP(config), simulator_of(scene)
    # It deskews to the end of each scan.
    states = simulator.vehicle.states(np.arange(1, 2000) / simulator.description.scan.rate)
    heading = np.exp(1j * states[:, 6])
    true = states[:, 0] + 1j * states[:, 1] + simulator.mount[0] * heading
    true = (true - true[0]) / heading[0]
    count = np.searchsorted(np.abs(np.diff(true)).cumsum(), 100) + 2
    assert np.ptp(np.unwrap(states[:count, 6])) > 1.5
    errors = []
    for scan, truth in run_scene(scene, range(count)):
        cloud = to_cloud(scan)
        points = np.column_stack([cloud[axis] for axis in "xyz"]).astype(float)
        odometry.register_frame(points, cloud["time"].astype(float))
        x, y, z = odometry.last_pose[:3, 3]
        errors.append(np.hypot(abs(x + 1j * y - true[truth.number]), z))
    return max(errors) / 100


def test_kiss_icp_follows_a_fast_lap_of_the_warehouse(tmp_path):
    shipped = Path(fmcw_lidar_ros.__file__).parent / "simulation" / "scenes" / "warehouse.yaml"
    scene = yaml.safe_load(shipped.read_text())
    scene["vehicle"] |= {"speed": [4, 8, 8, 8, 8]}
    assert drift(write_scene(tmp_path, **scene)) < 0.01


if __name__ == "__main__":  # At the scene's own speed, which takes four times as long.
    print(f"KISS-ICP strayed by at most {drift('warehouse'):.2%} of the drive")
