"""The installed `*_node` commands. Each says what is missing if there is no ROS."""

import importlib
import sys

from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.ros.launch.session import require_rclpy


def combined() -> None:
    _run("combined")


def driver() -> None:
    _run("driver")


def estimator() -> None:
    _run("estimator")


def simulator() -> None:
    _run("simulator")


def _run(node: str) -> None:
    try:
        require_rclpy()
    except InputError as error:
        sys.exit(f"{node}_node: error: {error}")
    importlib.import_module(f"{__package__}.{node}").main()
