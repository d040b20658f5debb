"""Nav2 drives on through NaN and -inf, so a scan that cannot see must say so."""

import dataclasses

import numpy as np
import pytest
from scene_tools import make_scan

from fmcw_lidar_ros.estimation.method import EstimatorSettings
from fmcw_lidar_ros.perception.laser_scan import HIDDEN, NO_ECHOES, UNKNOWN, to_laser_scan
from fmcw_lidar_ros.perception.settings import LaserScanSettings
from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern

CIRCLE = ScanPattern(columns=360, rings=4, azimuth_deg=(-180, 180), elevation_deg=(-3, 0))
BEAMS = np.arange(CIRCLE.beams).reshape(360, 4)


def blindness(scan, **settings):
    return to_laser_scan(scan, LaserScanSettings(**settings), EstimatorSettings()).blindness


def with_status(name, beams):
    scan = make_scan(CIRCLE, np.where(np.isin(BEAMS.ravel(), beams), np.nan, 4.0))
    status = np.where(scan.returns.valid, "valid", name)
    flags = {flag: status == flag for flag in ("skipped", "too_near")}
    return dataclasses.replace(
        scan, returns=dataclasses.replace(scan.returns, status=status, **flags)
    )


@pytest.mark.parametrize("status", ["unusable", "ambiguous", "skipped", "too_near"])
def test_a_sector_that_could_hide_a_person_is_blind(status):
    assert blindness(with_status(status, BEAMS[170:181])) == ""
    assert blindness(with_status(status, BEAMS[170:182])) == UNKNOWN
    assert blindness(with_status(status, BEAMS), max_unknown=1) == ""


def test_a_sector_is_judged_across_the_seam_of_a_circle():
    assert blindness(make_scan(CIRCLE, 4.0, lost=BEAMS[np.arange(-6, 6)])) == UNKNOWN


def test_a_wall_in_one_ring_does_not_make_up_for_lost_rings():
    assert blindness(make_scan(CIRCLE, 4.0, lost=BEAMS[:, :2])) == UNKNOWN
    # These were searched for a strong echo, and the direction has a reading.
    assert blindness(make_scan(CIRCLE, 4.0, skipped=BEAMS[:, :2])) == ""


def test_scattered_losses_stop_nothing(rng):
    lost = rng.choice(CIRCLE.beams, CIRCLE.beams // 50)
    assert blindness(make_scan(CIRCLE, np.nan, lost=lost)) == ""


def test_a_dark_view_is_blind_where_there_is_always_something_to_see():
    assert blindness(make_scan(CIRCLE, np.nan)) == ""
    assert blindness(make_scan(CIRCLE, np.nan), min_valid_share=0.1) == NO_ECHOES
    assert blindness(make_scan(CIRCLE, 4.0), min_valid_share=0.1) == ""


def test_a_band_that_no_beam_enters_is_not_open_space():
    flat = to_laser_scan(make_scan(CIRCLE, 4.0), LaserScanSettings(1, 2), EstimatorSettings())
    assert np.isnan(flat.ranges).all() and flat.blindness == HIDDEN
