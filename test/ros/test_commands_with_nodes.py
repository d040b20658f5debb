"""`fmcw-lidar demo` and `play`, and the bags between them."""

import contextlib
import os
import re
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest
from live_data import SMALL, beams_of, whole_scan
from ros_harness import ros  # noqa: F401

# isort: split
from rclpy import create_node
from rclpy.qos import qos_profile_sensor_data
from rosbags.rosbag2 import Reader
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import PointCloud2
from stored_iq import serialize_text

from fmcw_lidar_ros.cli.main import main
from fmcw_lidar_ros.config.config import load_config
from fmcw_lidar_ros.formats.bags.messages import (
    POINT_CLOUD,
    STRING,
    deserialize,
    serialize_table,
)
from fmcw_lidar_ros.formats.bags.reader import BagReader
from fmcw_lidar_ros.formats.bags.writer import BagWriter
from fmcw_lidar_ros.formats.captures.capture import open_capture
from fmcw_lidar_ros.formats.iq.metadata import encode_metadata
from fmcw_lidar_ros.formats.iq.table import to_table
from fmcw_lidar_ros.formats.point_cloud import stamp_ns
from fmcw_lidar_ros.ros.launch.processes import node_module

COMMAND = [sys.executable, "-m", "fmcw_lidar_ros"]
POINTS = "/fmcw_lidar/points"


@pytest.fixture
def config(tmp_path):
    """Two messages a scan. rcl itself would refuse the list of mixed types."""
    path = tmp_path / "small.yaml"
    scan = "{columns: 50, rings: 8, azimuth_deg: [-20, 20.5]}"
    path.write_text(f"/**:\n  ros__parameters:\n    max_delay: 60\n    scan: {scan}\n")
    return path


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def content(message):
    return stamp_ns(message.header), bytes(message.data)


def hold_back_estimator(ros, demo):
    """Stop it while a few scans stream by, as a first compile does. Returns their last stamp."""

    def find_estimator():
        with contextlib.suppress(psutil.NoSuchProcess):  # An import may run a short-lived child.
            children = psutil.Process(demo.pid).children()
            return [child for child in children if node_module("estimator") in child.cmdline()]

    (estimator,) = ros.wait(find_estimator)
    estimator.suspend()
    stamps = set()
    subscription = ros.node.create_subscription(
        PointCloud2, "/fmcw_lidar/iq", lambda iq: stamps.add(stamp_ns(iq.header)), 10
    )
    ros.wait(lambda: len(stamps) >= 5 and "starting" in ros.output(demo))
    ros.node.destroy_subscription(subscription)
    estimator.resume()
    return max(stamps)


