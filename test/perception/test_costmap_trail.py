"""A passer-by leaves no trail in a costmap that marks and clears cells as Nav2's does."""

from pathlib import Path

import numpy as np
import pytest
import yaml
from scene_tools import make_scan, simulator_of, write_scene

from fmcw_lidar_ros.config.config import load_config, read_parameters
from fmcw_lidar_ros.perception.cloud import to_cloud
from fmcw_lidar_ros.perception.ego_velocity import fit_ego_velocity
from fmcw_lidar_ros.perception.laser_scan import for_clearing, to_laser_scan
from fmcw_lidar_ros.perception.truth import true_scan
from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern

CONFIGS = Path(__file__).parents[2] / "config"
NAV2 = yaml.safe_load((CONFIGS / "nav2.yaml").read_text())
CELL, HALF_WIDTH = 0.05, 320  # Metres, and cells.


def ends(flat, origin, limit):
    """Where the readings end. Those beyond `limit` end there."""
    angles = flat.angle_min + flat.angle_increment * np.arange(len(flat.ranges))
    return origin + np.minimum(flat.ranges, limit) * np.exp(1j * angles)


def cells(points):
    return np.floor(np.array([points.real, points.imag]) / CELL).astype(int) + HALF_WIDTH


def clear(grid, origin, points):
    """Bresenham's lines, from cell to cell."""
    start = cells(np.array([origin]))
    span = cells(points) - start
    length = np.maximum(np.abs(span).max(axis=0), 1)
    for step in range(length.max() + 1):
        offset = (np.abs(span) * np.minimum(step, length) + length // 2) // length
        grid[tuple(start + np.sign(span) * offset)] = False


def trail(for_rays):
    """The marks on the aisle where a worker walked by, two seconds later."""
    keys = read_parameters(CONFIGS / "navigation.yaml")
    config, simulator = load_config(None, keys), simulator_of(**keys)
    origin, grid = complex(0.21, 0.013), np.zeros((2 * HALF_WIDTH,) * 2, bool)
    for number in range(0, 140, 2):
        scan = true_scan(simulator.look(number), simulator.description, 0, 1)
        flat = to_laser_scan(scan, config.outputs.laser_scan, config.estimator)
        if number % 10 == 0:  # Standing still, more rays would pass through the same cells.
            clear(grid, origin, ends(for_rays(flat), origin, 15.5))
        grid[tuple(cells(ends(flat, origin, 15.5)[flat.ranges < 15]))] = True
    (left, right), (low, high) = cells(np.array([-7 - 2.1j, 7 - 1.1j]))
    return np.count_nonzero(grid[left:right, low:high])


def test_the_clearing_scan_removes_what_the_rays_of_the_scan_leave():
    assert trail(lambda flat: flat) > 10
    assert trail(for_clearing) == 0


def hidden_marks(folder, name, clears_behind):
    """The most marks left where a worker turned, who then walks straight at the sensor."""
    worker = {"shape": "cylinder", "size": [0.34, 0.5, 1.5], "speed": 1.2, "loop": True}
    scene = write_scene(
        folder,
        scan={"columns": 64, "rings": 4, "azimuth_deg": [-22, 22], "elevation_deg": [-3, 3]},
        vehicle={"mount": [0, 0, 0.6]},
        objects=[
            worker | {"path": [[2, 0], [6.8, 0]]},
            {"shape": "box", "size": [0.3, 20, 3], "position": [10, 0, 0]},
        ],
    )
    config, simulator = load_config(), simulator_of(scene)
    rate, least_speed = simulator.description.scan.rate, config.outputs.moving_speed
    every = round(rate / NAV2[name][name]["ros__parameters"]["update_frequency"])
    grids = np.zeros((every, 2 * HALF_WIDTH, 2 * HALF_WIDTH), bool)  # One for each phase.
    for number in range(round(3 * rate), round(6.5 * rate)):  # The turn is at 4 s.
        scan, grid = (
            true_scan(simulator.look(number), simulator.description, 0),
            grids[number % every],
        )
        ego = fit_ego_velocity(scan)
        approach = ego.approach(least_speed) if clears_behind else None
        flat = to_laser_scan(scan, config.outputs.laser_scan, config.estimator, approach=approach)
        clear(grid, 0j, ends(for_clearing(flat), 0j, 15.5))
        if name == "local_costmap":
            marks = ends(flat, 0j, 15.5)
        else:
            still = to_cloud(scan, keep=~ego.moving(least_speed))
            marks = still["x"] + 1j * still["y"]
        grid[tuple(cells(marks[abs(marks) < 8]))] = True
    (behind_worker,), _ = cells(np.array([4.5 + 0j]))
    return np.count_nonzero(grids[:, behind_worker:], axis=(1, 2)).max()


@pytest.mark.parametrize("name", ["local_costmap", "global_costmap"])
def test_a_worker_who_comes_closer_hides_no_marks(tmp_path, name):
    assert hidden_marks(tmp_path, name, clears_behind=False) > 0
    assert hidden_marks(tmp_path, name, clears_behind=True) == 0


@pytest.mark.parametrize(
    ("own_speed", "other_ring", "max_range", "free_to"),
    [
        (-0.5, 9.0, 60.0, 5.15),
        (-20.0, 9.0, 60.0, 5.3),
        (-1.0, 5.1, 60.0, 5.1),  # A low box beside the walker.
        (-1.0, np.nan, 5.2, 5.0),
        (-0.2, 9.0, 60.0, 5.0),
        (1.0, 9.0, 60.0, 5.0),
    ],
)
def test_rays_pass_only_what_comes_closer_by_its_own_motion(
    own_speed, other_ring, max_range, free_to
):
    pattern = ScanPattern(columns=64, rings=2, azimuth_deg=(-60, 60), elevation_deg=(0, 0.1))
    in_column = pattern.azimuth == np.unique(pattern.azimuth)[20]
    walker, other = np.flatnonzero(in_column)
    distance, velocity = np.full(pattern.beams, 5.0), -2 * np.cos(pattern.azimuth)  # It drives.
    distance[other] = other_ring
    velocity[walker] += own_speed
    scan, config = (
        make_scan(pattern, distance, velocity),
        load_config(None, {"max_range": max_range}),
    )
    approach = fit_ego_velocity(scan).approach(config.outputs.moving_speed)
    flat = to_laser_scan(scan, config.outputs.laser_scan, config.estimator, approach=approach)
    assert flat.ranges == pytest.approx(5.0, abs=1e-3)
    rays = for_clearing(flat).ranges.reshape(pattern.columns, -1)
    assert rays[20] == pytest.approx(free_to, abs=1e-3)
    assert np.delete(rays, 20, axis=0) == pytest.approx(5.0, abs=1e-3)


@pytest.mark.parametrize("name", ["local_costmap", "global_costmap"])
def test_the_shipped_costmaps_clear_with_it_beyond_where_they_mark(name):
    layer = NAV2[name][name]["ros__parameters"]["obstacle_layer"]
    marks, clears = (layer[source] for source in layer["observation_sources"].split())
    assert clears["topic"].endswith("/scan_clearing") and clears["clearing"] and marks["marking"]
    assert marks["obstacle_max_range"] < clears["raytrace_max_range"]
    # Else open space would be marked as a wall wherever range_max is short.
    assert not clears["marking"] and not marks.get("inf_is_valid")
