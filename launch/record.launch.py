"""As sensor.launch.py, and record the raw I/Q with its metadata."""

from fmcw_lidar_ros.ros.launch.actions import SENSOR_ARGUMENTS, describe, recorder, sensor


def generate_launch_description():
    return describe([*SENSOR_ARGUMENTS, "bag"], lambda chosen: [recorder(chosen), *sensor(chosen)])