def test_a_recorded_demo_replays_to_the_clouds_of_offline_processing(ros, config, tmp_path):
    bag, output = tmp_path / "bag", tmp_path / "clouds"
    reliable = ros.listen(PointCloud2, POINTS)
    best_effort = ros.listen(PointCloud2, POINTS, qos_profile_sensor_data)
    demo = ros.spawn([*COMMAND, "demo", "--config", config, "--record", bag])
    before_first_cloud = hold_back_estimator(ros, demo)
    ros.wait(lambda: best_effort and "RMSE" in ros.output(demo))
    before = len(reliable)
    ros.wait(lambda: len(reliable) >= before + 6)
    children = psutil.Process(demo.pid).children()
    # Fast DDS ignores the whole of a profile that it cannot parse, and then calls out to all.
    assert {link.laddr.ip for child in children for link in child.net_connections()} == {
        "127.0.0.1"
    }
    locks = {file.path for child in children for file in child.open_files()}
    segments = [path for path in locks if re.search(r"/dev/shm/fast\w+_[0-9a-f]+_el", path)]
    demo.send_signal(signal.SIGINT)
    assert demo.wait(30) == 0
    assert len(segments) == 3 and not any(map(os.path.exists, segments))
    assert len(children) == 3 and all(map(has_ended, children))
    with Reader(bag) as complete:  # It refuses a bag that lacks its index.
        assert set(complete.topics) == {"/fmcw_lidar/iq", "/fmcw_lidar/metadata"}

    beams = [frame.beam for frame in open_capture(bag, load_config()).frames()]
    assert (beams[0][0], beams[-1][-1]) == (0, 399)  # No scan is cut.

    assert main(["process", str(bag), "-o", str(output)]) == 0
    records = BagReader(output).messages([POINTS])
    offline = [content(deserialize(record.data, POINT_CLOUD)) for record in records]
    assert len(offline) >= 5
    assert offline[0][0] > before_first_cloud

    ros.start("estimator_node", namespace="/fmcw_lidar", weak_search="always", max_delay=60.0)
    ros.status("/fmcw_lidar/estimator", lambda s: s["scans"] == 0 and s["message"].endswith("I/Q"))
    replayed, clock = ros.listen(PointCloud2, POINTS), ros.listen(Clock, "/clock")
    ros.spin(0.5)
    player = ros.spawn([*COMMAND, "play", bag, "--loop", "--rate", "1.25"])
    ros.wait(lambda: len(replayed) >= 3 * len(offline))
    assert sorted(map(content, replayed[: 3 * len(offline)])) == sorted(3 * offline)
    times = np.array([tick.clock.sec + tick.clock.nanosec * 1e-9 for tick in clock])
    assert abs(times.min() - offline[0][0] * 1e-9) < 30 and np.any(np.diff(times) < 0)

    # An estimator that joins late, here in mid-scan as likely as not, needs nothing else.
    late = ros.listen(PointCloud2, "points")
    remaps = [w for name in ("iq", "metadata") for w in ("-r", f"{name}:=/fmcw_lidar/{name}")]
    ros.start("estimator_node", *remaps, weak_search="always", max_delay=60.0)
    ros.wait(lambda: len(late) >= 4)
    assert set(map(content, late[2:])) <= set(offline)
    player.send_signal(signal.SIGINT)
    assert player.wait(30) == 0


def test_play_needs_no_side_file_from_a_cut_second_split(ros, tmp_path):
    """Its first message is from mid-scan, and comes before any metadata."""
    split = tmp_path / "bag_1.mcap"
    with BagWriter(split) as bag:
        iq, metadata = (f"{ros.namespace}/{name}" for name in ("iq", "metadata"))
        bag.add_topic(iq, POINT_CLOUD)
        bag.add_topic(metadata, STRING, latched=True)
        for scan in map(whole_scan, range(5)):
            if scan.scan:
                bag.write(metadata, scan.stamp_ns, serialize_text(encode_metadata(SMALL)))
            table = to_table(scan)[0 if scan.scan else 24 :]
            bag.write(iq, scan.stamp_ns + 1, serialize_table(table, scan.stamp_ns, "lidar"))
    split.write_bytes(split.read_bytes()[:-50_000])
    clouds = ros.listen(PointCloud2, "points")
    # It stands for an estimator that is still compiling, beside a recorder that is ready.
    starting = create_node("estimator_1", namespace=ros.namespace, context=ros.node.context)
    early = ros.listen(PointCloud2, "iq")
    player = ros.spawn([*COMMAND, "play", split])
    ros.wait(lambda: "waiting for estimator_1" in ros.output(player))
    ros.start("estimator_node")
    ros.wait(lambda: ros.statuses("estimator"))
    assert not early
    starting.destroy_node()
    ros.wait(lambda: len(clouds) == 4 and player.poll() == 0)
    assert "cut short" in ros.output(player)
    assert sorted(map(beams_of, clouds)) == [[*range(48)]] * 3 + [[*range(24, 48)]]
    assert ros.status("estimator", lambda s: s["scans"] == 4)["lost_beams"] == 0

    del clouds[:]
    player = ros.spawn([*COMMAND, "play", split, "--start", "0.15"])
    ros.wait(lambda: len(clouds) >= 2 and player.poll() == 0)
    assert [stamp_ns(cloud.header) for cloud in clouds] == [whole_scan(n).stamp_ns for n in (2, 3)]


def test_the_demo_ends_by_itself_with_a_picture(ros, config, tmp_path):
    picture = tmp_path / "cloud.png"
    words = ["--config", config, "--scene", "highway", "--duration", "1", "--snapshot", picture]
    demo = ros.spawn([*COMMAND, "demo", *words])
    assert demo.wait(180) == 0, ros.output(demo)
    assert picture.read_bytes().startswith(b"\x89PNG")
    assert " Hz " in ros.output(demo)


