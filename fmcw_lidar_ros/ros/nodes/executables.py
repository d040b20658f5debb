"""The installed `*_node` commands. Each says what is missing if there is no ROS."""

import functools
import importlib
import os
import sys

from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.ros.signals import handle


def _run(node: str) -> None:
    # Until the node has handlers of its own, a Ctrl-C ends it at once and without a traceback.
    handle(lambda *_: os._exit(0))
    from fmcw_lidar_ros.ros.launch.processes import node_module
    from fmcw_lidar_ros.ros.launch.session import require_rclpy

    try:
        require_rclpy()
    except InputError as error:
        sys.exit(f"{node}_node: error: {error}")
    importlib.import_module(node_module(node)).main()


combined, driver, estimator, replay, simulator, tracker, viewer = (
    functools.partial(_run, node)
    for node in ("combined", "driver", "estimator", "replay", "simulator", "tracker", "viewer")
)
