"""The view beside running nodes."""

import math
import re
import signal
import sys
import time

import numpy as np
import psutil
import pytest
from browsing import open_page, tab, wait_for  # noqa: F401
from live_data import SMALL, Device, true_ranges, whole_scan
from ros_harness import free_port, ros  # noqa: F401
from stored_iq import bag_records, write_bag

# isort: split
from geometry_msgs.msg import Twist, Vector3
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import UInt8MultiArray, UInt32

from fmcw_lidar_ros.formats.iq.metadata import decode_metadata
from fmcw_lidar_ros.formats.point_cloud import stamp_ns
from fmcw_lidar_ros.formats.scan_packet import unpack_scan
from fmcw_lidar_ros.ros.transport.topics import VIEW_LEASE, VIEW_REQUEST, VIEW_SCAN

COMMAND = [sys.executable, "-m", "fmcw_lidar_ros"]


def page_of(ros, process):
    return ros.wait(lambda: re.search(r"the view is at (http://[\d.:]+)", ros.output(process)))[1]


def viewer_of(process):
    children = psutil.Process(process.pid).children()
    return next(c for c in children if any(".view." in word for word in c.cmdline()))


def test_the_estimator_sends_scans_and_a_beams_samples_only_while_a_view_asks(ros):
    port, packets = free_port(), ros.listen(UInt8MultiArray, VIEW_SCAN)
    clouds, request = (
        ros.listen(PointCloud2, "points"),
        ros.node.create_publisher(UInt32, VIEW_REQUEST, 1),
    )

    def ask(beam):
        request.publish(UInt32(data=beam))
        return unpack_scan(bytes(packets[-1].data), decode_metadata) if packets else None

    with Device(port):
        ros.start("combined_node", source=f"tcp://127.0.0.1:{port}", frame_id="front")
        ros.wait(lambda: len(clouds) >= 3)
        assert not packets
        assert ros.wait(lambda: ask(10**9)).raw is None
        packet = ros.wait(lambda: (packet := ask(7)).raw and packet)
        ros.wait(lambda: packet.scan.stamp_ns in [stamp_ns(cloud.header) for cloud in clouds])

        def has_stopped():
            latest = unpack_scan(bytes(packets[-1].data), decode_metadata).scan.stamp_ns
            return stamp_ns(clouds[-1].header) - latest > VIEW_LEASE / 2 * 1e9

        ros.wait(has_stopped)
    assert (packet.frame_id, packet.raw.number) == ("front", 7)
    np.testing.assert_array_equal(packet.raw.samples, whole_scan(0).samples[[7]])
    np.testing.assert_allclose(packet.scan.returns.range, true_ranges(SMALL), atol=0.5)


def test_the_demos_page_tells_its_warnings_and_its_end_and_never_holds_it_up(tab, ros, tmp_path):
    pytest.importorskip("viser")
    config = tmp_path / "small.yaml"
    config.write_text(
        "/**:\n  ros__parameters:\n    max_delay: 60\n    scan: {columns: 20, rings: 8}\n"
        "/fmcw_lidar/driver:\n  ros__parameters:\n    min_range: 1.0\n"
    )
    clouds = ros.listen(PointCloud2, "/fmcw_lidar/points")
    demo = ros.spawn([*COMMAND, "demo", "--config", config, "--view-address", "0"])
    open_page(tab, page_of(ros, demo))
    wait_for(tab, "summary", "from 160 beams")
    wait_for(tab, "health", re.compile("driver streaming.*estimator.*min_range is ignored"))
    drive = ros.node.create_publisher(Twist, "/cmd_vel", 1)

    def has_logged_warning():
        drive.publish(Twist(linear=Vector3(x=math.nan)))
        return "simulator ignored cmd_vel" in tab.inner_text("#health")

    ros.wait(has_logged_warning)
    tab.get_by_role("textbox", name="Beam").fill("5")
    wait_for(tab, "echoes", "Beam 5 of scan")
    tab.locator("img[src^='blob:']").wait_for()

    viewer, own = viewer_of(demo), psutil.Process(demo.pid)
    assert viewer.nice() > own.nice() or own.nice() == 19
    (simulator,) = (c for c in own.children() if "simulator" in c.cmdline()[2])
    simulator.suspend()
    wait_for(tab, "health", "old, and so grey")
    simulator.resume()
    tab.locator("#health", has_not_text="grey").wait_for()

    def wait_for_new_clouds():
        later = time.time_ns() + 300_000_000
        ros.wait(lambda: clouds and stamp_ns(clouds[-1].header) > later)

    viewer.suspend()
    wait_for_new_clouds()
    viewer.terminate()
    viewer.resume()
    wait_for_new_clouds()
    demo.send_signal(signal.SIGINT)
    assert demo.wait(60) == 0
    wait_for(tab, "stopped", "The program has ended")
    assert not tab.locator("#health").is_visible()


def test_play_serves_its_bag_until_it_is_stopped(ros, tmp_path):
    pytest.importorskip("viser")
    write_bag(tmp_path / "bag", bag_records([whole_scan(0), whole_scan(1)]))
    ros.listen(PointCloud2, "/fmcw_lidar/iq")  # Or it would wait for a subscriber.
    play = ros.spawn([*COMMAND, "play", tmp_path / "bag", "--view-address", "0"])
    page_of(ros, play)
    ros.wait(lambda: "played 2" in ros.output(play))
    viewer = viewer_of(play)
    play.send_signal(signal.SIGINT)
    assert play.wait(60) == 0 and not viewer.is_running()
