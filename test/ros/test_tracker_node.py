"""The tracker node, on another maker's stream."""

import itertools

import numpy as np
import pytest
from ros_harness import free_port, ros  # noqa: F401
from tracking_tools import EPOCH_NS, recast, steps_of

# isort: split
from nav_msgs.msg import Odometry
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import PointCloud2
from visualization_msgs.msg import MarkerArray

from fmcw_lidar_ros.formats.point_cloud import read_table, stamp_ns
from fmcw_lidar_ros.ros.transport.clouds import to_message


def test_it_follows_a_best_effort_stream_through_bad_clouds_and_a_loop(ros):
    odometry = ros.listen(Odometry, "odom")
    objects, still = (ros.listen(PointCloud2, t) for t in ("objects", "tracker/points_static"))
    publisher = ros.node.create_publisher(PointCloud2, "points", qos_profile_sensor_data)
    ros.start("tracker_node", **{"mount.parent_frame": "base_link"})
    clouds = [(recast(c, "v", "time"), EPOCH_NS + t) for c, t, _ in steps_of("street", 80)[1][:15]]

    def send(cloud, stamp):
        publisher.publish(to_message(cloud, stamp, "lidar"))
        ros.spin(0.05)

    def lap():
        for cloud, stamp in clouds:
            count = len(odometry)
            send(cloud[:0], stamp)
            send(cloud[["x", "y"]], stamp)
            ros.wait(lambda: send(cloud, stamp) or len(odometry) > count)  # noqa: B023
        return odometry[-1]

    ros.wait(lambda: all(ros.node.count_publishers(t) for t in ("odom", "objects")))
    ros.wait(lambda: send(clouds[0][0], EPOCH_NS - 10**10) or ros.statuses("tracker"))
    for last in (lap(), lap()):
        assert (last.header.frame_id, last.child_frame_id) == ("odom", "base_link")
        assert last.twist.twist.linear.x == pytest.approx(8, abs=0.05)
    assert last.pose.pose.position.x == pytest.approx(11.2, abs=0.05)
    ros.status("tracker", lambda status: status["bad_messages"] and status["restarts"] == 1)
    ros.wait(lambda: objects and still and stamp_ns(objects[-1].header) == stamp_ns(last.header))
    assert -11 in read_table(objects[-1])["vx"].round()
    assert read_table(still[-1]).dtype.names == ("x", "y", "z", "v")
    assert np.isfinite(read_table(still[-1])["x"]).all()


def test_a_recording_that_starts_at_the_stamp_0_keeps_its_own_time(ros):
    odometry = ros.listen(Odometry, "odom")
    publisher = ros.node.create_publisher(PointCloud2, "points", qos_profile_sensor_data)
    ros.start("tracker_node")
    cloud, stamps = recast(steps_of("street", 80)[1][0][0], "v", "time"), itertools.count(10**10)

    def send(stamp):
        publisher.publish(to_message(cloud, stamp, "lidar"))
        ros.spin(0.05)

    ros.wait(lambda: send(next(stamps)) or odometry)
    send(0)
    ros.wait(lambda: send(10**8) or stamp_ns(odometry[-1].header) < 10**9)
    assert max(stamp_ns(each.header) for each in odometry) < 2 * 10**10


def test_the_simulated_street_gives_markers_and_true_objects(ros):
    markers = ros.listen(MarkerArray, "markers")
    true = ros.listen(PointCloud2, "ground_truth/objects")
    ros.start("simulator_node", source=f"tcp://127.0.0.1:{free_port()}")
    ros.start("tracker_node", "-r", "points:=ground_truth/points")
    shown = ros.wait(lambda: true and next((m for m in markers if len(m.markers) > 3), None))
    assert {marker.ns for marker in shown.markers} == {"", "boxes", "velocities", "labels"}
    assert -11 in read_table(true[-1])["vx"]


def test_the_mount_comes_from_tf_if_the_config_has_none(ros):
    transforms = ros.listen(pytest.importorskip("tf2_msgs.msg").TFMessage, "/tf")
    odometry = ros.listen(Odometry, "odom")
    ros.start("simulator_node", source=f"tcp://127.0.0.1:{free_port()}", publish_clock=True)
    ros.start("tracker_node", "-r", "points:=ground_truth/points", **{"tracking.publish_tf": True})
    ros.wait(lambda: len(transforms) > 10 and odometry[-1].child_frame_id == "base_link")
    (link,) = transforms[-1].transforms
    assert (link.header.frame_id, link.child_frame_id) == ("odom", "base_link")
    assert link.transform.translation.x > 1 and abs(link.transform.translation.z) < 0.05
