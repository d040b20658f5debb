"""`fmcw-lidar track`, on a capture and on other makers' bags."""

import numpy as np
import pytest
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore
from tracking_tools import EPOCH_NS, recast, steps_of

from fmcw_lidar_ros.cli.main import main
from fmcw_lidar_ros.formats.bags.messages import POINT_CLOUD, serialize_table, typestore


def write_bag(path, sign=1, topics=("/front/cloud",), is_stamped=True):
    is_old = path.suffix == ".bag"
    store = get_typestore(Stores.ROS1_NOETIC) if is_old else typestore()
    with rosbag1.Writer(path) if is_old else rosbag2.Writer(path, version=8) as writer:
        links = [writer.add_connection(topic, POINT_CLOUD, typestore=store) for topic in topics]
        for cloud, stamp, _ in steps_of("street", 80)[1][:20]:
            times, speed = cloud["time"] * 1e9, sign * cloud["velocity"]
            table = recast(cloud, "v", "timestamp_nsecs", times, "i4", speed)
            data = serialize_table(table, (EPOCH_NS + stamp) * is_stamped, "lidar")
            for link in links:
                stored = typestore().cdr_to_ros1(data, POINT_CLOUD) if is_old else data
                writer.write(link, EPOCH_NS + stamp, stored)
    return str(path)


@pytest.mark.parametrize(
    ("name", "is_stamped"), [("two", True), ("one.bag", True), ("a.bag", False)]
)
def test_a_bag_of_clouds_gives_poses_and_objects(tmp_path, name, is_stamped):
    poses, objects = tmp_path / "poses.tum", tmp_path / "objects.csv"
    bag = write_bag(tmp_path / name, is_stamped=is_stamped)
    assert main(["track", bag, "-o", str(poses), "--objects", str(objects)]) == 0
    rows = np.loadtxt(poses)
    assert rows[-1] - [1.7e9, *[0] * 7] == pytest.approx([1.95, 15.2, 0, 0, 0, 0, 0, 1], abs=0.02)
    table = np.genfromtxt(objects, delimiter=",", names=True)
    assert set(table["stamp"]) <= set(rows[:, 0]) and {-11, 13} <= set(table["vx"].round())
    assert main(["track", bag, "-o", str(poses)]) == 1 and len(np.loadtxt(poses)) == 20


def test_the_wrong_sign_leaves_no_path(tmp_path, capsys):
    assert main(["track", write_bag(tmp_path / "bag", -1), "-o", str(tmp_path / "p.tum")]) == 1
    assert "tracking.doppler_sign" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["bag"]


def test_a_bag_of_two_clouds_needs_a_choice(tmp_path, capsys):
    bag = write_bag(tmp_path / "bag", topics=("/front", "/rear"))
    words = ["track", bag, "-o", str(tmp_path / "p.tum")]
    assert main(words) == 1 and "--topic" in capsys.readouterr().err
    assert main([*words, "--topic", "rear"]) == 0


def test_a_capture_agrees_with_the_truth_that_simulate_wrote(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["simulate", "--scene", "tunnel", "--scans", "5", "-o", "drive"]) == 0
    assert main(["track", "drive.sigmf-meta", "-o", "poses.tum", "--objects", "objects.csv"]) == 0
    ours, true = np.loadtxt("poses.tum"), np.loadtxt("drive_poses.tum")
    travel = np.interp(ours[:, 0], true[:, 0], true[:, 1])
    assert len(ours) == 5 and ours[:, 1] == pytest.approx(travel - travel[0], abs=0.01)
    imu = np.loadtxt("drive_imu.csv", delimiter=",", skiprows=1)
    assert imu[:, 1:].mean(axis=0) == pytest.approx([0, 0, 0, 0, 0, 9.81], abs=0.02)
    assert set(np.genfromtxt("drive_objects.csv", delimiter=",", names=True)["vx"]) == {-15}
