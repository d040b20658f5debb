"""The variance that marks an unknown velocity, for `score`."""

from fmcw_lidar_ros.tracking.motion_groups import UNKNOWN_VARIANCE

__all__ = ["UNKNOWN_VARIANCE"]
