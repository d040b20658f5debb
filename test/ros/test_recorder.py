"""The recorder behind `demo --record`."""

from live_data import whole_scan
from ros_harness import ros  # noqa: F401

# isort: split
from rclpy.duration import Duration
from sensor_msgs.msg import PointCloud2

from fmcw_lidar_ros.formats.bags.writer import BagWriter
from fmcw_lidar_ros.formats.iq.table import to_table
from fmcw_lidar_ros.ros.transport.bags import Recorder
from fmcw_lidar_ros.ros.transport.clouds import to_message
from fmcw_lidar_ros.ros.transport.topics import IQ_QOS


def test_it_warns_of_messages_that_its_queue_dropped(ros, tmp_path, capfd):
    publisher = ros.node.create_publisher(PointCloud2, "iq", IQ_QOS)
    message, logged = to_message(to_table(whole_scan(0)), 0, "lidar"), []
    with BagWriter(tmp_path / "bag") as bag:
        recorder = Recorder(ros.node, bag, 1)
        ros.wait(publisher.get_subscription_count)
        publisher.publish(message)
        ros.wait(lambda: recorder.has_begun)
        for _ in range(IQ_QOS.depth + 7):  # The node does not spin meanwhile.
            publisher.publish(message)
            publisher.wait_for_all_acked(Duration(seconds=1))
        ros.wait(lambda: logged.append(capfd.readouterr().err) or "lacks" in "".join(logged), 20)
    assert "the bag lacks 7 iq messages" in "".join(logged)
