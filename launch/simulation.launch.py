"""The simulator, the driver and the estimator."""

from fmcw_lidar_ros.ros.launch.actions import describe, simulation


def generate_launch_description():
    return describe(["scene", "shards"], simulation)
