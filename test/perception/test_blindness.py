"""Nav2 drives on through NaN and -inf, so a scan that cannot see must say so."""

import dataclasses

import numpy as np
import pytest
from driving import flatten, flatten_all, mount_of, scans_of
from scene_tools import make_scan, run_scene, stored_scene, write_scene

from fmcw_lidar_ros.perception.laser_scan import DARK, HIDDEN, UNKNOWN
from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern

CIRCLE = ScanPattern(columns=360, rings=4, azimuth_deg=(-180, 180), elevation_deg=(-3, 0))
BEAMS = np.arange(CIRCLE.beams).reshape(360, 4)


def blindness(scan, **settings):
    return flatten(scan, laser_scan=settings).blindness


def with_status(name, beams):
    scan = make_scan(CIRCLE, np.where(np.isin(BEAMS.ravel(), beams), np.nan, 4.0))
    status = np.where(scan.returns.valid, "valid", name)
    return dataclasses.replace(
        scan,
        returns=dataclasses.replace(scan.returns, status=status, too_near=status == "too_near"),
    )


@pytest.mark.parametrize("status", ["unusable", "ambiguous", "skipped", "too_near"])
def test_a_sector_that_could_hide_a_person_is_blind(status):
    assert blindness(with_status(status, BEAMS[170:181])) == ""
    assert blindness(with_status(status, BEAMS[170:182])) == UNKNOWN
    assert blindness(with_status(status, BEAMS), max_unknown=1, min_valid_share=0) == ""


def test_a_sector_is_judged_across_the_seam_of_a_circle():
    assert blindness(make_scan(CIRCLE, 4.0, lost=BEAMS[np.arange(-6, 6)])) == UNKNOWN


def test_a_wall_in_one_ring_does_not_make_up_for_lost_rings():
    assert blindness(make_scan(CIRCLE, 4.0, lost=BEAMS[:, :2])) == UNKNOWN
    # These were searched for a strong echo, and the direction has a reading.
    assert blindness(make_scan(CIRCLE, 4.0, skipped=BEAMS[:, :2])) == ""


def test_scattered_losses_stop_nothing(rng):
    lost = rng.choice(CIRCLE.beams, CIRCLE.beams // 50)
    assert blindness(make_scan(CIRCLE, np.nan, lost=lost), min_valid_share=0) == ""


def test_a_dark_view_is_blind_unless_the_sensor_is_said_to_face_the_sky():
    dark = make_scan(CIRCLE, np.nan)
    assert blindness(dark) == DARK and np.isnan(flatten(dark).ranges).all()
    sky = flatten(dark, laser_scan={"min_valid_share": 0})
    assert sky.blindness == "" and np.isposinf(sky.ranges).all()


WALL = {"shape": "box", "size": [0.2, 40, 3], "position": [1.6, 0, 0]}
ROOM = {"vehicle": {"mount": [0, 0, 0.6]}, "objects": [WALL]}


def test_a_dark_laser_before_a_wall_is_blind(tmp_path):
    [(scan, _)] = run_scene(write_scene(tmp_path, **ROOM), [0], **{"link.transmit_power": 0})
    flat = flatten(scan)
    assert flat.blindness == DARK and not np.isposinf(flat.ranges).any()


def covered(scan, beams):
    return make_scan(scan.description.scan, np.where(beams, np.nan, scan.returns.range))


@pytest.mark.parametrize("has_mount", [True, False])
@pytest.mark.parametrize("objects", [[WALL], []])
@pytest.mark.parametrize("cover", ["left", "bottom", "top", "dirt"])
def test_a_window_that_is_85_percent_covered_shows_no_open_space(
    tmp_path, rng, cover, objects, has_mount
):
    [scan] = scans_of(tmp_path, ROOM | {"objects": objects})
    across = {"left": -scan.azimuth, "bottom": scan.elevation, "top": -scan.elevation}
    place = across.get(cover, rng.random(len(scan.time)))
    flat = flatten(
        covered(scan, place < np.quantile(place, 0.85)), mount=mount_of(ROOM) if has_mount else {}
    )
    if (cover, objects) == ("top", []):  # It sees the floor up to 4 m, as it would before a crest.
        assert np.isnan(flat.ranges).all()
    else:
        assert flat.blindness == DARK


def test_a_patch_on_the_window_is_unknown_and_clears_nothing(tmp_path):
    [scan] = scans_of(tmp_path, ROOM | {"objects": []})
    [(flat, clearing)] = flatten_all([covered(scan, np.arange(4096) // 32 % 100 < 9)])
    dark = np.arange(128) % 100 < 9
    assert flat.blindness == "" and np.isposinf(flat.ranges[~dark]).all()
    assert (
        np.isnan(flat.ranges[dark]).all() and np.isnan(clearing.ranges.reshape(128, -1)[dark]).all()
    )


@pytest.mark.parametrize("has_mount", [True, False])
def test_a_tilted_circle_is_clear_only_as_far_as_each_azimuth_sees(tmp_path, has_mount):
    scene, tilt = stored_scene("tilted_full_circle"), (0, 15, 0)
    keys = {"mount": mount_of(scene, tilt)} if has_mount else {}
    [(flat, clearing)] = flatten_all(scans_of(tmp_path, scene, 1, tilt), **keys)
    ahead = clearing.ranges.reshape(len(flat.ranges), -1)[170:191]
    assert flat.blindness == "" and np.isnan(flat.ranges[170:191]).all()
    assert (ahead > 3.3).all() and (ahead < 4).all()  # The box is at 4 m.
    assert np.isposinf(flat.ranges).any()


def test_a_band_that_no_beam_enters_is_not_open_space():
    flat = flatten(make_scan(CIRCLE, 4.0), laser_scan={"min_height": 1, "max_height": 2})
    assert np.isnan(flat.ranges).all() and flat.blindness == HIDDEN
