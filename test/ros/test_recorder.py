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

    def overflow(messages):
        for _ in range(IQ_QOS.depth + messages):  # The node does not spin meanwhile.
            publisher.publish(message)
            publisher.wait_for_all_acked(Duration(seconds=1))

    def has_logged(text):
        logged.append(capfd.readouterr().err)
        return text in "".join(logged)

    with BagWriter(tmp_path / "bag") as bag:
        recorder = Recorder(ros.node, bag, 1)
        ros.wait(publisher.get_subscription_count)
        publisher.publish(message)
        ros.wait(lambda: recorder.has_begun)
        recorder.warn_of_total()
        assert not has_logged("lacks")
        overflow(7)
        ros.wait(lambda: has_logged("lacks"), 20)
        assert has_logged("the bag lacks 7 iq messages so far")
        left = IQ_QOS.depth - 1  # Still in the queue, and now pushed out.
        overflow(5)
        total = f"the bag lacks {7 + left + 5} iq messages in all"
        ros.wait(lambda: recorder.warn_of_total() or has_logged(total), 20)
