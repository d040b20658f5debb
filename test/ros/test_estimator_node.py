import array
import csv
import dataclasses
import struct

import numpy as np
import psutil
from live_data import LARGE, SMALL, Device, beams_of, whole_scan, write_capture
from ros_harness import free_port, ros  # noqa: F401

# isort: split
from diagnostic_msgs.msg import DiagnosticStatus
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import String

from fmcw_lidar_ros import Sensor
from fmcw_lidar_ros.formats.iq.metadata import encode_metadata
from fmcw_lidar_ros.formats.iq.table import to_table
from fmcw_lidar_ros.formats.point_cloud import read_table, stamp_ns
from fmcw_lidar_ros.ros.transport.clouds import to_message
from fmcw_lidar_ros.ros.transport.topics import IQ_QOS
from fmcw_lidar_ros.sensor.frame import Description
from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern

SINUSOIDAL = Description(Sensor(modulation="sinusoidal", bandwidth=300e6), SMALL.scan)

# A serialized cloud that claims 2**32 - 1 fields.
LYING_BYTES = b"\0\1\0\0" + struct.pack("<7I", 0, 0, 1, 0, 1, 1, 2**32 - 1)


def iq_message(frame):
    return to_message(to_table(frame), frame.stamp_ns, "lidar")


def test_the_reference_street_through_driver_and_estimator(ros, reference):
    clouds = ros.listen(PointCloud2, "points")
    ros.start("estimator_node", max_delay=60.0, weak_search="always")
    ros.status("estimator")
    capture, config = str(reference / "street.sigmf-meta"), reference / "street.yaml"
    ros.start("driver_node", "--params-file", config, source=capture)
    ros.wait(lambda: len(clouds) == 2)
    with (reference / "street_truth.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if np.isfinite(float(row["range"] or "nan"))]
    points = np.concatenate([read_table(cloud) for cloud in clouds])
    assert len(points) == len(rows) == 1256
    truth = {key: np.array([float(row[key]) for row in rows]) for key in rows[0]}
    ranges = np.linalg.norm([points[axis] for axis in "xyz"], axis=0)
    np.testing.assert_allclose(ranges, truth["range"], atol=0.4)
    np.testing.assert_allclose(points["velocity"], truth["velocity"], atol=0.4)
    np.testing.assert_allclose(np.arctan2(points["y"], points["x"]), truth["azimuth"], atol=1e-4)


def test_clouds_resume_after_any_restart(ros):
    def resume(description=SMALL):
        ros.spin(0.3)
        del clouds[:]
        ros.wait(lambda: len(clouds) >= 3)
        assert beams_of(clouds[-1], description) == list(range(48))

    port = free_port()
    clouds, seen = ros.listen(PointCloud2, "points"), ros.listen(PointCloud2, "points")
    settings = {"driver_node": {"source": f"tcp://127.0.0.1:{port}"}, "estimator_node": {}}
    nodes = {name: ros.start(name, **settings[name]) for name in settings}
    ros.status("driver", lambda s: "waiting for the device" in s["message"])
    with Device(port):
        resume()
        for name, node in nodes.items():
            ros.kill(node)
            ros.start(name, **settings[name])
            resume()
    with Device(port, SINUSOIDAL):  # Its counter and clock are back at the start.
        resume(SINUSOIDAL)
    # Under the other sweep's description, no beam would be at its true range.
    assert all(beams_of(cloud) for cloud in seen)
    assert np.all(np.diff([stamp_ns(cloud.header) for cloud in seen]) > 0)


def test_bad_messages_are_counted_and_never_make_a_wrong_point(ros, rng):
    clouds = ros.listen(PointCloud2, "points")
    iq = ros.node.create_publisher(PointCloud2, "iq", IQ_QOS)
    metadata = ros.node.create_publisher(String, "metadata", 10)  # Not latched, as in some players.
    ros.start("estimator_node", max_delay=60.0)
    ros.status("estimator")
    ros.wait(lambda: iq.get_subscription_count() and metadata.get_subscription_count())
    metadata.publish(String(data=encode_metadata(SMALL)))
    for text in ("[" * 5000, '{"version": 99}'):
        metadata.publish(String(data=text))
    metadata.publish(LYING_BYTES[:4] + struct.pack("<I", 1000) + b"cut\0")
    lying, short = iq_message(whole_scan(0)), iq_message(whole_scan(0))
    lying.width, short.data = 2**32 - 1, array.array("B", b"abc")
    outside = dataclasses.replace(whole_scan(0), beam=whole_scan(0).beam + 1)
    for message in (lying, short, PointCloud2(), iq_message(outside), LYING_BYTES):
        iq.publish(message)
    ros.status("estimator", lambda s: s["bad_messages"] == 8)

    samples = whole_scan(1).samples.astype(np.float32)
    samples[3, 100], samples[4] = np.nan, np.inf
    iq.publish(iq_message(dataclasses.replace(whole_scan(1), samples=samples)))
    ros.wait(lambda: clouds)
    assert set(range(48)) - {3, 4} <= set(beams_of(clouds[0])) <= set(range(48)) - {4}

    # I/Q that is ahead of its metadata waits for it.
    iq.publish(iq_message(whole_scan(5, SINUSOIDAL)))
    ros.spin(0.3)
    assert len(clouds) == 1
    metadata.publish(String(data=encode_metadata(SINUSOIDAL)))
    ros.wait(lambda: len(clouds) == 2)
    assert beams_of(clouds[1]) == list(range(48))

    # At 10,000 scans a second, no time is left to search empty beams for weak echoes.
    hurried = Description(Sensor(), ScanPattern(rate=1e4, columns=100, rings=4))
    noise = rng.normal(0, 100, (400, 800, 2)).astype(np.int16)
    metadata.publish(String(data=encode_metadata(hurried)))
    iq.publish(iq_message(dataclasses.replace(whole_scan(6, hurried), samples=noise)))
    ros.status("estimator", lambda s: s["skipped_beams"] > 200 and s["lost_scans"] == 3)


def test_an_overloaded_estimator_drops_whole_scans_and_stays_bounded(ros, tmp_path):
    clouds = ros.listen(PointCloud2, "points")
    capture = write_capture(tmp_path / "one", 1, LARGE)
    settings = {"source": capture, "loop": True, "playback_rate": 10.0, "max_delay": 0.2}
    node = ros.start("combined_node", method="periodogram", **settings)
    ros.status("estimator", lambda s: "overloaded" in s["message"])
    memory = psutil.Process(node.pid).memory_info().rss
    first = ros.status("estimator")
    last = ros.status("estimator", lambda s: s["dropped_scans"] > first["dropped_scans"] + 150)
    ros.wait(lambda: len(clouds) >= 16)
    assert psutil.Process(node.pid).memory_info().rss < memory + 130e6
    assert last["lost_beams"] == 0
    assert last["beams"] == 400 * last["scans"]
    # It jumps to recent scans, and does not work through a backlog. After a stall of the driver,
    # the next scan may itself be recent, so one gap proves nothing.
    assert np.median(np.diff([stamp_ns(cloud.header) for cloud in clouds[-11:]])) > 1.5e7
    assert "overloaded" in ros.output(node)


def test_each_scan_goes_to_one_shard_and_a_dead_ones_share_is_taken_over(ros):
    def scans():
        return [round(stamp_ns(cloud.header) / 1e8) for cloud in clouds]

    def all_of_the_next(count):
        del clouds[:]
        ros.wait(lambda: any(set(range(n, n + count)) <= set(scans()) for n in scans()))
        assert len(scans()) == len(set(scans()))

    port, clouds = free_port(), ros.listen(PointCloud2, "points")
    ros.listen(PointCloud2, "iq_1")  # As a recorder would, which takes no share.
    estimators = [
        ros.start("estimator_node", "-r", f"__node:=estimator_{n}", shard=n, max_delay=60.0)
        for n in (1, 2)
    ]
    ros.start("driver_node", source=f"tcp://127.0.0.1:{port}", shards=2, stamp="device")
    with Device(port):
        for name in ("estimator_1", "estimator_2"):
            ros.status(name, lambda s: s["scans"] > 0)
        all_of_the_next(8)
        ros.kill(estimators[0])
        ros.spin(0.5)
        all_of_the_next(8)
        ros.status("driver", lambda s: s["message"] == "1 of 2 estimators are alive")


def test_a_warning_about_the_sensor_is_logged_once_and_stands_while_it_does(ros):
    twice = [(0, 0), (1e-6, 5e8), (2e-6, 0), (3e-6, 5e8), (4e-6, 0)]  # It repeats within a period.
    port = free_port()
    node = ros.start("combined_node", source=f"tcp://127.0.0.1:{port}")
    with Device(port, Description(Sensor(twice), SMALL.scan)):
        first = ros.status("estimator", lambda s: "cannot tell apart" in s["message"])
        later = ros.status("estimator", lambda s: s["scans"] > first["scans"])
    assert later["message"] == first["message"] and later["level"] == DiagnosticStatus.WARN
    with Device(port):
        ros.status("estimator", lambda s: s["message"] == "estimating")
    assert ros.output(node).count("cannot tell apart") == 1
