"""The default method: instantaneous frequency fitting in time linear in the samples.

Delays here are in samples, frequencies in cycles a sample, and phases in cycles.
"""

from fmcw_lidar_ros.estimation.iff.shortcut.batches import Iff

__all__ = ["Iff"]
