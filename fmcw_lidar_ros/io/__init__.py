"""Config files, packets, captures, bags and point files.

Private: the public API is what `fmcw_lidar_ros` exports.
"""
