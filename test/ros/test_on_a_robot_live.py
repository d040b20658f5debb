"""A second source, a first start, a dropped terminal and a system service."""

import os
import signal
import socket
import sys

import pytest
from live_data import SMALL_PARAMETERS, write_capture
from ros_harness import free_port, ros  # noqa: F401

# isort: split
from diagnostic_msgs.msg import DiagnosticStatus
from sensor_msgs.msg import PointCloud2

from fmcw_lidar_ros.ros.launch.wiring import NodeProcess


@pytest.mark.parametrize("executable", ["driver_node", "combined_node"])
def test_a_second_source_is_ignored_until_the_first_ends(ros, tmp_path, executable):
    clouds = ros.listen(PointCloud2, "points")
    keys = {"source": write_capture(tmp_path / "one", 1), "loop": True}
    if executable == "driver_node":
        ros.start("estimator_node")
    first = ros.start(executable, frame_id="first", **keys)
    ros.wait(lambda: clouds)
    ros.start(executable, frame_id="second", **keys)
    status = ros.status("estimator", lambda status: status["level"] == DiagnosticStatus.ERROR)
    assert "another namespace" in status["message"]
    count = len(clouds)
    ros.wait(lambda: len(clouds) > count + 10)
    assert {cloud.header.frame_id for cloud in clouds} == {"first"}
    ros.kill(first)
    ros.wait(lambda: clouds[-1].header.frame_id == "second")


def test_the_source_is_open_and_the_wait_is_reported_while_the_estimator_compiles(
    ros, tmp_path, monkeypatch
):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    with socket.create_server(("127.0.0.1", 0)) as device:
        node = ros.start("combined_node", source=f"tcp://127.0.0.1:{device.getsockname()[1]}")
        device.settimeout(120)
        with device.accept()[0]:
            assert "ready for I/Q" not in ros.output(node)
            ros.status("estimator", lambda status: "compiles" in status["message"])
    assert "a first start compiles" in ros.output(node)
    node.send_signal(signal.SIGINT)
    assert node.wait(30) == 0


def test_a_hang_up_ends_nothing_under_nohup(ros, tmp_path):
    (config := tmp_path / "c.yaml").write_text(str(SMALL_PARAMETERS))
    driver = NodeProcess("driver_node", {"source": f"tcp://127.0.0.1:{free_port()}"}, ros.namespace)
    words = ["demo", "--config", config, "--record", tmp_path / "bag"]
    node = ros.spawn(["nohup", *driver.command()])
    demo = ros.spawn(["nohup", sys.executable, "-m", "fmcw_lidar_ros", *words])
    clouds = ros.listen(PointCloud2, "/fmcw_lidar/points")
    ros.wait(lambda: clouds and ros.statuses("driver"))
    for process in (node, demo):
        os.killpg(process.pid, signal.SIGHUP)
    reports, count = len(ros.statuses("driver")), len(clouds)
    ros.wait(lambda: len(ros.statuses("driver")) > reports + 1 and len(clouds) > count + 10, 60)
    assert node.poll() is None and demo.poll() is None


def test_a_node_needs_no_home_and_names_the_remedy_if_it_cannot_log(ros, tmp_path):
    (tmp_path / "file").touch()
    # The node itself would write into the real home.
    code = (
        "from fmcw_lidar_ros.ros import runner; import os; runner.find_home(); os.environ['HOME']"
    )
    assert ros.spawn(["env", "-u", "HOME", sys.executable, "-c", code]).wait(60) == 0
    driver = NodeProcess("driver_node", {}, ros.namespace).command()
    node = ros.spawn(["env", "-u", "ROS_LOG_DIR", f"HOME={tmp_path}/file", *driver])
    assert node.wait(60) == 1 and "set ROS_LOG_DIR" in ros.output(node)
