"""Settings as ROS parameters, with their descriptions and ranges."""

import array
import dataclasses
import math
import sys
import zlib
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from rcl_interfaces.msg import (
    FloatingPointRange,
    IntegerRange,
    ParameterDescriptor,
    SetParametersResult,
)
from rclpy.logging import get_logging_directory
from rclpy.node import Node
from rclpy.parameter import Parameter

from fmcw_lidar_ros.config.capture_settings import names_files
from fmcw_lidar_ros.config.config import Config, load_config, locate, parameters
from fmcw_lidar_ros.config.tables import write_direction_table, write_sweep_table
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.settings import Spec, convert
from fmcw_lidar_ros.ros.launch.wiring import LAUNCHED, NAMESPACE
from fmcw_lidar_ros.ros.log import WARNING, log
from fmcw_lidar_ros.ros.notices import log_warnings_as
from fmcw_lidar_ros.ros.parameter_files import parameter_files
from fmcw_lidar_ros.sensor.frame import Description

_DECLARED_BY_ROS = ("use_sim_time", "start_type_description_service")
_TABLES = {"sensor.modulation": write_sweep_table, "scan.directions": write_direction_table}


def init_node(constructor: Callable[..., None], name: str) -> None:
    """Call a node's base constructor so that `Parameters` can list all that the user gave it."""
    try:
        constructor(name, namespace=NAMESPACE, automatically_declare_parameters_from_overrides=True)
    except ValueError:  # rclpy does not name the key, but our own reader does.
        for file in parameter_files(sys.argv):
            load_config(file)
        raise InputError("a parameter has no value, or is an empty list") from None


class Parameters:
    """Some sections of `Config` as a node's parameters. Use from the executor's thread."""

    def __init__(self, node: Node, *sections: str) -> None:
        self._node = node
        log_warnings_as(node.get_logger().name)
        self._known = {key: (default, spec) for key, default, spec in parameters(*sections)}
        self._given: dict[str, Any] = {}  # Other nodes' keys come too, as one file serves all.
        for key, found in node.get_parameters_by_prefix("").items():
            if key not in _DECLARED_BY_ROS:
                self._given[key] = _locate(key, found.value)
                node.undeclare_parameter(key)  # `declare` adds this node's own, with their limits.
        self.launched: int = convert(LAUNCHED, self._given.pop(LAUNCHED, 0), 0, Spec(""))
        if not self._given and (files := parameter_files(sys.argv)):
            name = node.get_fully_qualified_name()
            log(node, WARNING, f"{', '.join(files)} has nothing for '/**' or '{name}'")
        self.config = load_config(None, self._given)
        self._on_change: Callable[[Config], None] | None = None
        self._shown: Description | None = None
        self._is_showing = False

    def declare(
        self,
        in_effect: Description | None = None,
        on_change: Callable[[Config], None] | None = None,
        fixed: Collection[str] = (),
    ) -> None:
        """Declare the parameters on the node.

        Args:
            in_effect: A sensor and scan pattern to show in place of the configured ones.
            on_change: Takes a changed config, or raises an InputError to refuse it. Without it,
                all parameters are read-only.
            fixed: The keys that are read-only even with `on_change`.
        """
        values = self._given | (self._values(in_effect) if in_effect else {})
        for key, (default, spec) in self._known.items():
            value = _plain(convert(key, values.get(key, default), default, spec))
            descriptor = _describe(default, spec, on_change is None or key in fixed)
            self._node.declare_parameter(key, value, descriptor, ignore_override=True)
        if on_change:
            self._on_change = on_change
            self._node.add_pre_set_parameters_callback(self._as_meant)
            self._node.add_on_set_parameters_callback(self._change)

    def show(self, in_effect: Description) -> None:
        """Report a capture's or a device's own description, so that a dump gives the same clouds.

        These values do not count as set: another source brings its own.
        """
        if in_effect is self._shown:
            return
        self._shown, self._is_showing = in_effect, True
        try:
            values = self._values(in_effect).items()
            if new := [Parameter(k, value=v) for k, v in values if v != self._current(k)]:
                self._node.set_parameters_atomically(new)
        finally:
            self._is_showing = False

    def _current(self, key: str) -> Any:
        return _plain(self._node.get_parameter(key).value)

    def _values(self, description: Description) -> dict[str, Any]:
        values = {}
        for group in ("sensor", "scan"):
            settings, configured = getattr(description, group), getattr(self.config, group)
            for field in dataclasses.fields(settings):
                key, value = f"{group}.{field.name}", getattr(settings, field.name)
                if key in _TABLES and not isinstance(value, str):
                    is_given = value == getattr(configured, field.name)
                    value = self._given[key] if is_given else self._save(key, value)
                values[key] = _plain(value)
        return values

    def _save(self, key: str, table: Any) -> str:
        """A parameter holds a table by its path, so one that came with the data needs a file."""
        name = f"fmcw_lidar_{key.partition('.')[2]}_{zlib.crc32(repr(table).encode()):08x}.csv"
        path = Path(get_logging_directory(), name).absolute()
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            _TABLES[key](path, table)
        except (InputError, OSError) as error:
            log(self._node, WARNING, f"{key} names a table that could not be saved: {error}")
        return str(path)

    def _as_meant(self, changes: list[Parameter]) -> list[Parameter]:
        """Store each value in its setting's type. `_change` names what cannot be converted."""
        meant = []
        for change in changes:
            try:
                value = convert(change.name, self._typed(change), *self._known[change.name])
            except (KeyError, InputError):
                meant.append(change)
            else:
                meant.append(Parameter(change.name, value=_plain(value)))
        return meant

    def _change(self, changes: list[Parameter]) -> SetParametersResult:
        ours = {c.name: self._typed(c) for c in changes if c.name in self._known}
        if ours and self._on_change and not self._is_showing:
            try:
                config = load_config(None, self._given | ours)
                self._on_change(config)
            except (InputError, OSError) as error:
                return SetParametersResult(successful=False, reason=str(error))
            self._given.update(ours)
            self.config, self._shown = config, None
        return SetParametersResult(successful=True)

    def _typed(self, change: Parameter) -> Any:
        """`ros2 param set` sends a list of mixed types, such as [-20, 20.5], as its text."""
        if isinstance(change.value, str) and isinstance(self._known[change.name][0], tuple):
            return change.value.strip("[] ").split(",")
        return _plain(change.value)


def _plain(value: Any) -> Any:
    return list(value) if isinstance(value, tuple | array.array) else value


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
