import dataclasses

import numpy as np
import pytest
from scene_tools import make_scan, run_scene, write_scene

from fmcw_lidar_ros.formats.point_cloud import cloud_layout
from fmcw_lidar_ros.perception.cloud import POINT, to_cloud
from fmcw_lidar_ros.perception.settings import CloudSettings
from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern

PATTERN = ScanPattern(columns=3, rings=2, azimuth_deg=(-90, 90), elevation_deg=(0, 90))


def test_the_layout_of_a_point():
    names = "x y z intensity velocity time ring snr range_std velocity_std"
    assert " ".join(POINT.names) == names
    assert [POINT.fields[name][1] for name in POINT.names] == list(range(0, 40, 4))
    assert POINT["ring"] == np.uint16


def test_points_follow_rep_103_in_time_order():
    cloud = to_cloud(make_scan(PATTERN, np.array([1, np.nan, 3, 4, 5, np.nan])))
    expected = [(0, -1, 0), (3, 0, 0), (0, 0, 4), (0, 5, 0)]
    assert np.allclose(cloud[["x", "y", "z"]].tolist(), expected, atol=1e-6)
    assert cloud["ring"].tolist() == [0, 0, 1, 0]
    assert cloud["time"] == pytest.approx(np.array([0, 2, 3, 4]) / 60)


def test_beams_that_fire_out_of_order_are_sorted_by_time():
    scan = make_scan(PATTERN, np.array([1, np.nan, 3, 4, 5, 6]))
    cloud = to_cloud(dataclasses.replace(scan, time=scan.time[::-1]))
    assert np.linalg.norm([cloud[axis] for axis in "xyz"], axis=0) == pytest.approx([6, 5, 4, 3, 1])
    assert cloud["ring"].tolist() == [1, 0, 1, 0, 0]


def test_an_organized_cloud_is_rings_by_columns():
    scan = make_scan(PATTERN, np.array([1, np.nan, 3, 4, 5, 6]), lost=[5])
    cloud = to_cloud(scan, CloudSettings(organized=True))
    distance = np.linalg.norm([cloud[axis] for axis in "xyz"], axis=0)
    assert np.allclose(distance, [[1, 3, 5], [np.nan, 4, np.nan]], equal_nan=True)
    assert cloud["ring"].tolist() == [[0, 0, 0], [1, 1, 1]]
    assert not cloud.view(np.uint8).reshape(6, 40)[:, 26:28].any()


@pytest.mark.parametrize("deskew", [False, True])
@pytest.mark.parametrize("count", [0, 1, 6])
def test_sizes_and_density(count, deskew):
    scan = make_scan(PATTERN, np.where(np.arange(6) < count, 5.0, np.nan))
    for organized, expected in ((False, (1, count, True)), (True, (2, 3, count == 6))):
        layout = cloud_layout(to_cloud(scan, CloudSettings(organized, deskew)))
        assert (layout["height"], layout["width"], layout["is_dense"]) == expected
        assert layout["row_step"] == 40 * layout["width"]


def test_deskewing_straightens_a_wall(tmp_path):
    scene = write_scene(
        tmp_path,
        scan={"columns": 40, "rings": 8, "elevation_deg": [0, 10]},
        vehicle={"velocity": [20, 0, 0]},
        objects=[{"shape": "box", "size": [2, 99, 99], "position": [21, 0, 0]}],
    )
    ((scan, _),) = run_scene(scene, [0])
    assert to_cloud(scan)["x"].std() > 0.5
    assert np.abs(to_cloud(scan, CloudSettings(deskew=True))["x"] - 20).mean() < 0.012
