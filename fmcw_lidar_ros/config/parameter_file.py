"""The layout of a ROS 2 parameter file: node names, then `ros__parameters`, then keys."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from fmcw_lidar_ros.inputs.errors import InputError

_MARKER = "ros__parameters"


def node_sections(document: Any) -> list[tuple[str, dict[str, Any]]]:
    """Each section's node pattern and its values by dotted key, in the file's order.

    A file without node names is one section for all nodes.
    """
    if not isinstance(document, dict) or not document:
        raise InputError(f"holds no parameters; it should start with '/**:' and '{_MARKER}:'")
    sections = list(_sections(document, ""))
    return sections or [("/**", flatten(document))]


def flatten(values: Mapping[Any, Any]) -> dict[str, Any]:
    """Nested groups as dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in _leaves(values, ""):
        if key in flat and flat[key] != value:
            raise InputError(f"{key} has two values, {flat[key]!r:.40} and {value!r:.40}")
        flat[key] = value
    return flat


def _leaves(values: Mapping[Any, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in values.items():
        if re.fullmatch("ros_*param(eter)?s?", str(name), re.IGNORECASE):
            raise InputError(f"'{name}' should be '{_MARKER}', once, under a node's name")
        if isinstance(value, Mapping):
            yield from _leaves(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def _sections(group: dict[Any, Any], name: str) -> Iterator[tuple[str, dict[str, Any]]]:
    for key, value in group.items():
        if key == _MARKER:
            if not isinstance(value, dict | None):
                raise InputError(f"'{_MARKER}' must hold keys with values")
            yield name or "/**", flatten(value or {})
        elif has_parameters(value):
            yield from _sections(value, f"{name}/{str(key).strip('/')}")
        elif has_parameters(group):
            flatten({key: value})  # A misspelt marker has a better message.
            raise InputError(f"'{key}' is not under a '{_MARKER}'; check its indentation")


def has_parameters(value: Any) -> bool:
    """Whether a part of a YAML document has a `ros__parameters` at any depth."""
    return isinstance(value, dict) and (
        _MARKER in value or any(map(has_parameters, value.values()))
    )
