"""The sensor, its sweeps, scan pattern, noise and bounds.

Private: the public API is what `fmcw_lidar_ros` exports.
"""
