"""A tilted mount, the robot's own body, and Autoware's points."""

import dataclasses

import driving
import numpy as np
import pytest
from scene_tools import join_echoes, make_scan, simulator_of, write_scene

from fmcw_lidar_ros import InputError
from fmcw_lidar_ros.config.config import load_config
from fmcw_lidar_ros.formats.point_cloud import cloud_fields
from fmcw_lidar_ros.perception.autoware import to_autoware_cloud
from fmcw_lidar_ros.perception.body import mask_body
from fmcw_lidar_ros.perception.cloud import to_cloud
from fmcw_lidar_ros.perception.laser_scan import HIDDEN
from fmcw_lidar_ros.perception.truth import true_scan
from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern

CIRCLE = {"columns": 180, "rings": 16, "azimuth_deg": [-180, 180], "elevation_deg": [-20, 20]}
MOUNT = {"parent_frame": "base_link", "position": [0.3, 0, 0.6]}
BODY = {"min_corner": [-0.5, -0.3, 0], "max_corner": [0.4, 0.3, 1.5]}


def flatten(scan, **keys):
    flat = driving.flatten(scan, **keys)
    return flat, np.degrees(driving.angles(flat))


def look(folder, objects, scan=CIRCLE, **keys):
    simulator = simulator_of(write_scene(folder, scan=scan, objects=objects), **keys)
    return true_scan(simulator.look(0), simulator.description, 0, 1)


@pytest.mark.parametrize("rpy", [(0, 15, 0), (10, -8, 40), (180, 0, 0), (180, 15, -90)])
@pytest.mark.parametrize("pattern", [CIRCLE, {**CIRCLE, "azimuth_deg": [-40, 40]}])
def test_a_tilted_sensor_sees_the_post_and_not_the_floor(tmp_path, rpy, pattern):
    place = 0.3 + 3 * np.exp(1j * np.radians(rpy[2] + 20))
    post = {
        "shape": "cylinder",
        "size": [0.4, 0.4, 2],
        "position": [float(place.real), float(place.imag), 0],
    }
    mount = {**MOUNT, "rpy_deg": rpy}
    flat, angles = flatten(look(tmp_path, [post], pattern, mount=mount), mount=mount)
    assert not np.isfinite(flat.ranges[abs(angles - 20) > 6]).any()
    assert flat.ranges[abs(angles - 20) < 2] == pytest.approx(2.82, abs=0.06)
    assert len(angles) > 100 and flat.blindness == ""


def test_open_space_ends_where_the_last_beam_leaves_the_band(tmp_path):
    keys = {"mount": {**MOUNT, "rpy_deg": [0, 15, 0]}, "laser_scan.min_height": -0.45}
    pattern = {"columns": 5, "rings": 3, "azimuth_deg": [-1, 1], "elevation_deg": [-10, 5]}
    flat, _ = flatten(look(tmp_path, [], pattern, **keys), **keys)
    assert flat.range_max == pytest.approx(0.45 / np.tan(np.radians(10)), rel=1e-3)


def test_the_body_gives_no_points_and_hides_what_is_behind_it(tmp_path):
    mast = {"shape": "box", "size": [0.2, 0.4, 1.4], "position": [-0.3, 0, 0]}
    bystander = {"shape": "box", "size": [0.2, 0.2, 1.4], "position": [0.3, 0.45, 0]}
    mount = {**MOUNT, "rpy_deg": [0, 0, 90]}
    scan = look(tmp_path, [mast, bystander], mount=mount)
    bare, angles = flatten(scan, mount=mount)
    behind, left = abs(angles - 90) < 20, abs(angles) < 10
    assert (bare.ranges[behind] < 0.6).all()
    flat, _ = flatten(scan, mount=mount, body=BODY)
    assert np.isnan(flat.ranges[behind]).all() and flat.blindness == ""
    assert flat.ranges[left] == pytest.approx(0.35, abs=0.01)
    cloud = to_cloud(mask_body(scan, load_config(None, {"mount": mount, "body": BODY}).outputs, 0))
    assert cloud["x"][np.hypot(cloud["x"], cloud["y"]) < 1].min() > 0.3


def test_a_cover_on_the_window_does_not_pass_for_the_body():
    assert flatten(make_scan(ScanPattern(), 0.02), mount=MOUNT, body=BODY)[0].blindness == HIDDEN


def test_an_echo_inside_min_range_is_the_body_only_where_nothing_else_fits():
    scan = make_scan(ScanPattern(10, 2, 1, (0, 180), (0, 0)), np.nan)
    near = {"too_near": np.ones(2, bool), "status": np.full(2, "too_near")}
    scan = dataclasses.replace(scan, returns=dataclasses.replace(scan.returns, **near))
    flat, _ = flatten(scan, mount=MOUNT, body=BODY, min_range=0.5)
    np.testing.assert_array_equal(flat.ranges, [-np.inf, np.nan])


def test_a_body_without_volume_is_refused():
    with pytest.raises(InputError, match=r"body\.min_corner .* is not below body\.max_corner"):
        load_config(None, {"body.max_corner": [1, 1, 0]})


def test_the_estimators_own_section_may_give_the_mount(tmp_path):
    (tmp_path / "c.yaml").write_text("estimator: {ros__parameters: {mount.rpy_deg: [0, 15, 0]}}")
    assert load_config(tmp_path / "c.yaml").outputs.mount.rpy_deg == (0, 15, 0)


def test_autowares_points():
    pattern = ScanPattern(columns=2, rings=2, azimuth_deg=(-90, 0), elevation_deg=(0, 30))
    first = make_scan(pattern, np.array([9, 5, np.nan, 8]))
    cloud = to_autoware_cloud(first)
    names = "x y z intensity return_type channel azimuth elevation distance time_stamp"
    offsets, types = [0, 4, 8, 12, 13, 14, 16, 20, 24, 28], [7, 7, 7, 2, 2, 4, 7, 7, 7, 6]
    fields = [tuple(field.values()) for field in cloud_fields(cloud.dtype)]
    assert fields == list(zip(names.split(), offsets, types, [1] * 10, strict=True))
    assert cloud.itemsize == 32
    assert cloud[0].tolist() == pytest.approx((0, -9, 0, 120, 1, 0, 1.5 * np.pi, 0, 9, 0), abs=1e-5)
    expected = (48**0.5, 0, 4, 120, 1, 1, 0, np.pi / 6, 8, 75e6)
    assert cloud[2].tolist() == pytest.approx(expected, rel=1e-6)
    both = to_autoware_cloud(join_echoes(first, make_scan(pattern, np.array([3, np.nan, 2, 20]))))
    assert both[["distance", "return_type"]].tolist() == [
        (9, 4),
        (3, 5),
        (5, 7),
        (2, 7),
        (8, 3),
        (20, 6),
    ]
