"""These need a ROS 2 install, with this package built and sourced."""

import os
import re
import signal
import socket
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import psutil
import pytest
from browsing import tab, wait_for  # noqa: F401
from launching import interrupt, is_built, is_installed, launch
from live_data import beams_of, whole_scan, write_capture
from ros_harness import ros  # noqa: F401
from stored_iq import bag_records, write_bag

# isort: split
import numpy as np
from sensor_msgs.msg import PointCloud2

from fmcw_lidar_ros.formats.bags.messages import POINT_CLOUD, serialize_table
from fmcw_lidar_ros.formats.bags.reader import BagReader
from fmcw_lidar_ros.formats.point_cloud import stamp_ns
from fmcw_lidar_ros.perception.cloud import POINT
from fmcw_lidar_ros.ros.launch.processes import own_segments

if not is_built():
    pytest.skip("needs ros2 launch, and this package built with colcon", allow_module_level=True)


STORED_BAG = Path(__file__).parents[1] / "stored" / "by_ros2_bag"
needs_bags = pytest.mark.skipif(not find_spec("ros2bag"), reason="ros2 bag is not installed")


def test_the_manuals_subscriber_reads_the_simulation(ros):
    page = (Path(__file__).parents[2] / "docs" / "interfaces.md").read_text(encoding="utf-8")
    simulation = launch(ros, "simulation", scene="highway", namespace="fmcw_lidar")
    listener = ros.spawn([sys.executable, "-c", re.search("```python(.*?)```", page, re.S)[1]])
    ros.wait(lambda: re.search(r"[1-9]\d* of \d+ points come closer", ros.output(listener)))
    ros.kill(listener)
    interrupt(simulation)
    assert ros.output(simulation).count("finished cleanly") == 3


def test_without_rviz_no_node_is_started(ros):
    if is_installed("rviz2"):
        pytest.skip("rviz2 is installed")
    refused = launch(ros, "simulation", rviz=True)
    assert refused.wait(120) == 1 and "needs the package rviz2" in ros.output(refused)
    assert "process started" not in ros.output(refused)


@pytest.mark.parametrize("arguments", [{"one_process": True}, {"shards": 2}])
def test_a_sensor_is_launched(ros, tmp_path, arguments):
    write_capture(tmp_path / "one", 1)
    config = tmp_path / "config.yaml"
    config.write_text("/**:\n  ros__parameters:\n    source: one.sigmf-meta\n    loop: yes\n")
    clouds = ros.listen(PointCloud2, "points")
    sensor = launch(ros, "sensor", config=config, **arguments)
    ros.wait(lambda: len(clouds) > 3)
    interrupt(sensor)
    assert beams_of(clouds[-1]) == list(range(48))
    assert clouds[-1].header.frame_id == ros.namespace[1:]


@pytest.mark.parametrize("victim", ["driver_node", "estimator_node"])
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_a_launch_fails_when_a_node_ends(ros, victim, number):
    sensor = launch(ros, "sensor")
    ros.status("driver"), ros.status("estimator")
    children = psutil.Process(sensor.pid).children()
    [node] = [child for child in children if victim in " ".join(child.cmdline())]
    node.send_signal(number)
    assert sensor.wait(60) == 1 and re.search(rf"{victim}-\d has ended", ros.output(sensor))
    assert not any(child.is_running() for child in children)


def scans_in(bag, namespace):
    reader = BagReader(bag)
    return len(list(reader.messages(reader.sensor_topics(namespace).iq)))


@needs_bags
@pytest.mark.parametrize("arguments", [{}, {"shards": 2}, {"one_process": True}])
def test_a_capture_is_recorded_and_replayed_from_its_first_scan_to_its_last(
    ros, tmp_path, arguments
):
    live, bag, config = ros.listen(PointCloud2, "points"), tmp_path / "bag", tmp_path / "c.yaml"
    shards = ["_1", "_2"] if "shards" in arguments else [""]
    # The capture waits for this test too, beside an estimator and the recorder on each shard.
    waits = f"wait_for_subscribers: {2 * len(shards) + 1}"
    config.write_text(f"{{max_delay: 60, weak_search: always, {waits}}}")
    source = write_capture(tmp_path / "capture", 12)
    recording = launch(ros, "record", source=source, bag=bag, config=config, **arguments)
    for shard in shards:
        ros.status(f"estimator{shard}")
    ros.listen(PointCloud2, f"iq{shards[0]}")
    ros.wait(lambda: len(live) == 12)
    ros.status("driver", lambda status: "ended" in status["message"])
    interrupt(recording)
    assert scans_in(bag, ros.namespace) == 12
    expected = sorted((stamp_ns(cloud.header), cloud.data) for cloud in live)
    del live[:]
    replay = launch(ros, "replay", bag=bag, rate=2, config=config)
    ros.wait(lambda: replay.poll() is not None)
    assert replay.returncode == 0
    assert all(
        f"profile for {words}{ros.namespace}/iq" in ros.output(process)
        for process, words in ((recording, ""), (replay, "topic "))
    )
    assert sorted((stamp_ns(cloud.header), cloud.data) for cloud in live) == expected


