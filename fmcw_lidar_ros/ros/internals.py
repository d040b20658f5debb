"""The private parts of rclpy that we use. Any release may drop one, so each has a public way."""

import functools
import importlib
import operator
from typing import Any

from rclpy.logging import get_logger
from rclpy.node import Node
from rclpy.parameter import Parameter

MISSING = (AttributeError, ImportError, OSError, TypeError)
"""What a part raises that is gone, or takes other arguments."""


@functools.cache
def fall_back(task: str, cause: str) -> None:
    get_logger("fmcw_lidar").warning(f"using rclpy's public API {task}, which is slower: {cause}")


def implementation(task: str, *parts: str) -> Any:
    """rclpy's C extension, or None with a warning if it lacks one of these dotted names."""
    try:
        module = importlib.import_module("rclpy.impl.implementation_singleton").rclpy_implementation
        operator.attrgetter(*parts)(module)
    except MISSING as error:
        return fall_back(task, str(error))
    return module


def parameter_overrides(node: Node) -> dict[str, Parameter]:
    """All that the command line and its files give this node, declared or not."""
    try:
        return dict(node._parameter_overrides)
    except MISSING as error:
        fall_back("to read parameters", str(error))
    twin = Node(
        node.get_name(),
        namespace=node.get_namespace(),
        context=node.context,
        enable_rosout=False,
        start_parameter_services=False,
        automatically_declare_parameters_from_overrides=True,
    )
    try:
        return dict(twin.get_parameters_by_prefix(""))
    finally:
        twin.destroy_node()


def free_state_machine(node: Node) -> None:
    """rclpy leaves a lifecycle node's, which keeps DDS alive and its memory in /dev/shm."""
    try:
        operator.attrgetter("_state_machine.destroy_when_not_in_use")(node)()
    except MISSING as error:
        get_logger("fmcw_lidar").warning(f"DDS may leave a file in /dev/shm: {error}")
