"""The tracker against the simulator's truth."""

import numpy as np
import pytest
import yaml
from scene_tools import write_scene
from tracking_tools import places, steps_of

from fmcw_lidar_ros import Tracker
from fmcw_lidar_ros.studies.tracking.__main__ import ROUGH
from fmcw_lidar_ros.studies.tracking.drives import random_town
from fmcw_lidar_ros.studies.tracking.scores import score_kiss_icp, score_tracker, true_pose


@pytest.mark.parametrize(
    ("scene", "keys", "share"),
    [
        *((name, {}, 0.0003) for name in ("street", "highway", "tunnel")),
        *((name, {}, 0.002) for name in ("warehouse", "corridor")),
        *((name, ROUGH, 0.002) for name in ("street", "highway")),
    ],
)
def test_the_path_is_right_and_its_covariance_honest(scene, keys, share):
    figures = score_tracker(*steps_of(scene, 80, **keys))
    assert figures["error"] < share * figures["path"] and figures["sigmas"] < 3


@pytest.mark.parametrize("scene", ["street", "highway", "tunnel"])
def test_objects_are_found_once_with_their_whole_velocity(scene):
    figures = score_tracker(*steps_of(scene, 80))
    counts = figures["counts"]
    assert counts["found"] > 0.9 * counts["true"] > 0
    assert counts["duplicates"] <= 0.025 * counts["reported"]
    assert counts["false"] <= 0.01 * counts["reported"]
    assert (np.percentile(figures["misses"], [50, 95]) < [0.1, 1.0]).all()


@pytest.mark.parametrize("seed", [21, 22, 23])
def test_a_random_town_with_a_gyro(tmp_path, seed):
    (tmp_path / "town.yaml").write_text(yaml.safe_dump(random_town(seed)))
    drive = steps_of(str(tmp_path / "town.yaml"), 60, seed=seed, **ROUGH)
    figures = score_tracker(*drive, with_imu=True)
    assert figures["error"] < 0.002 * figures["path"]


def test_a_bus_that_fills_the_view_does_not_move_a_standing_robot():
    assert score_tracker(*steps_of("bus_crosses", 185))["error"] < 0.03


@pytest.mark.parametrize("distance", [10, 20, 30])
def test_a_walker_who_crosses_the_beam_is_an_object_and_not_on_the_map(tmp_path, distance):
    walker = {"shape": "cylinder", "size": [0.45, 0.45, 1.75], "velocity": [0, 1.4, 0]}
    objects = [
        walker | {"position": [distance + 2, -0.7, 0]},
        {"shape": "box", "size": [1, 200, 20], "position": [60, 0, 0]},
    ]
    scene = write_scene(tmp_path, vehicle={"velocity": [2, 0, 0]}, objects=objects)
    simulator, steps = steps_of(scene, 11)
    tracker = Tracker(simulator.mount)
    *_, tracked = (tracker.add(cloud, stamp) for cloud, stamp, _ in steps)
    (found,) = tracked.objects
    assert np.hypot(found["vx"], found["vy"] - 1.4) < 0.2
    on_walker = (
        simulator.look(10).part[
            np.isin(simulator.description.scan.time.astype("f4"), steps[-1].cloud["time"])
        ]
        == 0
    )
    assert on_walker.sum() >= 5 and not tracked.still[on_walker].any()
    assert tracked.still[~on_walker].mean() > 0.99


def test_a_fast_turn_is_deskewed():
    simulator, steps = steps_of("fast_turn", 10)
    tracker = Tracker(simulator.mount)
    *_, tracked = (tracker.add(cloud, stamp) for cloud, stamp, _ in steps)
    pose = true_pose(simulator, tracked.stamp_ns / 1e9)

    def off_the_walls(points):
        x, y, z = ((points + simulator.mount) @ pose[:3, :3].T + pose[:3, 3]).T
        return np.abs(np.maximum(abs(x), abs(y)) - 19.9)[z > 0.1].max()

    assert off_the_walls(places(steps[-1].cloud)) > 0.5
    assert off_the_walls(places(tracker.deskewed(steps[-1].cloud, tracked))) < 0.1
    assert tracked.twist[5] == pytest.approx(np.radians(60), abs=0.01)


def test_on_open_ground_only_a_gyro_knows_the_heading(tmp_path):
    scene = write_scene(tmp_path, vehicle={"velocity": [2, 0, 0], "yaw_rate_deg": 10})
    simulator, steps = steps_of(scene, 30)
    alone, aided = Tracker(simulator.mount), Tracker(simulator.mount)
    for cloud, stamp, _ in steps:
        for tick in range(stamp, stamp + 10**8, 10**7):
            aided.add_imu(simulator.imu(tick / 1e9)[0], tick)
        without, with_gyro = alone.add(cloud, stamp), aided.add(cloud, stamp)
    assert without.pose_covariance[5, 5] > 0.5**2 and without.pose_covariance[2, 2] < 0.1**2
    yaw = np.arctan2(with_gyro.pose[1, 0], with_gyro.pose[0, 0])
    assert yaw == pytest.approx(np.radians(29), abs=0.03) and with_gyro.pose_covariance[5, 5] < 0.02


def test_a_gyro_that_is_upside_down_is_left_out():
    simulator, steps = steps_of("fast_turn", 10)
    tracker = Tracker(simulator.mount)
    for cloud, stamp, _ in steps:
        for tick in range(stamp, stamp + 10**8, 10**7):
            tracker.add_imu(-simulator.imu(tick / 1e9)[0], tick)
        tracked = tracker.add(cloud, stamp)
    assert tracker.ignores_imu and tracked.twist[5] == pytest.approx(np.radians(60), abs=0.01)


def test_a_turned_sensor_gives_the_robots_own_path():
    keys = {"mount.rpy_deg": (5, 8, 20)}
    simulator, steps = steps_of("street", 20, **keys)
    tracker = Tracker(simulator.mount, (5, 8, 20))
    *_, tracked = (tracker.add(cloud, stamp) for cloud, stamp, _ in steps)
    assert tracked.pose[:3, 3] == pytest.approx([15.2, 0, 0], abs=0.03)
    assert tracked.twist == pytest.approx([8, 0, 0, 0, 0, 0], abs=0.03)


def test_kiss_icp_takes_our_clouds_but_stands_still_in_the_tunnel():
    pytest.importorskip("kiss_icp")
    simulator, steps = steps_of("tunnel", 80)
    figures = score_kiss_icp(simulator, steps[:20])
    assert figures["error"] == pytest.approx(figures["path"], rel=0.1)
