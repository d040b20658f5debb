import dataclasses

import driving
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scene_tools import make_scan, run_scene, write_scene

from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern


def flatten(scan, **keys):
    """With a band that the user has set, of a sensor that may face the sky."""
    band = {"min_height": -0.25, "max_height": 1.0, "min_valid_share": 0.0}
    return driving.flatten(scan, laser_scan=band, **keys)


def readings_that_slam_toolbox_expects(flat):
    low, high, step = np.float32([flat.angle_min, flat.angle_max, flat.angle_increment])
    span = abs(high - low)
    is_circle = abs(float(span) - 2 * np.pi) < step - np.finfo("f4").eps * 2 * np.pi
    if span > 6.10865 and round(span / step) + 1 == len(flat.ranges):
        is_circle = False
    return round((float(high) - float(low)) / float(step)) + (not is_circle)


def test_rep_117_values():
    pattern = ScanPattern(columns=7, rings=2, elevation_deg=(-10, 0))
    nothing = np.nan
    columns = [[1, 7], [9, 7], [9, nothing], [9, 7], [9, 7], [9, 7], [nothing, nothing]]
    scan = make_scan(pattern, np.ravel(columns), lost=[7, 10], skipped=[9])
    expected = [np.cos(np.radians(10)), 7, np.inf, np.nan, np.nan, 7, np.inf]
    assert np.allclose(flatten(scan).ranges, expected, equal_nan=True)
    assert flatten(scan, min_range=0.99).ranges[0] == -np.inf


@pytest.mark.parametrize(("slope", "edge"), [(0.1, 10.0), (-0.1, 2.5)])
def test_a_point_above_or_below_the_band_is_no_obstacle(slope, edge):
    # The level ring keeps range_max far beyond where the other leaves the band.
    pattern = ScanPattern(columns=2, rings=2, elevation_deg=(0, np.degrees(np.arctan(slope))))
    distance = np.array([np.nan, 0.99 * edge, np.nan, 1.01 * edge]) * np.hypot(1, slope)
    assert flatten(make_scan(pattern, distance)).ranges == pytest.approx([0.99 * edge, np.inf])


def test_a_point_behind_an_echo_inside_min_range_is_not_the_nearest_obstacle():
    scan = make_scan(ScanPattern(columns=2, rings=1, elevation_deg=(0, 0)), 7.0)
    returns = dataclasses.replace(scan.returns, too_near=np.array([True, False]))
    flat = flatten(dataclasses.replace(scan, returns=returns))
    assert (flat.ranges.tolist(), flat.intensities.tolist()) == ([-np.inf, 7], [0, 99])


@given(
    columns=st.integers(36, 4000),
    first=st.integers(-180, 0),
    span=st.integers(1, 360),
    clockwise=st.booleans(),
)
@example(columns=3600, first=-180, span=360, clockwise=False)
@example(columns=1024, first=0, span=360, clockwise=True)
@example(columns=360, first=0, span=359, clockwise=False)
@example(columns=3, first=0, span=360, clockwise=False)
@example(columns=1, first=-30, span=60, clockwise=False)
@example(columns=100, first=-178, span=355, clockwise=False)
def test_each_column_is_a_reading_at_its_angle(columns, first, span, clockwise):
    limits = (first, first + span)[:: -1 if clockwise else 1]
    pattern = ScanPattern(columns=columns, rings=1, azimuth_deg=limits, elevation_deg=(0, 0))
    flat = flatten(make_scan(pattern, 10 + pattern.azimuth))
    assert len(flat.ranges) == columns == readings_that_slam_toolbox_expects(flat)
    angles = flat.angle_min + flat.angle_increment * np.arange(columns)
    assert flat.angle_increment > 0
    assert np.allclose(flat.ranges, 10 + angles, atol=1e-5)


@pytest.mark.parametrize(("middle", "swing"), [(0, 30), (180, 30), (0, 180)])
def test_a_table_of_directions_leaves_no_reading_without_a_beam(middle, swing, rng):
    azimuth = (middle + swing * rng.uniform(-1, 1, 2000) + 180) % 360 - 180
    pattern = ScanPattern(directions=np.column_stack([azimuth, np.zeros(2000)]))
    flat = flatten(make_scan(pattern, 10 + np.sin(pattern.azimuth)))
    angles = flat.angle_min + flat.angle_increment * np.arange(len(flat.ranges))
    assert 150 < len(flat.ranges) == readings_that_slam_toolbox_expects(flat)
    assert np.allclose(flat.ranges, 10 + np.sin(angles), atol=flat.angle_increment)
    assert flat.angle_max - flat.angle_min == pytest.approx(np.radians(2 * swing), rel=0.01)
    assert flat.time_increment == 0


def test_nav2_can_clear_up_to_range_max():
    scan = make_scan(ScanPattern(), np.nan)
    assert flatten(scan, max_range=150).range_max == 150
    range_max = np.float32(flatten(scan).range_max)
    assert range_max - np.float32(1e-4) < range_max


def test_a_box_that_leaves_is_cleared_in_the_next_scan(tmp_path):
    box = {"shape": "box", "size": 3, "position": [12, 0, 0], "velocity": [0, 0, 30]}
    scene = write_scene(tmp_path, scan={"columns": 40, "rings": 16}, objects=[box])
    scans = [scan for scan, _ in run_scene(scene, [0, 1])]
    before, after = (flatten(scan).ranges for scan in scans)
    assert before[16:24] == pytest.approx(10.5, abs=0.2)
    # An echo from the ground that cannot be placed might be from anything.
    undecided = (scans[1].returns.status == "ambiguous").reshape(40, 16).any(axis=1)
    assert undecided.sum() <= 2
    np.testing.assert_array_equal(after, np.where(undecided, np.nan, np.inf))


def test_a_box_inside_min_range_does_not_read_as_open_space(tmp_path):
    box = {"shape": "box", "size": [1, 0.5, 4], "position": [2, 0, 0]}
    scene = write_scene(tmp_path, objects=[box], ground_reflectivity=0)
    pattern = {"scan.columns": 3, "scan.rings": 1, "scan.elevation_deg": [0, 0]}
    [(scan, _)] = run_scene(scene, [0], min_range=3, **pattern)
    assert flatten(scan, min_range=3).ranges.tolist() == [np.inf, -np.inf, np.inf]
