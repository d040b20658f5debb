"""A passer-by leaves no trail in a costmap that marks and clears cells as Nav2's does."""

from pathlib import Path

import numpy as np
import pytest
import yaml
from scene_tools import simulator_of

from fmcw_lidar_ros.config.config import load_config, read_parameters
from fmcw_lidar_ros.perception.laser_scan import for_clearing, to_laser_scan
from fmcw_lidar_ros.perception.truth import true_scan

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


@pytest.mark.parametrize("name", ["local_costmap", "global_costmap"])
def test_the_shipped_costmaps_clear_with_it_beyond_where_they_mark(name):
    layer = NAV2[name][name]["ros__parameters"]["obstacle_layer"]
    marks, clears = (layer[source] for source in layer["observation_sources"].split())
    assert clears["topic"].endswith("/scan_clearing") and clears["clearing"] and marks["marking"]
    assert marks["obstacle_max_range"] < clears["raytrace_max_range"]
    # Else open space would be marked as a wall wherever range_max is short.
    assert not clears["marking"] and not marks.get("inf_is_valid")
