"""When beams fire, and which ring each belongs to."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
from scene_tools import make_scan, run_scene, write_scene

from fmcw_lidar_ros import InputError
from fmcw_lidar_ros.cli.demo import _match
from fmcw_lidar_ros.config.config import load_config
from fmcw_lidar_ros.formats.iq.metadata import decode_metadata, encode_metadata
from fmcw_lidar_ros.perception.cloud import to_cloud
from fmcw_lidar_ros.perception.ego_velocity import fit_ego_velocity
from fmcw_lidar_ros.perception.settings import CloudSettings
from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern

STORED = Path(__file__).parents[1] / "stored"
ZIGZAG = "azimuth_deg,elevation_deg,time_s\n-10,-2,0\n-10,2,0.005\n10,2,0.010\n10,-2,0.015\n"


def pattern_of(tmp_path, text, **keys):
    (tmp_path / "table.csv").write_text(text)
    return load_config(None, {"scan.directions": str(tmp_path / "table.csv"), **keys}).scan


def elevations(cloud):
    return np.degrees(np.arctan2(cloud["z"], np.hypot(cloud["x"], cloud["y"])))


@pytest.mark.parametrize(("last", "step"), [(360, 90), (-360, -90), (300, 100)])
def test_only_a_full_circle_leaves_out_its_last_azimuth(last, step):
    pattern = ScanPattern(columns=4, rings=1, azimuth_deg=(0, last))
    assert np.degrees(pattern.azimuth) == pytest.approx(step * np.arange(4))


def test_a_zigzag_keeps_its_times_and_one_elevation_a_ring(tmp_path):
    pattern = pattern_of(tmp_path, ZIGZAG, **{"scan.columns": 2, "scan.rings": 2})
    cloud = to_cloud(make_scan(pattern, 10.0))
    assert cloud["time"] == pytest.approx([0, 0.005, 0.01, 0.015])
    assert cloud["ring"].tolist() == [0, 1, 1, 0]


def test_times_have_a_unit_and_count_from_the_first(tmp_path):
    pattern = pattern_of(tmp_path, "t (us);el;az\n500;0;1\n500;0;2\n750;0;3\n")
    assert pattern.time == pytest.approx([0, 0, 250e-6])
    rows = np.array(pattern.directions)[[0, 1, 2, 2]]
    for stored in (rows, rows.T):
        np.save(tmp_path / "table.npy", stored)
        read = load_config(None, {"scan.directions": str(tmp_path / "table.npy")}).scan
        np.testing.assert_array_equal(read.directions, rows)


@pytest.mark.parametrize(
    ("times", "reason"),
    [
        ((0, 5, 10), "span 10 s, but at a scan.rate of 10 a scan has 0.1 s"),
        ((0, 0.02, 0.01), "direction 3 has an earlier time"),
        ((0, np.nan, 0.01), "direction 2 is not a finite number"),
    ],
)
def test_times_that_cannot_be_are_refused_or_leave_an_old_table_as_it_was(tmp_path, times, reason):
    with pytest.raises(InputError, match=reason):
        ScanPattern(directions=[(0, 0, time) for time in times])
    with pytest.warns(UserWarning, match=f"table.csv: .*{reason}.*evenly spaced"):
        pattern = pattern_of(tmp_path, "az,el,time\n" + "".join(f"1,2,{t}\n" for t in times))
    assert pattern == ScanPattern(directions=[(1, 2)] * 3)


def test_the_metadata_keeps_the_beams_times():
    text = (STORED / "metadata_v3.json").read_text().strip()
    description = decode_metadata(text)
    assert description.scan.time.tolist() == [0, 0.025]
    assert encode_metadata(description) == text
    for pattern in (ScanPattern(duty_cycle=0.5), ScanPattern()):
        sent = type(description)(description.sensor, pattern)
        text = encode_metadata(sent)
        assert text.startswith('{"version":3') and decode_metadata(text) == sent


def test_flyback_leaves_the_times_a_wall_and_the_velocity_right(tmp_path):
    scene = write_scene(
        tmp_path,
        scan={"columns": 40, "rings": 8, "elevation_deg": [0, 10]},
        vehicle={"velocity": [20, 0, 0]},
        objects=[{"shape": "box", "size": [2, 99, 99], "position": [21, 0, 0]}],
    )
    ((scan, _),) = run_scene(scene, [0], **{"scan.duty_cycle": 0.26})
    assert scan.time == pytest.approx(np.arange(320) / 320 * 0.026)
    assert np.abs(to_cloud(scan, CloudSettings(deskew=True))["x"] - 20).mean() < 0.012
    ego = fit_ego_velocity(scan)
    assert ego.stamp_ns == 13_000_000
    assert ego.velocity == pytest.approx([20, 0, 0], abs=0.02)


def raster(order):
    azimuth, elevation = np.meshgrid(np.linspace(-20, 20, 6), [3.0, 1.0, -1.0, -3.0])
    grid = np.stack([azimuth, elevation], axis=-1)
    grid = grid.transpose(1, 0, 2).copy() if "columns" in order else grid
    if "zigzag" in order:
        grid[1::2] = grid[1::2, ::-1].copy()
    return grid.reshape(-1, 2)


@pytest.mark.parametrize("order", ["columns", "zigzag columns", "rows", "zigzag rows"])
@pytest.mark.parametrize("measured", [False, True])
def test_a_ring_is_one_elevation_in_any_order_of_firing(order, measured, rng):
    rows, planned = raster(order), {"columns": 6, "rings": 4, "elevation_deg": (3, -3)}
    scan = make_scan(ScanPattern(**planned, directions="" if measured else rows), 10.0)
    if measured:
        azimuth, elevation = np.radians(rows + rng.normal(0, 0.05, rows.shape)).T.astype("f4")
        scan = dataclasses.replace(scan, azimuth=azimuth, elevation=elevation)
    cloud, image = to_cloud(scan), to_cloud(scan, CloudSettings(organized=True))
    assert elevations(cloud) == pytest.approx(3 - 2.0 * cloud["ring"], abs=0.3)
    assert image["ring"].tolist() == [[ring] * 6 for ring in range(4)]
    assert (np.diff(image["y"], axis=1) > 0).all()


def test_channels_that_fire_in_a_fixed_order_keep_their_place_as_their_ring():
    bent = [(az, el + az**2 / 100) for az in range(-20, 21, 10) for el in (-3, 1, -1, 3)]
    pattern = ScanPattern(columns=5, rings=4, directions=bent)
    assert to_cloud(make_scan(pattern, 10.0))["ring"].tolist() == [0, 1, 2, 3] * 5


def test_the_demo_scores_channels_that_fire_at_once():
    rows = [(az + fan, el, az / 100) for az in range(3) for fan in (0, 20) for el in range(4)]
    pattern, distance = ScanPattern(columns=6, rings=4, directions=rows), np.full(24, 10.0)
    truth = to_cloud(make_scan(pattern, distance))
    distance[[2, 13]] = np.nan
    ours, true = _match(to_cloud(make_scan(pattern, distance + 0.1)), truth)
    assert ours.tolist() == list(range(22))
    assert true.tolist() == np.flatnonzero(np.isfinite(distance)).tolist()
