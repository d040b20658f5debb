"""The estimator, on a bag of raw I/Q."""

from fmcw_lidar_ros.ros.launch.actions import describe, replay


def generate_launch_description():
    return describe(["bag", "loop", "rate", "use_sim_time", "shards"], replay)
