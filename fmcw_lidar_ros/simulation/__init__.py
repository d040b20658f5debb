"""Scenes, ray casting and the receiver's signal.

Private: the public API is what `fmcw_lidar_ros` exports.
"""
