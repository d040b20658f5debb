"""The nodes work on an rclpy whose private parts have moved."""

import sys

from live_data import LARGE, beams_of, write_capture
from ros_harness import ros  # noqa: F401

# isort: split
from rclpy.context import Context
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2

from fmcw_lidar_ros.ros.internals import parameter_overrides

# rclpy itself needs them, so they are hidden only while our modules load.
HIDDEN = """
import sys, importlib, rclpy.executors, rclpy.lifecycle, rclpy.serialization, rclpy.signals
import rclpy.impl.implementation_singleton as private
kept = vars(private).pop("rclpy_implementation")
node = importlib.import_module("fmcw_lidar_ros.ros.nodes." + sys.argv[1])
private.rclpy_implementation = kept
node.main()
"""


def test_a_capture_reaches_its_clouds_through_the_public_api(ros, tmp_path):
    def start(node, *parameters):
        words = [word for parameter in parameters for word in ("-p", parameter)]
        namespace = ["--ros-args", "-r", f"__ns:={ros.namespace}"]
        return ros.spawn([sys.executable, "-c", HIDDEN, node, *namespace, *words])

    clouds = ros.listen(PointCloud2, "points")
    estimator = start("estimator", "max_delay:=60")
    ros.status("estimator")
    driver = start("driver", f"source:={write_capture(tmp_path / 'a', 3, LARGE)}")
    ros.wait(lambda: len(clouds) == 3)
    assert [beams_of(cloud, LARGE) for cloud in clouds] == [[*range(400)]] * 3
    for process, line in ((estimator, "ready for I/Q"), (driver, "reading")):
        assert ros.output(process).count("public API to move I/Q") == 1
        assert "public API to log" in ros.output(process) and line in ros.output(process)


def test_parameters_are_read_without_the_private_list(ros):
    context = Context()
    context.init(["--ros-args", "-p", "scan.rings:=4", "-p", "other:method:=iff"])
    node = Node("estimator", context=context)
    del node._parameter_overrides
    try:
        found = {key: parameter.value for key, parameter in parameter_overrides(node).items()}
    finally:
        node.destroy_node()
        context.shutdown()
    assert found["scan.rings"] == 4 and "method" not in found
