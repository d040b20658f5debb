"""Serialized messages through rcl's C interface, against rclpy's own way."""

from importlib.util import find_spec

import psutil
from ros_harness import ros  # noqa: F401

# isort: split
from rclpy.serialization import deserialize_message, serialize_message
from std_msgs.msg import String

from fmcw_lidar_ros.ros.transport.internals import IS_TESTED, publish_serialized
from fmcw_lidar_ros.ros.transport.receiver import Receiver


def test_the_versions_of_rclpy_from_pypi_take_the_quick_way():
    assert IS_TESTED or not find_spec("ros_wheels_bootstrapper")


def test_rclpy_takes_what_is_published_from_a_reused_buffer(ros):
    taken, publisher = ros.listen(String, "text"), ros.node.create_publisher(String, "text", 10)
    ros.wait(publisher.get_subscription_count)
    buffer = bytearray(serialize_message(String(data="aaa")))
    assert publish_serialized(publisher, buffer)
    buffer[8] = ord("b")
    assert publish_serialized(publisher, buffer)
    ros.wait(lambda: len(taken) == 2)
    assert [message.data for message in taken] == ["aaa", "baa"]


def test_a_taken_message_lives_as_long_as_its_views_and_no_longer(ros):
    def exchange(text):
        publisher.publish(String(data=text))
        ros.wait(lambda: taken)
        return taken.pop()

    taken, receiver = [], Receiver(ros.node)
    receiver.subscribe(String, "text", lambda data, _: taken.append(data), 1)
    receiver.start()
    publisher = ros.node.create_publisher(String, "text", 1)
    try:
        ros.wait(publisher.get_subscription_count)
        kept = exchange("a" * 4_000_000)[:]
        memory = psutil.Process().memory_info().rss
        for _ in range(40):
            exchange("b" * 4_000_000)
        assert psutil.Process().memory_info().rss < memory + 80e6
    finally:
        receiver.stop()
    assert deserialize_message(bytes(kept), String).data == "a" * 4_000_000
