"""Three hosts as network namespaces, joined by links that lead nowhere else."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from live_data import LARGE, write_capture
from ros_harness import ros  # noqa: F401

from fmcw_lidar_ros.ros.launch.wiring import NodeProcess

PROFILE = Path(__file__).parents[2] / "config" / "fastdds_network.xml"
PRINT_SCANS = """
import rclpy
from sensor_msgs.msg import PointCloud2

def show(cloud):
    stamp = cloud.header.stamp
    print("scan", round(10 * stamp.sec + stamp.nanosec / 1e8), flush=True)

rclpy.init()
node = rclpy.create_node("listener")
node.create_subscription(PointCloud2, "/fmcw_lidar/points", show, 100)
rclpy.spin(node)
"""


def ip(*words):
    return subprocess.run(["ip", *words], check=True, capture_output=True, text=True).stdout


def are_links_running(host):
    links = json.loads(ip("-json", "-n", host, "link", "show", "type", "veth"))
    return all(link["operstate"] == "UP" for link in links)


@pytest.fixture
def hosts():
    names = [f"fmcw{os.getpid()}_{number}" for number in range(3)]
    if not shutil.which("ip") or subprocess.run(["ip", "netns", "add", names[0]]).returncode:
        pytest.skip("network namespaces need root and iproute2")
    try:
        ip("-n", names[0], "link", "set", "lo", "up")
        for number, name in enumerate(names[1:], 1):
            ip("netns", "add", name)
            ip("-n", name, "link", "set", "lo", "up")
            link = f"to{number}"
            ip("-n", names[0], "link", "add", link, "type", "veth", "peer", "wire", "netns", name)
            for host, device, last in ((names[0], link, 1), (name, "wire", 2)):
                ip("-n", host, "address", "add", f"10.99.{number}.{last}/24", "dev", device)
                ip("-n", host, "link", "set", device, "up")
        yield names
    finally:
        for name in names:
            subprocess.run(["ip", "netns", "delete", name], capture_output=True)


def test_each_scan_arrives_once_and_a_dead_hosts_share_is_taken_over(hosts, ros, tmp_path):
    def start(host, command):
        profiles = [f"{n}_DEFAULT_PROFILES_FILE={PROFILE}" for n in ("FASTDDS", "FASTRTPS")]
        return ros.spawn(["ip", "netns", "exec", host, "env", *profiles, *command])

    def scans():
        lines = ros.output(listener).split("\n")[:-1]
        return [int(line.split()[1]) for line in lines if line.startswith("scan")]

    def wait_for_ten_in_a_row():
        newest = max(scans(), default=0)
        ros.wait(lambda: any({*range(n, n + 10)} <= {*scans()} for n in scans() if n > newest))

    def received(host):
        return int(ip("netns", "exec", host, "cat", "/sys/class/net/wire/statistics/rx_bytes"))

    # Linux may take a second to mark a link as running, and Fast DDS skips one that is not.
    ros.wait(lambda: all(map(are_links_running, hosts)))
    listener = start(hosts[0], [sys.executable, "-c", PRINT_SCANS])
    estimators = [
        start(hosts[n], NodeProcess("estimator_node", {"shard": n, "max_delay": 60.0}).command())
        for n in (1, 2)
    ]
    capture = write_capture(tmp_path / "one", 1, LARGE)
    settings = {"source": capture, "loop": True, "shards": 2, "stamp": "device"}
    start(hosts[0], NodeProcess("driver_node", settings).command())
    ros.wait(lambda: min(map(received, hosts[1:])) > 3e6)  # The I/Q does cross the links.
    wait_for_ten_in_a_row()
    ros.kill(estimators[0])
    ros.spin(0.3)
    wait_for_ten_in_a_row()
    ros.kill(listener)
    assert len(scans()) == len(set(scans()))
