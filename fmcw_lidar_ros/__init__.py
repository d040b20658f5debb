"""FMCW lidar ranging past the Nyquist limit. These names are the whole public Python API."""

from fmcw_lidar_ros.estimation._estimator import Estimator
from fmcw_lidar_ros.estimation._returns import Returns
from fmcw_lidar_ros.model._errors import InputError
from fmcw_lidar_ros.model._sensor import Sensor

__all__ = ["Estimator", "InputError", "Returns", "Sensor"]
__version__ = "0.1.0"
