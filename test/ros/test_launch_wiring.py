"""What the launch files decide, as far as that needs no `ros2 launch`."""

import ast
import asyncio
import contextlib
import re
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from fmcw_lidar_ros import InputError
from fmcw_lidar_ros.ros.launch import dds
from fmcw_lidar_ros.ros.launch.bag_commands import (
    play_command,
    player_name,
    queue_option,
    record_command,
    recorded_shards,
)
from fmcw_lidar_ros.ros.launch.ctrl_c import leave_ctrl_c_to_launch
from fmcw_lidar_ros.ros.launch.wiring import LAUNCHED, find_config, plan_sensor, plan_simulation

ROOT = Path(__file__).parents[2]
PROFILE = ROOT / "config" / "fastdds_network.xml"
FROM_ROS = {"ament_index_python", "launch", "launch_ros", "rosbag2_py"}
# rclpy depends on these two, so every ROS install has them.
BARE_PYTHON = """
import importlib, sys
class OnlyWhatRosShips:
    def find_spec(self, name, *_):
        allowed = {"fmcw_lidar_ros", "numpy", "yaml", *sys.stdlib_module_names}
        if name.partition(".")[0] not in allowed and not name.startswith("_sysconfigdata"):
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, OnlyWhatRosShips())
for module in sys.argv[1].split():
    importlib.import_module(module)
from fmcw_lidar_ros.ros.launch.wiring import gather, plan_sensor, plan_simulation
for config in sys.argv[2:]:
    given = gather(config, {"scene": "highway", "source": config}, "/front")
    assert plan_simulation(given) and plan_sensor(given)
"""


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


def test_the_launch_process_imports_only_what_ros_ships():
    """`ros2` runs under the system's Python, whatever virtual environment the nodes have."""
    folder = "fmcw_lidar_ros.ros.launch"
    need_launch = {f"{folder}.actions", f"{folder}.children"}
    files = [*ROOT.glob("launch/*.py"), *(ROOT / f"{n.replace('.', '/')}.py" for n in need_launch)]
    modules = {name for path in files for name in imported_by(path)} - need_launch
    others = " ".join(name for name in modules if name.partition(".")[0] not in FROM_ROS)
    configs = [path for path in ROOT.glob("config/*.yaml") if "/**" in path.read_text()]
    configs.append(ROOT / "test" / "stored" / "config_v1.yaml")  # It names tables.
    subprocess.run([sys.executable, "-c", BARE_PYTHON, others, *configs], check=True)


def test_ctrl_c_wakes_a_running_launch_and_raises_only_outside_one():
    async def launch():
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            pytest.fail("Ctrl-C raised inside the event loop")

    (reader, writer), loop = socket.socketpair(), asyncio.new_event_loop()
    writer.setblocking(False)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    wakeup = signal.set_wakeup_fd(writer.fileno())
    with reader, writer, contextlib.closing(loop):
        try:
            leave_ctrl_c_to_launch()
            loop.run_until_complete(launch())
            assert list(reader.recv(8, socket.MSG_DONTWAIT)) == [signal.SIGINT]
            with pytest.raises(KeyboardInterrupt):
                signal.raise_signal(signal.SIGINT)
        finally:
            signal.set_wakeup_fd(wakeup)
            signal.signal(signal.SIGINT, handler)


