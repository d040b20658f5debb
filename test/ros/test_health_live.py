"""A blind beam is never open space, and diagnostics say what is wrong, through a real node."""

import dataclasses
import itertools

import numpy as np
import pytest
from live_data import SMALL
from ros_harness import ros  # noqa: F401

# isort: split
from diagnostic_msgs.msg import DiagnosticStatus
from sensor_msgs.msg import LaserScan, PointCloud2
from std_msgs.msg import String

from fmcw_lidar_ros.estimation.status import STATUS_NAMES
from fmcw_lidar_ros.formats.iq.metadata import encode_metadata
from fmcw_lidar_ros.formats.iq.table import to_table
from fmcw_lidar_ros.ros.transport.clouds import to_message
from fmcw_lidar_ros.ros.transport.topics import IQ_QOS
from fmcw_lidar_ros.sensor.frame import pattern_frame
from fmcw_lidar_ros.simulation.echo import synthesize

LEVEL = dataclasses.replace(SMALL, scan=dataclasses.replace(SMALL.scan, elevation_deg=(0, 0.1)))
WALL = np.linspace(10.0, 20.0, LEVEL.scan.beams)


def pairs(rng, distance, snr_db):
    return synthesize(LEVEL.sensor, distance, 0.0, snr_db, rng)[..., None].view(np.float32)


@pytest.fixture
def show(ros):
    """Sends samples as scans, and returns the readings once a report has these words."""
    scans, numbers = ros.listen(LaserScan, "scan"), itertools.count()
    iq = ros.node.create_publisher(PointCloud2, "iq", IQ_QOS)
    metadata = ros.node.create_publisher(String, "metadata", 10)
    never_withheld = {"laser_scan.max_unknown": 1, "laser_scan.min_valid_share": 0}
    ros.start("estimator_node", max_delay=60.0, weak_search="always", **never_withheld)
    ros.wait(lambda: iq.get_subscription_count() and metadata.get_subscription_count())
    ros.wait(lambda: ros.node.count_publishers(f"{ros.namespace}/scan") and ros.status("estimator"))
    metadata.publish(String(data=encode_metadata(LEVEL)))

    def send(samples):
        number = next(numbers)
        frame = pattern_frame(LEVEL, number, (number + 10) * 10**8, slice(None), samples)
        del scans[:]
        iq.publish(to_message(to_table(frame), frame.stamp_ns, "lidar"))
        return np.array(ros.wait(lambda: scans)[0].ranges)

    def run(samples, words=None, level=None):
        ranges = send(samples)
        for _ in range(100 if words else 0):
            status = ros.statuses("estimator")[-1]
            if words in status["message"]:
                assert status["level"] == level
                assert sum(status[f"{name}_beams"] for name in STATUS_NAMES) == status["beams"]
                return ranges
            ros.spin(0.1)
            send(samples)
        assert not words, ros.statuses("estimator")[-1]
        return ranges

    return run


def test_only_a_usable_beam_that_held_nothing_is_open_space(show, rng):
    wall = pairs(rng, WALL, 20.0)
    for broken in (0 * wall, 0 * wall + 123, wall * np.float32([1, 0]), wall * np.nan):
        assert np.isnan(show(broken)).all()
    show(0 * wall, "the receiver seems broken", DiagnosticStatus.ERROR)
    assert np.isposinf(show(pairs(rng, WALL, -np.inf), "dark", DiagnosticStatus.WARN)).all()
    fence = np.column_stack([WALL / 2, WALL])
    assert not np.isposinf(show(pairs(rng, fence, 20.0))).any()
    hidden = pairs(rng, np.column_stack([WALL, 0 * WALL + 1.5]), [0.0, 30.0])
    show(hidden, "set min_range to 2.4", DiagnosticStatus.WARN)
    assert np.isfinite(show(wall, "estimating", DiagnosticStatus.OK)).all()
