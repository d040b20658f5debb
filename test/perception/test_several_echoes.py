import contextlib
import dataclasses

import driving
import numpy as np
import pytest
from scene_tools import join_echoes, make_scan

from fmcw_lidar_ros.cli.demo import _errors
from fmcw_lidar_ros.formats.bags.messages import POINT_CLOUD, deserialize
from fmcw_lidar_ros.formats.bags.reader import BagReader
from fmcw_lidar_ros.formats.point_cloud import read_table
from fmcw_lidar_ros.formats.point_files import open_point_writer
from fmcw_lidar_ros.perception.cloud import POINT, to_cloud
from fmcw_lidar_ros.perception.ego_velocity import fit_ego_velocity
from fmcw_lidar_ros.perception.score import Score
from fmcw_lidar_ros.perception.settings import CloudSettings
from fmcw_lidar_ros.perception.truth import true_scan
from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern
from fmcw_lidar_ros.simulation.simulator import Truth

NAN = np.nan
LEVEL = ScanPattern(columns=4, rings=1, elevation_deg=(0, 0))


def scan_of(*distances, pattern=LEVEL):
    return join_echoes(*(make_scan(pattern, np.array(each, float)) for each in distances))


SCAN = scan_of([9, 5, NAN, 7], [3, NAN, NAN, 20])


def ranges_of(cloud):
    return np.linalg.norm([cloud[axis] for axis in "xyz"], axis=0)


def readings(scan):
    return driving.flatten(scan, laser_scan={"min_valid_share": 0}).ranges


def test_a_beams_echoes_follow_each_other_in_the_same_40_bytes():
    cloud = to_cloud(SCAN)
    assert ranges_of(cloud) == pytest.approx([9, 3, 5, 7, 20])
    assert cloud["echo"].tolist() == [0, 1, 0, 0, 1]
    assert cloud["time"] == pytest.approx(np.array([0, 0, 1, 3, 3]) / 40)
    assert dict(cloud.dtype.fields) == {**POINT.fields, "echo": (np.dtype("u1"), 26)}
    assert cloud.itemsize == 40


def test_an_organized_cloud_has_an_image_for_each_echo():
    pattern, organized = ScanPattern(columns=3, rings=2), CloudSettings(organized=True)
    scan = scan_of([1, 2, 3, 4, 5, 6], [NAN, 12, 13, NAN, NAN, 16], pattern=pattern)
    cloud = to_cloud(scan, organized)
    expected = [[1, 3, 5], [2, 4, 6], [NAN, 13, NAN], [12, NAN, 16]]
    np.testing.assert_allclose(ranges_of(cloud), expected, rtol=1e-6)
    assert cloud[["echo", "ring"]][:, 0].tolist() == [(0, 0), (0, 1), (1, 0), (1, 1)]


def test_each_echo_is_deskewed_and_moving_or_still_on_its_own():
    pattern = ScanPattern(columns=32, rings=4)
    still = -10 * np.cos(pattern.azimuth) * np.cos(pattern.elevation)
    walker = np.where(np.arange(pattern.beams) % 16, NAN, 8.0)
    scan = join_echoes(make_scan(pattern, 30.0, still), make_scan(pattern, walker, still + 2))
    ego = fit_ego_velocity(scan)
    assert to_cloud(scan, keep=ego.moving(0.25))["echo"].tolist() == [1] * 8
    assert to_cloud(scan, keep=~ego.moving(0.25))["echo"].tolist() == [0] * 128
    plain, deskewed = to_cloud(scan), to_cloud(scan, CloudSettings(deskew=True))
    assert deskewed["x"] - plain["x"] == pytest.approx(10 * plain["time"], abs=1e-3)


def test_the_laser_scan_takes_the_nearest_echo():
    assert readings(SCAN).tolist() == [3, 5, np.inf, 7]


def test_a_near_echo_blocks_the_laser_scan_and_leaves_the_wall_in_the_cloud():
    scan = scan_of([9, 9, NAN, NAN])
    scan.returns.too_near[[0, 2]] = True
    assert readings(scan).tolist() == [-np.inf, 9, -np.inf, np.inf]
    assert ranges_of(to_cloud(scan)) == pytest.approx([9, 9])


@pytest.mark.parametrize("echo", [0, 1])
def test_a_blind_beam_is_not_open_space(echo):
    scans = [make_scan(LEVEL, np.full(4, NAN))] * 2
    status = np.array(["empty", "unusable", "ambiguous", "too_far"])
    returns = dataclasses.replace(scans[0].returns, status=status)
    scans[echo] = dataclasses.replace(scans[0], returns=returns)
    np.testing.assert_array_equal(readings(join_echoes(*scans)), [np.inf, NAN, NAN, np.inf])


def test_scores_count_each_true_echo_once():
    distance = np.array([[3, 9], [5, NAN], [8, NAN], [7, 20]])
    truth = Truth(0, distance, 0 * distance, 0 * distance, np.nan_to_num(distance), np.zeros(3))
    scan, score = scan_of([9, 5, NAN, 7], [3, 5.5, NAN, 40]), Score(0.25)
    assert score.add(scan, truth).tolist() == [True, True, False, True, True, False, False, False]
    figures = score.figures()
    assert [figures[key] for key in ("detection", "strong_detection", "ghosts")] == pytest.approx(
        [4 / 6, 4 / 6, 2 / 6]
    )
    true_cloud = to_cloud(true_scan(truth, scan.description, 0, max_echoes=2))
    line = _errors([(to_cloud(scan), true_cloud)], deskewed=False)
    assert line == "RMSE  0.0 cm  0.0 cm/s  found 66.7%  wrong 33.33%"


def test_every_point_file_has_the_echo(tmp_path):
    cloud = to_cloud(SCAN)
    for name in ("a.csv", "a.npy", "a.pcd", "a.mcap"):
        writer = open_point_writer(tmp_path / name, "/points", "lidar", max_echoes=2)
        with contextlib.closing(writer):
            writer.write(cloud, 0, 0)
    header, data = (tmp_path / "a_000000.pcd").read_bytes().split(b"DATA binary\n")
    lines = {line.split()[0]: line.split()[1:] for line in header.decode().splitlines()}
    fields = zip(lines["FIELDS"], lines["TYPE"], lines["SIZE"], strict=True)
    (message,) = BagReader(tmp_path / "a.mcap").messages(["/points"])
    for table in (
        np.genfromtxt(tmp_path / "a.csv", np.float32, delimiter=",", names=True),
        np.load(tmp_path / "a.npy"),
        np.frombuffer(data, [(name, kind.lower() + size) for name, kind, size in fields]),
        read_table(deserialize(message.data, POINT_CLOUD)),
    ):
        assert all(np.array_equal(table[name], cloud[name]) for name in cloud.dtype.names)
