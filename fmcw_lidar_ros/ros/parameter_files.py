"""Say why rcl refused a node's arguments, in terms of the file that the user wrote."""

import codecs
import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

from fmcw_lidar_ros.config.config import load_config
from fmcw_lidar_ros.config.parameter_file import has_parameters, node_sections
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.text import naming
from fmcw_lidar_ros.inputs.yaml import read_yaml


def parameter_files(argv: list[str]) -> list[str]:
    """The paths that follow `--params-file`."""
    return [path for flag, path in pairwise(argv) if flag == "--params-file"]


def explain_refusal(argv: list[str], error: Exception) -> InputError:
    """The error to show a user, for the `error` that `rclpy.init` raised on `argv`."""
    # rcl's text ends with places in its own source.
    said = " ".join(re.sub(r", at \S+:\d+", "", str(error)).split())
    if "initialize logging" in said:
        return InputError(f"ROS cannot log; set ROS_LOG_DIR to a folder that it may write: {said}")
    path = next((path for path in parameter_files(argv) if path in said), None)
    if path is None:
        return InputError(f"ROS refused the arguments: {said}")
    try:
        if not (cause := next(_rcl_limits(path), None)):
            load_config(path)
    except InputError as fault:  # In the words that every command has for it.
        return fault
    return InputError(f"{path}: ROS cannot read this parameter file: {cause or said}")


def _rcl_limits(path: str) -> Iterator[str]:
    """What the file has that `load_config` may take, and rcl does not."""
    document = read_yaml(path)
    with naming(path):
        sections = node_sections(document)
    if not any(map(has_parameters, document.values())):
        yield "its keys must stand under '/**:' and then 'ros__parameters:'"
    for key, value in (item for _, values in sections for item in values.items()):
        if value is None:
            yield f"{key} has no value"
        elif isinstance(value, list) and any(isinstance(item, list | dict) for item in value):
            yield f"{key} is a nested list; put a table in a file of its own, and give its path"
        elif isinstance(value, list) and len({type(item) for item in value}) > 1:
            yield f"{key} is {value}, which mixes types; write every number with a decimal point"
    data = Path(path).read_bytes()
    is_marked_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    if not is_marked_utf16 and (b"\0" in data or data.decode(errors="replace").encode() != data):
        yield "its encoding is not UTF-8; save it as that"
    if alias := re.search(rb"^[^#\n]*:\s+(\*\w+)", data, re.MULTILINE):
        yield f"it has the alias {alias[1].decode()}; write the value out"
    yield from (f"its section '{name}' has no keys" for name, values in sections if not values)