@needs_bags
def test_a_reindexed_bag_that_also_holds_clouds_gives_each_once(ros, tmp_path):
    records = list(bag_records([whole_scan(n) for n in range(4)], ros.namespace))
    old = serialize_table(np.zeros(1, POINT), 0, "old")
    records += [(f"{ros.namespace}/points", POINT_CLOUD, records[-1][2], old)]
    bag = write_bag(tmp_path / "bag", records)
    (bag / "metadata.yaml").unlink()
    refused = launch(ros, "replay", bag=bag)
    assert refused.wait(120) == 1 and "ros2 bag reindex" in ros.output(refused)
    subprocess.run(["ros2", "bag", "reindex", bag], check=True)
    clouds = ros.listen(PointCloud2, "points")
    (tmp_path / "c.yaml").write_text("max_delay: 60")
    replay = launch(ros, "replay", bag=bag, config=tmp_path / "c.yaml")
    ros.wait(lambda: replay.poll() is not None)
    assert replay.returncode == 0
    assert [beams_of(cloud) for cloud in clouds] == [[*range(48)]] * 4


@needs_bags
@pytest.mark.parametrize(
    ("name", "arguments", "reason"),
    [
        ("replay", {"bag": "."}, "is no bag"),
        ("replay", {"bag": "junk.mcap"}, "cannot read"),
        ("replay", {"bag": STORED_BAG}, "give namespace:=/fmcw_lidar"),
        ("record", {"bag": "new", "source": "absent.npy"}, "absent.npy"),
        ("simulation", {"scene": "stret"}, "'stret' is neither a file"),
        ("simulation", {"config": "config/absent.yaml"}, "absent.yaml"),
    ],
)
def test_bad_input_ends_the_launch_with_an_error(
    ros, tmp_path, monkeypatch, name, arguments, reason
):
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    if arguments.get("bag") == "junk.mcap":
        Path("junk.mcap").write_text("junk")
    refused = launch(ros, name, **arguments)
    assert refused.wait(180) == 1 and reason in ros.output(refused)


@needs_bags
@pytest.mark.parametrize("name", ["simulation", "record", "replay"])
def test_ctrl_c_while_the_processes_start_prints_no_traceback(ros, tmp_path, name):
    bags = {"record": {"bag": tmp_path / "new"}, "replay": {"bag": STORED_BAG}}
    started = launch(ros, name, namespace="fmcw_lidar", **bags.get(name, {}))
    ros.wait(lambda: ros.output(started).count("process started") >= 2)
    os.killpg(started.pid, signal.SIGINT)  # As a terminal does.
    assert started.wait(60) == 0
    assert not re.search("Traceback|KeyboardInterrupt|escalating", ros.output(started))


INTERRUPTED_IN_A_CALLBACK = """
import signal, weakref
from fmcw_lidar_ros.ros.launch.actions import SENSOR_ARGUMENTS, describe, sensor

def generate_launch_description():
    weakref.finalize(set(), signal.raise_signal, signal.SIGINT)
    return describe(SENSOR_ARGUMENTS, sensor)
"""


def test_ctrl_c_in_a_weakref_callback_prints_no_traceback(ros, tmp_path):
    """Python cannot raise from there, so it would print. Each import runs such a callback."""
    (tmp_path / "own.launch.py").write_text(INTERRUPTED_IN_A_CALLBACK)
    source = write_capture(tmp_path / "one", 1)
    started = ros.spawn(["ros2", "launch", tmp_path / "own.launch.py", f"source:={source}"])
    assert started.wait(60) == 0
    assert "ctrl-c" in ros.output(started) and "KeyboardInterrupt" not in ros.output(started)


def test_the_nodes_get_room_for_large_messages_and_a_shipped_config(ros, tmp_path, monkeypatch):
    if any(link != "lo" for _, link in socket.if_nameindex() if psutil.net_if_stats()[link].isup):
        pytest.skip("this profile reaches the network, so it needs a network namespace")
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if re.search("PROFILES_FILE|QOS_FROM_XML", name)]:
        monkeypatch.delenv(name)
    clouds = ros.listen(PointCloud2, "points")
    simulation = launch(ros, "simulation", config="config/navigation.yaml")
    ros.wait(lambda: clouds)
    segments = [own_segments(node.pid) for node in psutil.Process(simulation.pid).children()]
    # The profile's 32 MiB, and what Fast DDS adds to keep track of them.
    assert [max(file.stat().st_size for file in files) >> 20 for files in segments] == [33] * 3
    interrupt(simulation)


def test_the_view_is_launched_in_the_sensors_namespace(tab, ros, tmp_path):
    pytest.importorskip("viser")
    config = tmp_path / "config.yaml"
    config.write_text("/**:\n  ros__parameters: {method: periodogram, scan.columns: 4}\n")
    simulation = launch(ros, "simulation", config=config, view=True, view_address=0)
    tab.goto(ros.wait(lambda: re.search(r"view is at (http://[\d.:]+)", ros.output(simulation)))[1])
    wait_for(tab, "summary", f"in {ros.namespace[1:]}")
    wait_for(tab, "health", "driver streaming")
    tab.close()
    interrupt(simulation)
    assert ros.output(simulation).count("finished cleanly") == 4