def test_no_node_outlives_a_killed_demo(ros, config):
    demo = ros.spawn([*COMMAND, "demo", "--config", config])
    ros.wait(lambda: "starting" in ros.output(demo))
    children = psutil.Process(demo.pid).children()
    ros.kill(demo)
    assert len(children) == 3
    ros.wait(lambda: all(map(has_ended, children)))


def test_a_command_unsubscribes_before_it_stops_its_nodes(ros):
    program = """
from fmcw_lidar_ros.ros.launch import session
from fmcw_lidar_ros.ros.nodes.monitor import Monitor

def count(*_):
    print("subscriptions:", len(list(command.node.subscriptions)))

session.stop = count
with session.Session("command") as command:
    Monitor(command.node)
    count()
"""
    command = ros.spawn([sys.executable, "-c", program])
    assert command.wait(120) == 0
    assert re.findall(r"subscriptions: (\d+)", ros.output(command)) == ["3", "0"]


LIST_SOCKETS = """
import psutil
from fmcw_lidar_ros.ros.launch.session import Session

with Session("command"):
    print("bound to", {link.laddr.ip for link in psutil.Process().net_connections()})
"""
# Fast DDS reads this from the working folder. It asks for the default: every interface.
OWN_PROFILE = """<dds xmlns="http://www.eprosima.com"><profiles>
<participant profile_name="own" is_default_profile="true"><rtps/></participant>
</profiles></dds>"""


@pytest.mark.parametrize("middleware", ["rmw_zenoh_cpp", "rmw_fastrtps_cpp"])
def test_a_command_stays_on_this_host_whatever_the_user_has_set(
    ros, tmp_path, monkeypatch, middleware
):
    monkeypatch.chdir(tmp_path)
    for name in ("DEFAULT_FASTDDS_PROFILES.xml", "DEFAULT_FASTRTPS_PROFILES.xml"):
        (tmp_path / name).write_text(OWN_PROFILE)
    settings = [f"RMW_IMPLEMENTATION={middleware}", "ROS_AUTOMATIC_DISCOVERY_RANGE=SUBNET"]
    unset = ["-u", "SKIP_DEFAULT_XML_FILE"]
    command = ros.spawn(["env", *unset, *settings, sys.executable, "-c", LIST_SOCKETS])
    assert command.wait(120) == 0, ros.output(command)
    assert "bound to {'127.0.0.1'}" in ros.output(command)
    assert ("in place of rmw_zenoh_cpp" in ros.output(command)) == ("zenoh" in middleware)


def test_a_full_disk_ends_a_recording_with_a_clear_error(ros, config, tmp_path):
    limit = 'trap "" XFSZ; ulimit -f 80000; exec "$@"'  # No file may pass 40 MB.
    words = [*COMMAND, "demo", "--config", config, "--record", tmp_path / "bag"]
    demo = ros.spawn(["sh", "-c", limit, "sh", *words])
    assert demo.wait(180) == 1
    assert str(tmp_path / "bag") in ros.output(demo).splitlines()[-1]


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        (["demo", "--duration", "soon"], "--duration must be a finite number"),
        (["demo", "--snapshot", "cloud.txt"], "must end in"),
        (["demo", "--config", "absent.yaml"], "absent.yaml"),
        (["demo", "--scene", "stret"], "'stret' is neither a file"),
        (["play", "absent_bag"], "absent_bag"),
    ],
)
def test_bad_arguments_are_refused_before_any_node_starts(words, reason, capsys):
    assert main(words) == 1
    assert reason in capsys.readouterr().err


@pytest.mark.parametrize("start", ["__main__", "ros.nodes.executables as nodes; nodes.combined()"])
def test_without_rclpy_the_demo_and_the_nodes_say_how_to_get_it(start):
    hide = f"import sys; sys.modules['rclpy'] = None; import fmcw_lidar_ros.{start}"
    result = subprocess.run([sys.executable, "-c", hide, "demo"], capture_output=True, text=True)
    assert result.returncode == 1
    assert "pip install '.[ros]'" in result.stderr and "Traceback" not in result.stderr
