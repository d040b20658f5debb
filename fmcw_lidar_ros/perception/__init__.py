"""From frames to scans, clouds, laser scans and ego velocity.

Private: the public API is what `fmcw_lidar_ros` exports.
"""
