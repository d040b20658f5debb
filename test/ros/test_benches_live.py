"""A reference channel and several echoes, through real nodes."""

import numpy as np
import pytest
from live_data import SMALL
from ros_harness import ros  # noqa: F401

# isort: split
from sensor_msgs.msg import LaserScan, PointCloud2

from fmcw_lidar_ros import Sensor
from fmcw_lidar_ros.formats.captures.sigmf_writer import SigmfWriter
from fmcw_lidar_ros.formats.point_cloud import read_table
from fmcw_lidar_ros.sensor.frame import Description, pattern_frame
from fmcw_lidar_ros.simulation.echo import synthesize_channels

# Without its reference, no beam of a sweep that is bent so far gives its true range.
BENT = Description(Sensor(real_valued=True, reference_delay=83e-9), SMALL.scan)
BEND = 0.03
RANGES = np.linspace(10.0, 100.0, SMALL.scan.beams)


def write_capture(path, description, *channels):
    with SigmfWriter(path) as writer:
        writer.write(pattern_frame(description, 0, 10**9, slice(None), *channels))
    return {"source": str(writer.meta_path), "loop": True, "playback_rate": 0.5}


def ranges_of(cloud):
    return np.linalg.norm([cloud[axis] for axis in "xyz"], axis=0)


def test_the_reference_reaches_each_shard(ros, tmp_path, rng):
    channels = synthesize_channels(BENT.sensor, RANGES, 3.0, 20.0, rng, BEND)
    names = [f"estimator_{shard}" for shard in (1, 2)]
    clouds = ros.listen(PointCloud2, "points")
    for shard, name in enumerate(names, 1):
        options = {"shard": shard, "max_range": 120.0, "weak_search": "always"}
        ros.start("estimator_node", "-r", f"__node:={name}", **options)
    ros.start("driver_node", shards=2, **write_capture(tmp_path / "a", BENT, *channels))
    for name in names:
        ros.status(name, lambda s: s["scans"] > 0 and s["valid_share"] == 1)
    for cloud in ros.wait(lambda: clouds):
        assert ranges_of(read_table(cloud)) == pytest.approx(RANGES, abs=0.05)


def test_a_dead_reference_is_named_once_and_is_not_open_space(ros, tmp_path, rng):
    samples, reference = synthesize_channels(BENT.sensor, RANGES, 3.0, 20.0, rng, BEND)
    scans = ros.listen(LaserScan, "scan")
    capture = write_capture(tmp_path / "a", BENT, samples, np.zeros_like(reference))
    node = ros.start("combined_node", max_range=120.0, **capture)
    status = ros.status("estimator", lambda s: s["unusable_beams"] > 6 * len(RANGES))
    assert "reference" in status["message"] and status["points"] == 0
    assert ros.output(node).count(status["message"]) == 1
    ros.status("estimator", lambda s: s["withheld_scans"] > 0)
    assert not scans


def test_two_echoes_of_a_beam_are_two_points(ros, tmp_path, rng):
    distance = np.column_stack([RANGES / 4 + 30, RANGES / 5 + 3])
    iq, _ = synthesize_channels(SMALL.sensor, distance, 0.0, [20.0, 14.0], rng)
    clouds = ros.listen(PointCloud2, "points")
    capture = write_capture(tmp_path / "a", SMALL, iq[..., None].view(np.float32))
    ros.start("combined_node", max_echoes=2, weak_search="always", **capture)
    cloud = read_table(ros.wait(lambda: clouds)[0])
    assert cloud["echo"].tolist() == [0, 1] * len(RANGES)
    assert ranges_of(cloud) == pytest.approx(distance.ravel(), abs=0.1)
