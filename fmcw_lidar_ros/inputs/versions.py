"""The check that every stored format makes of its version."""

from typing import Any

from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.settings import Spec, convert


def check_version(found: Any, newest: int, what: str) -> None:
    """Refuse the version `found` of `what` if it is above `newest`. None stands for 1."""
    version = 1 if found is None else convert(f"the version of {what}", found, 1, Spec("", low=1))
    if version > newest:
        raise InputError(
            f"{what} has version {version:g}, but this release reads up to version {newest}; "
            "upgrade fmcw_lidar_ros"
        )
