"""The driver and the estimator, on a device or a capture."""

from fmcw_lidar_ros.ros.launch.actions import SENSOR_ARGUMENTS, describe, sensor


def generate_launch_description():
    return describe(SENSOR_ARGUMENTS, sensor)
