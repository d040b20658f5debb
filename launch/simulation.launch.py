"""The simulator, the driver and the estimator."""

from fmcw_lidar_ros.nodes._launch import describe, simulation


def generate_launch_description():
    return describe(["scene", "shards"], simulation)