def test_a_shipped_config_is_found_from_anywhere_unless_the_user_has_one(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("navigation.yaml", "config/navigation.yaml"):
        assert find_config(name, ROOT) == str(ROOT / "config" / "navigation.yaml")
    Path("navigation.yaml").touch()
    for name in ("navigation.yaml", "mine/navigation.yaml", "config/absent.yaml"):
        assert find_config(name, ROOT) == name


@pytest.fixture
def room(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(dds, "_SHARED_MEMORY", tmp_path)
    return shutil.disk_usage(tmp_path).total


def test_our_dds_profile_is_used_unless_the_user_has_set_dds_up(room):
    variables = dds.large_messages({}, PROFILE, 1)
    assert variables["FASTDDS_DEFAULT_PROFILES_FILE"] == str(PROFILE)
    for name in ("FASTDDS_DEFAULT_PROFILES_FILE", "FASTRTPS_DEFAULT_PROFILES_FILE"):
        assert dds.large_messages({name: "mine.xml"}, PROFILE, 1) == {}
    assert dds.large_messages({"FASTDDS_BUILTIN_TRANSPORTS": "UDPv4"}, PROFILE, 1) == {}
    assert dds.large_messages({"RMW_IMPLEMENTATION": "rmw_zenoh_cpp"}, PROFILE, 1) == {}
    Path("DEFAULT_FASTRTPS_PROFILES.xml").touch()
    assert dds.large_messages({}, PROFILE, 1) == {}


def test_our_dds_profile_is_not_used_without_the_shared_memory_for_it(room):
    with pytest.warns(UserWarning, match="--shm-size"):
        assert dds.large_messages({}, PROFILE, room >> 20) == {}


def test_a_command_calls_no_other_host_whatever_the_user_has_set():
    peers = {
        "ROS_STATIC_PEERS": "127.0.0.2",
        "ROS_DISCOVERY_SERVER": "127.0.0.2:11811",
        "ROS2_EASY_MODE": "127.0.0.2",
        "FASTDDS_ENVIRONMENT_FILE": "servers.json",
    }
    environment = {**peers, "RMW_IMPLEMENTATION": "rmw_cyclonedds_cpp"}
    with pytest.warns(UserWarning, match="in place of rmw_cyclonedds_cpp"):
        dds.confine(environment)
    assert not peers.keys() & environment.keys()
    assert environment["RMW_IMPLEMENTATION"] == "rmw_fastrtps_cpp"


def test_a_simulation_keeps_the_simulators_time_whatever_the_real_device_needs():
    given = {"stamp": "ros", "stamp_offset": -37.0, "publish_clock": True}
    simulator, estimator, driver = (node.parameters for node in plan_simulation(given))
    assert driver["stamp"] == "device" and "stamp_offset" not in driver
    assert driver["use_sim_time"] and estimator["use_sim_time"] and "use_sim_time" not in simulator
    assert not any("use_sim_time" in node.parameters for node in plan_simulation({}))


def test_a_recording_takes_every_shard_of_one_sensor_and_no_output(tmp_path):
    pattern = record_command(tmp_path / "new", "/a")[-1]
    wanted = ["/a/iq", "/a/iq_12", "/a/metadata", "/tf_static"]
    others = ["/a/points", "/a/iq_old", "/b/iq", "/b/a/iq", "/tf"]
    assert [topic for topic in wanted + others if re.search(pattern, topic)] == wanted
    with pytest.raises(InputError, match="exists"):
        record_command(tmp_path, "/a")


@pytest.mark.parametrize(
    ("given", "options", "expected"),
    [
        ({}, {}, 1),
        ({}, {"recorders": 1}, 2),
        ({}, {"recorders": 1, "one_process": True}, 2),
        ({"shards": 3}, {"recorders": 1}, 6),
        ({"shards": 3}, {"estimators": False}, 0),
        ({"wait_for_subscribers": 1}, {"recorders": 1}, 2),
    ],
)
def test_a_capture_waits_for_all_that_is_launched_beside_it(given, options, expected):
    assert plan_sensor(given, **options)[-1].parameters[LAUNCHED] == expected


def test_a_replay_starts_paused_and_leaves_out_what_the_estimator_publishes():
    page = (ROOT / "docs" / "interfaces.md").read_text(encoding="utf-8")
    table = page.partition("## Topics")[2].partition("\n## ")[0]
    rows = [line.split("|") for line in table.splitlines() if line.count("|") == 5]
    topics = [t for row in rows if row[3].strip() == "estimator" for t in row[1].split(",")]
    words = play_command(Path("bag"), "/front", 1.0, loop=False, clock=True)
    assert len(topics) > 5 and {f"/front/{topic.strip(' `')}" for topic in topics} <= set(words)
    assert "--start-paused" in words and "--delay" not in words
    assert "__ns:=/front" in words and player_name("/front") == "/front/rosbag2_player"
    assert player_name("/fmcw_lidar") == player_name("/") == "/rosbag2_player"


def test_ros2_bag_gets_the_queue_that_iq_needs(tmp_path):
    qos = yaml.safe_load(Path(queue_option(tmp_path, "/a")[1]).read_text())
    assert [qos[topic]["depth"] for topic in ("/a/iq", "/a/iq_1", "/a/iq_64")] == [64] * 3


def test_a_replay_takes_its_shards_from_the_bag():
    counts = {"/a/metadata": 2, "/a/iq_2": 1, "/a/iq_1": 1, "/a/iq": 0, "/iq": 1, "/metadata": 1}
    assert recorded_shards(Path("bag"), "/a", counts) == [1, 2]
    assert recorded_shards(Path("bag"), "/", counts) == [0]
    for namespace, topics, reason in [
        ("/b", counts, "no I/Q in /b; give namespace:=/ or namespace:=/a"),
        ("/a", {"/a/points": 3}, "no I/Q: it holds /a/points"),
        ("/a", {"/a/iq": 3}, "no /a/metadata"),
    ]:
        with pytest.raises(InputError, match=reason):
            recorded_shards(Path("bag"), namespace, topics)
