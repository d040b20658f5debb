"""A surface past the sensor's reach gives no points near by, and a near one keeps its own."""

import numpy as np
import pytest
from driving import flatten
from scene_tools import run_scene, stored_scene, write_scene

from fmcw_lidar_ros import Sensor

REACH = Sensor().max_range


def scans_with(folder, *others, keys=(), **building):
    scene = stored_scene("building_past_reach")
    scene["objects"] = [scene["objects"][0] | building, *others]
    return run_scene(write_scene(folder, **scene), range(2), **dict(keys))


@pytest.mark.parametrize(
    ("middle", "reflectivity"), [(620, 0.5), (620, 0.1), (615, 5), (660, 0.5), (1250, 3)]
)
def test_a_building_past_the_reach_leaves_no_phantom(tmp_path, middle, reflectivity):
    for scan, truth in scans_with(tmp_path, position=[middle, 0, 0], reflectivity=reflectivity):
        is_far = truth.range[:, 0] > REACH
        assert is_far.sum() > 25 and not (scan.returns.range[is_far] < REACH / 2).any()
        flat = flatten(scan)
        assert flat.blindness == "" and not np.isfinite(flat.ranges).any()


@pytest.mark.parametrize(
    ("reflectivity", "keys"),
    [
        (0.05, {}),
        (1e-4, {}),  # As faint as the building.
        (0.05, {"link.transmit_power": 5e-4, "receiver.speckle_changes": 1}),
    ],
)
def test_a_dark_board_at_the_phantoms_range_keeps_its_points(tmp_path, reflectivity, keys):
    side = 0.9 if reflectivity > 0.01 else 2.0
    board = {"shape": "box", "size": [0.1, 0.6, 3], "position": [10.5, side, 0]}
    for scan, truth in scans_with(tmp_path, board | {"reflectivity": reflectivity}, keys=keys):
        on_board = (truth.range[:, 0] < 10.9) & (scan.elevation > -0.1)
        assert on_board.sum() > 100 and not (scan.returns.status[on_board] == "too_far").any()


@pytest.mark.parametrize("flaw", [{"speckle_changes": 2}, {"flicker_corner": 1e6}])
def test_a_flaw_that_scatters_every_echo_costs_no_point(flaw):
    [(scan, truth)] = run_scene("highway", [0], receiver=flaw)
    assert not (scan.returns.status[truth.range[:, 0] < REACH] == "too_far").any()


def test_the_highways_viaduct_gives_no_phantom():
    [(scan, truth)] = run_scene("highway", [0])
    is_far = truth.range[:, 0] > REACH
    assert is_far.sum() > 50 and not scan.returns.valid[is_far].any()


@pytest.mark.parametrize("front", [599.7, 599.2, 598.6, 598.0, 596.5])
def test_a_building_that_comes_within_the_reach_leaves_no_phantom_at_the_window(tmp_path, front):
    for scan, truth in scans_with(tmp_path, position=[front + 11, 0, 0]):
        is_far = (truth.range[:, 0] > 590) & (scan.elevation >= 0)
        assert not (scan.returns.range[is_far] < 100).any() and not scan.returns.too_near.any()
