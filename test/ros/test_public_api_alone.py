"""The nodes work on a version of rclpy whose private parts were not tested."""

import sys

from live_data import LARGE, beams_of, write_capture
from ros_harness import ros  # noqa: F401

# isort: split
from sensor_msgs.msg import PointCloud2

UNTESTED = """
import importlib, sys
from fmcw_lidar_ros.ros.transport import internals
internals.IS_TESTED, internals._rcl = False, None
importlib.import_module("fmcw_lidar_ros.ros.nodes." + sys.argv[1]).main()
"""


def test_a_capture_reaches_its_clouds_through_the_public_api(ros, tmp_path):
    def start(node, *parameters):
        words = [word for parameter in parameters for word in ("-p", parameter)]
        namespace = ["--ros-args", "-r", f"__ns:={ros.namespace}"]
        return ros.spawn([sys.executable, "-c", UNTESTED, node, *namespace, *words])

    clouds = ros.listen(PointCloud2, "points")
    start("estimator", "max_delay:=60")
    ros.status("estimator")
    start("driver", f"source:={write_capture(tmp_path / 'a', 3, LARGE)}")
    ros.wait(lambda: len(clouds) == 3)
    assert [beams_of(cloud, LARGE) for cloud in clouds] == [[*range(400)]] * 3
