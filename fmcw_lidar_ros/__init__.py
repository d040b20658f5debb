"""FMCW lidar ranging past the Nyquist limit. These names are the whole public Python API."""

from fmcw_lidar_ros.estimation.estimator import Estimator
from fmcw_lidar_ros.estimation.returns import Returns
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.sensor import Sensor

__all__ = ["Estimator", "InputError", "Returns", "Sensor"]
__version__ = "0.1.0"
