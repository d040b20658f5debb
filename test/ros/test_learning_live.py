"""The node learns a sweep that is off, and says so."""

import dataclasses
import itertools

import numpy as np
from live_data import SMALL
from ros_harness import ros  # noqa: F401

# isort: split
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import String

from fmcw_lidar_ros.estimation.samples import as_pairs
from fmcw_lidar_ros.formats.iq.metadata import encode_metadata
from fmcw_lidar_ros.formats.iq.table import to_table
from fmcw_lidar_ros.ros.transport.clouds import to_message
from fmcw_lidar_ros.ros.transport.topics import IQ_QOS
from fmcw_lidar_ros.sensor.frame import pattern_frame
from fmcw_lidar_ros.simulation.echo import synthesize


def test_the_diagnostics_say_what_was_learned_beside_what_was_stated(ros, rng):
    iq = ros.node.create_publisher(PointCloud2, "iq", IQ_QOS)
    metadata = ros.node.create_publisher(String, "metadata", 10)
    ros.start("estimator_node", max_delay=60.0, weak_search="always")
    ros.wait(lambda: iq.get_subscription_count() and metadata.get_subscription_count())
    laser, numbers = dataclasses.replace(SMALL.sensor, bandwidth=505e6), itertools.count()

    def has_learned():
        number, distance = next(numbers), rng.uniform(5, 250, SMALL.scan.beams)
        samples = as_pairs(synthesize(laser, distance, 0.0, 15.0, rng).astype(np.complex64))
        frame = pattern_frame(SMALL, number, (number + 10) * 10**8, slice(None), samples)
        metadata.publish(String(data=encode_metadata(SMALL)))
        iq.publish(to_message(to_table(frame), frame.stamp_ns, "lidar"))
        ros.spin(0.1)
        return [
            each["message"] for each in ros.statuses("estimator") if "learned" in each["message"]
        ]

    message = ros.wait(has_learned)[0]
    assert "bandwidth 5.0" in message and "(stated 5e+08)" in message
