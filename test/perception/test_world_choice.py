"""The twist is right within its covariance, whatever else moves in the view."""

import numpy as np
import pytest
from scene_tools import run_scene, simulator_of, sketch_scans, stored_scene, write_scene

from fmcw_lidar_ros.perception.ego_velocity import fit_ego_velocity


def follow(scans):
    """(scans, 3): the errors of the velocity, and its deviations."""
    ego, rows = None, []
    for scan, truth in scans:
        ego = fit_ego_velocity(scan, ego)
        rows.append([ego.velocity - truth.ego_velocity, np.sqrt(np.diag(ego.covariance))])
    errors, deviations = np.array(rows).transpose(1, 0, 2)
    assert (np.abs(errors) < 5 * deviations).all()
    return errors, deviations


def sketched(folder, scene, count, bias=0.0):
    return sketch_scans(simulator_of(write_scene(folder, **scene)), range(count), bias)


@pytest.mark.parametrize("speed", [0.8, 3.0, 12.0])
def test_a_bus_that_crosses_and_fills_the_view_does_not_move_a_standing_robot(tmp_path, speed):
    scene = stored_scene("bus_crosses")
    scene["objects"][0]["velocity"][1] = speed
    errors, deviations = follow(sketched(tmp_path, scene, round(180 / speed) + 3))
    assert deviations[len(errors) // 2, 1] > 0.2 and deviations[-1].max() < 0.03
    assert abs(errors[:, 1].sum() * 0.1) < 0.35  # Metres of false travel.


def test_a_truck_that_pulls_away_is_not_the_world(tmp_path):
    scene = write_scene(tmp_path, **stored_scene("truck_leaves"))
    errors, deviations = follow(run_scene(scene, range(8)))
    assert np.abs(errors).max() < 0.02 and deviations[-1].max() < 0.03


def test_two_groups_that_could_both_be_the_world_widen_the_covariance(tmp_path):
    wall = {"shape": "box", "size": [0.2, 2, 4], "position": [3, 1, 0]}
    lorry = wall | {"position": [3, -1, 0], "velocity": [1, 0, 0]}
    _, deviations = follow(sketched(tmp_path, {"objects": [wall, lorry]}, 3))
    assert (deviations[:, 0] > 0.3).all()


@pytest.mark.parametrize(
    ("scene", "error"), [("warehouse", 0.002), ("street", 0.01), ("highway", 0.07)]
)
def test_a_doppler_bias_is_learned_or_allowed_for(scene, error):
    errors, _ = follow(run_scene(scene, range(15), receiver={"doppler_bias": 0.05}))
    assert abs(errors[-1, 0]) < error


def test_the_simulator_adds_the_bias_to_each_echo_and_not_to_the_truth():
    [(scan, truth)] = run_scene("warehouse", [0], receiver={"doppler_bias": 0.05})
    assert np.nanmedian(scan.returns.velocity - truth.velocity[:, 0]) == pytest.approx(
        0.05, abs=1e-3
    )


def random_traffic(seed):
    """A bus that crosses or a lorry that leaves, and three walkers, before a far wall."""
    rng = np.random.default_rng(seed)
    uniform = lambda low, high: float(rng.uniform(low, high))  # noqa: E731
    half, own, other, ahead = (
        [30, 60, 180][seed % 3],
        uniform(0, 6) * (seed % 2),
        uniform(0.4, 8),
        uniform(3, 8),
    )
    bus = {"size": [2.5, uniform(6, 18), 3.5], "position": [ahead + 1.25, -9 - 0.6 * ahead, 0]}
    lorry = {"size": [10, 2.5, 3.5], "position": [ahead + 5, uniform(-1, 1), 0]}
    objects = [
        {"size": [1, 200, uniform(3, 20)], "position": [uniform(60, 90), 0, 0]},
        bus | {"velocity": [own, other, 0]}
        if rng.random() < 0.6
        else lorry | {"velocity": [own + other, 0, 0]},
    ]
    for _ in range(3):
        place, velocity = [uniform(2, 20), uniform(-8, 8), 0], [uniform(-1, 1), uniform(-1, 1), 0]
        objects.append({"size": [0.4, 0.5, 1.8], "position": place, "velocity": velocity})
    return {
        "scan": {"rings": 16, "azimuth_deg": [-half, half], "elevation_deg": [uniform(-15, -8), 5]},
        "vehicle": {"velocity": [own, 0, 0], "mount": [0, 0, uniform(0.3, 2)]},
        "objects": [each | {"shape": "box"} for each in objects],
    }, uniform(-0.05, 0.05)


@pytest.mark.parametrize("seed", range(6))
def test_random_traffic(tmp_path, seed):
    scene, bias = random_traffic(seed)
    _, deviations = follow(sketched(tmp_path, scene, 60, bias))
    assert deviations[:, :2].max(axis=1).min() < 0.02
