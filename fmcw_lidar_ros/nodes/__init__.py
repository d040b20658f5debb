"""The ROS 2 nodes: the only code that imports ROS.

Private: the public API is what `fmcw_lidar_ros` exports.
"""
