"""`fmcw-lidar track`, on a capture and on other makers' bags."""

from pathlib import Path

import numpy as np
import pytest
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore
from scipy.spatial.transform import Rotation
from tracking_tools import EPOCH_NS, recast, steps_of

from fmcw_lidar_ros.cli.main import main
from fmcw_lidar_ros.formats.bags.messages import POINT_CLOUD, serialize_table, typestore

TF = "tf2_msgs/msg/TFMessage"


def write_bag(path, sign=1, topics=("/front/cloud",), is_stamped=True, links=()):
    is_old = path.suffix == ".bag"
    store = get_typestore(Stores.ROS1_NOETIC) if is_old else typestore()
    with rosbag1.Writer(path) if is_old else rosbag2.Writer(path, version=8) as writer:
        connections = [
            writer.add_connection(topic, POINT_CLOUD, typestore=store) for topic in topics
        ]
        for cloud, stamp, _ in steps_of("street", 80)[1][:20]:
            times, speed = cloud["time"] * 1e9, sign * cloud["velocity"]
            table = recast(cloud, "v", "timestamp_nsecs", times, "i4", speed)
            data = serialize_table(table, (EPOCH_NS + stamp) * is_stamped, "lidar")
            for link in connections:
                stored = typestore().cdr_to_ros1(data, POINT_CLOUD) if is_old else data
                writer.write(link, EPOCH_NS + stamp, stored)
        for number, link in enumerate(links):  # They were heard only after the first clouds.
            if not number:
                tf = writer.add_connection("/tf_static", TF, typestore=typestore())
            data = serialize_link(*link)
            stored = typestore().cdr_to_ros1(data, TF) if is_old else data
            writer.write(tf, EPOCH_NS + 10**9, stored)
    return str(path)


def serialize_link(parent, child, position, rpy_deg):
    def make(kind, *values):
        return typestore().types[kind.replace("/", "/msg/")](*values)

    turn = Rotation.from_euler("xyz", rpy_deg, degrees=True).as_quat()
    parts = make("geometry_msgs/Vector3", *position), make("geometry_msgs/Quaternion", *turn)
    header = make("std_msgs/Header", make("builtin_interfaces/Time", 0, 0), parent)
    transform = make("geometry_msgs/Transform", *parts)
    link = make("geometry_msgs/TransformStamped", header, child, transform)
    return typestore().serialize_cdr(make("tf2_msgs/TFMessage", [link]), TF)


@pytest.mark.parametrize("name", ["two", "one.bag"])
def test_tf_static_places_the_sensor_unless_the_config_does(tmp_path, monkeypatch, name):
    def last_pose(bag, mount=None):
        Path("c.yaml").write_text(f"mount: {mount}" if mount else "version: 1")
        assert main(["track", bag, "-o", "p.tum", "--overwrite", "--config", "c.yaml"]) == 0
        return np.loadtxt("p.tum")[-1, 1:]

    monkeypatch.chdir(tmp_path)
    links = [
        ("base_link", "mast", (1, 0, 2), (0, 0, 90)),
        ("/mast", "lidar", (0, 0, 0), (0, 30, 0)),
    ]
    bag = write_bag(tmp_path / name, links=links)
    assert last_pose(bag) == pytest.approx([0, 13.16, -7.6, 0, 0, 0, 1], abs=0.03)
    assert last_pose(bag, "{position: [0, 0, 1]}")[:3] == pytest.approx([15.2, 0, 0], abs=0.03)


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
