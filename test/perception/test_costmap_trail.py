"""A costmap that works as Nav2's does keeps what stands still, and no trail of a passer-by."""

from pathlib import Path

import numpy as np
import pytest
import yaml
from driving import angles, flatten_all, mount_of, places, scans_of
from scene_tools import simulator_of, sketch_scans, stored_scene

from fmcw_lidar_ros.config.config import read_parameters

CONFIGS = Path(__file__).parents[2] / "config"
NAV2 = yaml.safe_load((CONFIGS / "nav2.yaml").read_text())
CELL, HALF_WIDTH = 0.05, 320  # Metres, and cells.


def ends(flat, origin, limit):
    """Where the readings end. Those beyond `limit` end there."""
    return origin + np.minimum(flat.ranges, limit) * np.exp(1j * angles(flat))


def cells(points):
    return np.floor(np.array([points.real, points.imag]) / CELL).astype(int) + HALF_WIDTH


def clear(grid, origin, points):
    """Bresenham's lines, from cell to cell."""
    points = points[np.isfinite(points)]
    start = cells(np.array([origin]))
    span = cells(points) - start
    length = np.maximum(np.abs(span).max(axis=0), 1)
    for step in range(length.max() + 1):
        offset = (np.abs(span) * np.minimum(step, length) + length // 2) // length
        grid[tuple(start + np.sign(span) * offset)] = False


def test_the_clearing_scan_removes_what_the_rays_of_the_scan_leave():
    keys = read_parameters(CONFIGS / "navigation.yaml")
    scans = (scan for scan, _ in sketch_scans(simulator_of(**keys), range(0, 140, 2)))
    origin, grids = complex(0.21, 0.013), np.zeros((2, 2 * HALF_WIDTH, 2 * HALF_WIDTH), bool)
    for number, (flat, clearing) in enumerate(flatten_all(scans, **keys)):
        for grid, rays in zip(grids, (flat, clearing), strict=True):
            if number % 5 == 0:  # Standing still, more rays would pass through the same cells.
                clear(grid, origin, ends(rays, origin, 15.5))
            grid[tuple(cells(ends(flat, origin, 15.5)[flat.ranges < 15]))] = True
    # The aisle where a worker walked by, two seconds later.
    (left, right), (low, high) = cells(np.array([-7 - 2.1j, 7 - 1.1j]))
    by_scan, by_clearing = np.count_nonzero(grids[:, left:right, low:high], axis=(1, 2))
    assert by_scan > 10 and by_clearing == 0


WORKER = {"shape": "cylinder", "size": [0.34, 0.5, 1.5], "speed": 1.2}
AISLE = {
    "scan": {"columns": 64, "rings": 8, "azimuth_deg": [-22, 22], "elevation_deg": [-9, 5]},
    "vehicle": {"mount": [0, 0, 0.6]},
}
WALL = {"shape": "box", "size": [0.3, 20, 3], "position": [10, 0, 0]}


def costmaps(folder, scene, scans, name="local_costmap", use_scan=False):
    """After each scan, the places that the costmap marks, for each phase of its updates."""
    every = round(10 / NAV2[name][name]["ros__parameters"]["update_frequency"])
    grids = np.zeros((every, 2 * HALF_WIDTH, 2 * HALF_WIDTH), bool)
    flats = flatten_all(scans_of(folder, scene, scans), mount=mount_of(scene))
    for number, (flat, clearing) in enumerate(flats):
        grid, marks = grids[number % every], places(flat)
        clear(grid, 0j, ends(flat if use_scan else clearing, 0j, 8.5))
        grid[tuple(cells(marks[abs(marks) < 8]))] = True
        x, y = (np.array(np.nonzero(grid)) - HALF_WIDTH + 0.5) * CELL
        yield x + 1j * y


@pytest.mark.parametrize("name", ["local_costmap", "global_costmap"])
def test_a_worker_who_turns_and_comes_closer_hides_no_marks(tmp_path, name):
    scene = AISLE | {"objects": [WORKER | {"path": [[2, 0], [6.8, 0]], "loop": True}, WALL]}
    for use_scan in (True, False):  # The turn is at 4 s.
        last = np.concatenate(list(costmaps(tmp_path, scene, 65, name, use_scan))[-2:])
        assert (last.real > 4.5).any() == use_scan


def test_a_worker_who_crosses_the_beams_leaves_no_trail(tmp_path):
    scene = AISLE | {"objects": [WORKER | {"path": [[5, -2.5], [5, 9]]}, WALL]}
    marks = list(costmaps(tmp_path, scene, 50))
    assert len(marks[20]) and not len(marks[-1])
    assert all((each.imag > -2.5 + 0.12 * n - 0.6).all() for n, each in enumerate(marks))


@pytest.mark.parametrize("yaw_rate_deg", [1.1, 0.2, -11.3, 43.0])
def test_no_ray_clears_a_post_that_stands_between_two_beams(tmp_path, yaw_rate_deg):
    scene = stored_scene("thin_post")
    scene["vehicle"]["yaw_rate_deg"] = yaw_rate_deg
    missed = 0
    for number, (flat, clearing) in enumerate(flatten_all(scans_of(tmp_path, scene, 35))):
        scans = (number + 0.5) / (1 + yaw_rate_deg / 3600)  # When the beams sweep over it.
        post = 5 * np.exp(-1j * np.radians(yaw_rate_deg) * scans / 10)
        is_seen = (abs(places(flat) - post) < 0.2).any()
        missed += not is_seen
        beside = abs(np.angle(np.exp(1j * angles(clearing)) / post)) < CELL / 5
        if number >= missed:  # It has been seen.
            assert (clearing.ranges[beside] < 5 - CELL).all()
    assert 5 < missed < 30


def test_no_ray_reaches_an_obstacle_just_behind_a_walker(tmp_path):
    scene = stored_scene("obstacle_behind_walker")
    pairs = list(flatten_all(scans_of(tmp_path, scene, 10)))
    for _, clearing in pairs:
        assert (clearing.ranges[abs(angles(clearing)) < 0.15 / 3.2] < 3.225 - 2 * CELL).all()
    flat, clearing = pairs[-1]
    assert clearing.ranges[320] > flat.ranges[64] + 0.2


@pytest.mark.parametrize("name", ["local_costmap", "global_costmap"])
def test_the_shipped_costmaps_clear_with_it_beyond_where_they_mark(name):
    layer = NAV2[name][name]["ros__parameters"]["obstacle_layer"]
    marks, clears = (layer[source] for source in layer["observation_sources"].split())
    assert clears["topic"].endswith("/scan_clearing") and clears["clearing"] and marks["marking"]
    assert marks["obstacle_max_range"] < clears["raytrace_max_range"]
    # Else open space would be marked as a wall wherever range_max is short.
    assert not clears["marking"] and not marks.get("inf_is_valid")
