"""A laser scan from a device that says where and when each beam pointed."""

import dataclasses

import driving
import numpy as np
import pytest
from scene_tools import make_scan

from fmcw_lidar_ros.perception.laser_scan import UNKNOWN
from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern

PATTERN = ScanPattern(columns=61, rings=20, elevation_deg=(-1, 1))


def flatten(scan):
    return driving.flatten(scan, laser_scan={"min_height": -0.25, "min_valid_share": 0})


def measured(azimuth, distance, pattern=PATTERN, **faults):
    scan = make_scan(pattern, distance, **faults)
    azimuth = np.where(scan.received, azimuth, pattern.azimuth).astype("f4")
    return flatten(dataclasses.replace(scan, azimuth=azimuth))


def angles(flat):
    return flat.angle_min + flat.angle_increment * np.arange(len(flat.ranges))


@pytest.mark.parametrize("limits", [(-30, 30), (0, 360), (150, 210)])
def test_a_pattern_that_never_repeats_fills_the_same_readings(limits, rng):
    pattern = dataclasses.replace(PATTERN, azimuth_deg=limits)
    planned = flatten(make_scan(pattern, 5.0))
    for _ in range(3):  # It overshoots the pattern's span, and counts from -180 to 180 degrees.
        azimuth = np.radians((rng.uniform(limits[0] - 5, limits[1] + 5, 1220) + 180) % 360 - 180)
        flat = measured(azimuth, 10 + 2 * np.sin(azimuth), pattern)
        assert flat[:3] == planned[:3] and len(flat.ranges) == 61
        assert flat.ranges == pytest.approx(
            10 + 2 * np.sin(angles(flat)), abs=1.1 * flat.angle_increment
        )
        assert (flat.time_increment, flat.blindness) == (0, "")


def test_a_scanner_that_stalls_leaves_no_open_space():
    flat = measured(np.minimum(PATTERN.azimuth, 0), np.nan)
    np.testing.assert_array_equal(flat.ranges, [np.inf] * 31 + [np.nan] * 30)
    assert flat.blindness == UNKNOWN


def test_jitter_leaves_holes_but_no_blindness(rng):
    pattern = ScanPattern(columns=720, rings=1, azimuth_deg=(0, 360), elevation_deg=(0, 0))
    flat = measured(pattern.azimuth + np.radians(rng.normal(0.25, 0.02, 720)), 5.0, pattern)
    assert np.isnan(flat.ranges).mean() > 0.15 and flat.blindness == ""


def test_a_lost_beam_of_a_return_sweep_is_unknown_where_it_pointed():
    flat = measured(PATTERN.azimuth[::-1], np.nan, lost=[105])
    assert np.flatnonzero(np.isnan(flat.ranges)).tolist() == [5, 55]


def test_readings_are_timed_only_where_the_times_are_even():
    flyback = make_scan(dataclasses.replace(PATTERN, duty_cycle=0.25), 5.0)
    assert flatten(flyback).time_increment == pytest.approx(0.025 / 61)
    assert flatten(flyback).scan_time == 0.1
    faster = dataclasses.replace(flyback, time=flyback.time / 2)
    assert flatten(faster).time_increment == pytest.approx(0.0125 / 61, rel=0.01)
    assert flatten(dataclasses.replace(flyback, time=flyback.time**2)).time_increment == 0
