import numpy as np
import pytest
from ros_harness import free_port, ros  # noqa: F401
from scene_tools import write_scene

# isort: split
from geometry_msgs.msg import Twist, TwistStamped, TwistWithCovarianceStamped, Vector3
from nav_msgs.msg import Odometry
from rcl_interfaces.srv import GetParameters
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import LaserScan, PointCloud2

from fmcw_lidar_ros.formats.point_cloud import read_table, stamp_ns


def by_stamp(messages, offset_ns=0):
    return {stamp_ns(message.header) - offset_ns: message for message in messages}


def test_every_output_agrees_with_the_ground_truth(ros, tmp_path):
    wall = {"shape": "box", "size": [1, 20, 9], "position": [30, 0, 0]}
    drum = {"shape": "cylinder", "size": 2, "position": [10, 1.6, 0], "yaw_rate_deg": 600}
    scan = {"columns": 40, "rings": 16}
    scene = write_scene(tmp_path, scan=scan, vehicle={"mount": [0, 0, 1]}, objects=[wall, drum])
    names = ("points", "points_moving", "points_static", "ground_truth/points")
    topics = [ros.listen(PointCloud2, name) for name in names] + [ros.listen(LaserScan, "scan")]
    twists = ros.listen(TwistWithCovarianceStamped, "twist")
    common = {"source": f"tcp://127.0.0.1:{free_port()}", "frame_id": "front"}
    ros.start("simulator_node", scene=scene, **common)
    ros.start("driver_node", stamp="device", **common)
    ros.start("estimator_node", weak_search="always", max_delay=10.0)

    def complete():
        found = [*map(by_stamp, topics), by_stamp(twists, 50_000_000)]
        stamps = set.intersection(*map(set, found))
        return len(stamps) > 2 and [messages[max(stamps)] for messages in found]

    *clouds, flat, twist = ros.wait(complete)
    assert {message.header.frame_id for message in (*clouds, flat, twist)} == {"front"}
    points, moving, static, truth = map(read_table, clouds)
    assert len(moving) + len(static) == len(points) > 0.9 * len(truth)
    assert len(moving) > 20
    # Which scan this is depends on timing, and now and then one holds a ghost.
    assert np.count_nonzero(np.hypot(moving["x"] - 10, moving["y"] - 1.6) > 1.3) <= 2
    truth = truth[np.searchsorted(truth["time"], points["time"]).clip(max=len(truth) - 1)]
    assert np.percentile(np.abs(points["x"] - truth["x"]), 99) < 0.3
    assert len(flat.ranges) == 40
    assert (flat.ranges[0], flat.ranges[19]) == pytest.approx((np.inf, 29.5), abs=0.2)
    variance = np.diag(np.reshape(twist.twist.covariance, (6, 6)))
    assert abs(twist.twist.twist.linear.x) < 0.01
    assert variance[:3].max() < 0.01
    assert variance[3:].min() >= 1e6

    def columns(node):
        reply = ros.call(GetParameters, f"{node}/get_parameters", names=["scan.columns"])
        return reply.values[0].integer_value

    ros.wait(lambda: columns("simulator") == columns("driver") == 40)  # The scene's own.


def test_the_vehicle_follows_cmd_vel_on_its_own_clock(ros):
    odometry, clock = ros.listen(Odometry, "ground_truth/odom"), ros.listen(Clock, "/clock")
    source = f"tcp://127.0.0.1:{free_port()}"
    ros.start("simulator_node", source=source, publish_clock=True, follow_path=False)
    plain = ros.node.create_publisher(Twist, "cmd_vel", 1)
    stamped = ros.node.create_publisher(TwistStamped, "cmd_vel_stamped", 1)

    def speed():
        return odometry[-1].twist.twist.linear.x

    ros.wait(lambda: len(odometry) > 5 and clock)
    assert (speed(), odometry[-1].pose.pose.position.x) == (0, 0)
    assert (odometry[-1].header.frame_id, odometry[-1].child_frame_id) == ("odom", "base_link")
    assert clock[-1].clock.sec < 1000
    assert stamp_ns(odometry[-1].header) < 1000e9
    circle = Twist(linear=Vector3(x=2.0), angular=Vector3(z=1.0))
    ros.wait(lambda: plain.publish(circle) or odometry[-1].pose.pose.orientation.z > 0.1)
    ros.wait(lambda: speed() == 0)
    place = odometry[-1].pose.pose.position
    assert np.hypot(place.x, place.y + 1.75 - 2) == pytest.approx(2)
    backward = TwistStamped(twist=Twist(linear=Vector3(x=-1.0)))
    ros.wait(lambda: stamped.publish(backward) or speed() == pytest.approx(-1))


def test_the_simulator_completes_the_tf_tree(ros):
    tf2 = pytest.importorskip("tf2_msgs.msg", reason="tf2_msgs comes only with ROS 2")
    from fmcw_lidar_ros.ros.transport.topics import LATCHED

    moving = ros.listen(tf2.TFMessage, "/tf")
    fixed = ros.listen(tf2.TFMessage, "/tf_static", LATCHED)
    ros.start("simulator_node", source=f"tcp://127.0.0.1:{free_port()}", publish_tf=True)
    ros.wait(lambda: len(moving) > 1 and fixed)
    (first,), (last,), (mount,) = (m.transforms for m in (moving[0], moving[-1], fixed[0]))
    assert (last.header.frame_id, last.child_frame_id) == ("odom", "base_link")
    assert (mount.header.frame_id, mount.child_frame_id) == ("base_link", "fmcw_lidar")
    assert mount.transform.translation.z == 1.8
    travel = last.transform.translation.x - first.transform.translation.x
    assert travel == pytest.approx(8e-9 * (stamp_ns(last.header) - stamp_ns(first.header)))


def test_the_mount_stays_when_another_node_publishes_the_odometry(ros):
    tf2 = pytest.importorskip("tf2_msgs.msg", reason="tf2_msgs comes only with ROS 2")
    from fmcw_lidar_ros.ros.transport.topics import LATCHED

    fixed = ros.listen(tf2.TFMessage, "/tf_static", LATCHED)
    ros.start("simulator_node", source=f"tcp://127.0.0.1:{free_port()}", publish_clock=True)
    (mount,) = ros.wait(lambda: fixed)[0].transforms
    assert (mount.header.frame_id, mount.child_frame_id) == ("base_link", "fmcw_lidar")
    assert ros.node.count_publishers("/tf") == 0
