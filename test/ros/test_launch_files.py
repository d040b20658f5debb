"""These need a ROS 2 install, with this package built and sourced."""

import re
import signal
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
from live_data import beams_of, write_capture
from ros_harness import ros  # noqa: F401

# isort: split
from ament_index_python import get_packages_with_prefixes
from sensor_msgs.msg import PointCloud2

from fmcw_lidar_ros.formats.point_cloud import stamp_ns

pytest.importorskip("launch_ros", reason="ros2 launch comes only with a ROS 2 install")
if "fmcw_lidar_ros" not in get_packages_with_prefixes():
    pytest.skip("the package is not built with colcon and sourced", allow_module_level=True)


def launch(ros, name, **arguments):
    words = [f"{key}:={value}" for key, value in {"namespace": ros.namespace, **arguments}.items()]
    return ros.spawn(["ros2", "launch", "-n", "fmcw_lidar_ros", f"{name}.launch.py", *words])


def interrupt(process):
    process.send_signal(signal.SIGINT)
    assert process.wait(60) == 0


def test_the_manuals_subscriber_reads_the_simulation(ros):
    page = (Path(__file__).parents[2] / "docs" / "interfaces.md").read_text(encoding="utf-8")
    simulation = launch(ros, "simulation", scene="highway", namespace="fmcw_lidar")
    listener = ros.spawn([sys.executable, "-c", re.search("```python(.*?)```", page, re.S)[1]])
    ros.wait(lambda: re.search(r"[1-9]\d* of \d+ points come closer", ros.output(listener)))
    ros.kill(listener)
    interrupt(simulation)
    assert ros.output(simulation).count("finished cleanly") == 3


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


@pytest.mark.skipif(not find_spec("ros2bag"), reason="ros2 bag is not installed")
def test_a_recording_replays_to_the_same_clouds(ros, tmp_path):
    clouds, bag = ros.listen(PointCloud2, "points"), tmp_path / "bag"
    iq = ros.node.resolve_topic_name("iq")
    recording = launch(ros, "record", source=write_capture(tmp_path / "long", 200), bag=bag)
    ros.wait(lambda: ros.node.count_subscribers(iq) == 2)
    first = len(clouds)
    ros.wait(lambda: len(clouds) > first + 15)
    interrupt(recording)
    live = {stamp_ns(cloud.header): cloud.data for cloud in clouds}
    replayed = ros.listen(PointCloud2, "points")
    replay = launch(ros, "replay", bag=bag, rate=2)
    ros.wait(lambda: replay.poll() is not None)
    shared = [cloud for cloud in replayed if stamp_ns(cloud.header) in live]
    assert len(shared) >= 5
    assert all(cloud.data == live[stamp_ns(cloud.header)] for cloud in shared)
