"""FMCW lidar ranging past the Nyquist limit. These names are the whole public Python API."""

import importlib
from typing import TYPE_CHECKING, Any

from fmcw_lidar_ros.inputs.errors import InputError

if TYPE_CHECKING:
    from fmcw_lidar_ros.estimation.estimator import Estimator
    from fmcw_lidar_ros.estimation.returns import Returns
    from fmcw_lidar_ros.sensor.sensor import Sensor
    from fmcw_lidar_ros.tracking.tracker import Tracker

__all__ = ["Estimator", "InputError", "Returns", "Sensor", "Tracker"]

# Loaded on first use, so that a command can catch a Ctrl-C that comes while NumPy loads.
_MODULES = {
    "Estimator": "estimation.estimator",
    "Returns": "estimation.returns",
    "Sensor": "sensor.sensor",
    "Tracker": "tracking.tracker",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":  # It is stated in package.xml.
        return importlib.import_module("importlib.metadata").version(__name__)
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
