"""Our launch files, through the real `ros2 launch`."""

import signal
from importlib.util import find_spec


def is_built():
    """Whether this package is built with colcon and sourced, on a ROS 2 install."""
    return bool(find_spec("launch_ros")) and is_installed("fmcw_lidar_ros")


def is_installed(package):
    from ament_index_python import get_packages_with_prefixes

    return package in get_packages_with_prefixes()


def launch(ros, name, **arguments):
    words = [f"{key}:={value}" for key, value in {"namespace": ros.namespace, **arguments}.items()]
    command = ["ros2", "launch", "-n", "fmcw_lidar_ros", f"{name}.launch.py"]
    return ros.spawn([*command, *words])


def interrupt(process):
    process.send_signal(signal.SIGINT)
    assert process.wait(60) == 0
