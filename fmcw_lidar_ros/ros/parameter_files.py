"""Say why rcl refused a node's arguments, in terms of the file that the user wrote."""

import codecs
import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

from fmcw_lidar_ros.config.config import load_config
from fmcw_lidar_ros.config.parameter_file import has_parameters
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.yaml import read_yaml


def parameter_files(argv: list[str]) -> list[str]:
    return [path for flag, path in pairwise(argv) if flag == "--params-file"]


def explain_refusal(argv: list[str], error: Exception) -> InputError:
    # rcl's text ends with places in its own source.
    said = " ".join(re.sub(r", at \S+:\d+", "", str(error)).split())
    for path in parameter_files(argv):
        if path not in said:
            continue
        try:
            cause = next(_causes(read_yaml(path), ""), None) or _text_cause(Path(path).read_bytes())
            if cause is None:
                load_config(path)
        except InputError as fault:
            return fault
        return InputError(f"{path}: ROS cannot read this parameter file: {cause or said}")
    return InputError(f"ROS refused the arguments: {said}")


def _text_cause(data: bytes) -> str | None:
    is_marked_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    if not is_marked_utf16 and (b"\0" in data or data.decode(errors="replace").encode() != data):
        return "its encoding is not UTF-8; save it as that"
    if alias := re.search(rb"^[^#\n]*:\s+(\*\w+)", data, re.MULTILINE):
        return f"it has the alias {alias[1].decode()}; write the value out"
    return None


def _causes(value: Any, key: str) -> Iterator[str]:
    """What YAML allows and rcl does not."""
    if not key and not isinstance(value, dict):
        yield "it holds no parameters"
    elif not key and not has_parameters(value):
        yield "its keys must stand under '/**:' and then 'ros__parameters:'"
    elif isinstance(value, dict):
        for name, item in value.items():
            inner = key not in ("", "ros__parameters") and name != "ros__parameters"
            yield from _causes(item, f"{key}.{name}" if inner else str(name))
    elif value is None:
        yield f"{key} has no value"
    elif isinstance(value, list) and any(isinstance(item, list | dict) for item in value):
        yield f"{key} is a nested list; put a table in a file of its own, and give its path"
    elif isinstance(value, list) and len({type(item) for item in value}) > 1:
        yield f"{key} is {value}, which mixes types; write every number with a decimal point"
