"""From the I/Q of beams to range and velocity.

Private: the public API is what `fmcw_lidar_ros` exports.
"""
