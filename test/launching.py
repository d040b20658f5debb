"""Our launch files, through the real `ros2 launch`."""

import signal

import pytest


def require_launch():
    """Skip the whole module unless this package is built and sourced on a ROS 2 install."""
    pytest.importorskip("launch_ros", reason="ros2 launch comes only with a ROS 2 install")
    if not is_installed("fmcw_lidar_ros"):
        pytest.skip("the package is not built with colcon and sourced", allow_module_level=True)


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
