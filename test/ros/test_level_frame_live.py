"""The frames of a tilted sensor's outputs, without the packages that only a ROS install has."""

from live_data import write_capture
from ros_harness import ros  # noqa: F401

# isort: split
from sensor_msgs.msg import LaserScan, PointCloud2


def test_a_tilted_sensors_laser_scans_are_in_the_level_frame_and_its_cloud_is_not(ros, tmp_path):
    kinds = {"points": PointCloud2, "scan": LaserScan, "scan_clearing": LaserScan}
    heard = [ros.listen(kind, topic) for topic, kind in kinds.items()]
    keys = {"mount.rpy_deg": [0.0, 5.0, 0.0], "laser_scan.max_unknown": 1.0}
    capture = write_capture(tmp_path / "one", 1)
    ros.start("combined_node", source=capture, loop=True, frame_id="front", **keys)
    ros.wait(lambda: all(heard))
    frames = [messages[0].header.frame_id for messages in heard]
    assert frames == ["front", "front_level", "front_level"]
