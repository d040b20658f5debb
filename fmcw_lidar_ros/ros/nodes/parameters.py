"""Settings as ROS parameters, with their descriptions and ranges."""

import functools
import math
import sys
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from rcl_interfaces.msg import (
    FloatingPointRange,
    IntegerRange,
    ParameterDescriptor,
    SetParametersResult,
)
from rclpy.node import Node
from rclpy.parameter import Parameter

from fmcw_lidar_ros.config.capture_settings import names_files
from fmcw_lidar_ros.config.config import Config, load_config, locate, parameters
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.settings import Spec, convert
from fmcw_lidar_ros.ros.log import WARNING, log
from fmcw_lidar_ros.ros.parameter_files import parameter_files


def declare_config(
    node: Node,
    *sections: str,
    on_change: Callable[[Config], None] | None = None,
    fixed: Collection[str] = (),
) -> Config:
    """Declare the settings of these sections of `Config`, and return the whole of it.

    They are read-only, unless `on_change` takes the new config or refuses it with an InputError.
    Those in `fixed` are read-only even then.
    """
    # Other nodes' keys come too, as one file serves all. rclpy has no public way to list them.
    given = {key: _locate(key, found.value) for key, found in node._parameter_overrides.items()}
    if not given and (files := parameter_files(sys.argv)):
        name = node.get_fully_qualified_name()
        log(node, WARNING, f"{', '.join(files)} has nothing for '/**' or '{name}'")
    config = load_config(None, given)
    for key, default, spec in parameters(*sections):
        value = convert(key, given.get(key, default), default, spec)
        descriptor = _describe(default, spec, on_change is None or key in fixed)
        value = list(value) if isinstance(value, tuple) else value
        node.declare_parameter(key, value, descriptor, ignore_override=True)
    if on_change:
        keys = {key for key, _, _ in parameters(*sections)}
        node.add_on_set_parameters_callback(functools.partial(_change, given, keys, on_change))
    return config


def _change(
    given: dict[str, Any],
    keys: set[str],
    on_change: Callable[[Config], None],
    changes: list[Parameter],
) -> SetParametersResult:
    if ours := {change.name: change.value for change in changes if change.name in keys}:
        try:
            on_change(load_config(None, given | ours))
        except (InputError, OSError) as error:
            return SetParametersResult(successful=False, reason=str(error))
        given.update(ours)
    return SetParametersResult(successful=True)


def _locate(key: str, value: Any) -> Any:
    """rcl forgets which file a value came from, but a path in a file is relative to that file."""
    typed = any(f"{key}:=" in word for word in sys.argv)
    if not typed:
        for file in reversed(parameter_files(sys.argv)):
            found = locate(key, value, Path(file).parent)
            if found != value and (isinstance(found, list) or names_files(Path(found))):
                return found
    return value


def _describe(default: Any, spec: Spec, read_only: bool) -> ParameterDescriptor:
    # Typed dynamically, because people write 200000000 for a float.
    descriptor = ParameterDescriptor(
        description=spec.description, read_only=read_only, dynamic_typing=True
    )
    if spec.choices:
        descriptor.additional_constraints = f"One of {', '.join(spec.choices)}"
    elif math.isfinite(spec.low) and math.isfinite(spec.high):
        if isinstance(default, int):
            descriptor.integer_range = [
                IntegerRange(from_value=int(spec.low), to_value=int(spec.high))
            ]
        else:
            descriptor.floating_point_range = [
                FloatingPointRange(from_value=float(spec.low), to_value=float(spec.high))
            ]
    return descriptor
