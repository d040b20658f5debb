"""As sensor.launch.py, and record the raw I/Q with its metadata."""

from fmcw_lidar_ros.ros.launch.actions import SENSOR_ARGUMENTS, describe, record


def generate_launch_description():
    return describe([*SENSOR_ARGUMENTS, "bag"], record)
