"""Write to a node's log without rclpy's search for the caller.

That search reads the path of every loaded module, and stalls a stream just when it is in trouble.
"""

import sys

from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.logging import LoggingSeverity
from rclpy.node import Node

INFO, WARNING, FAILURE = LoggingSeverity.INFO, LoggingSeverity.WARN, LoggingSeverity.ERROR


def log(node: Node, severity: LoggingSeverity, text: str) -> None:
    logger, caller = node.get_logger(), sys._getframe(1)
    if logger.is_enabled_for(severity):
        place = caller.f_code.co_name, caller.f_code.co_filename, caller.f_lineno
        rclpy_implementation.rclpy_logging_rcutils_log(severity, logger.name, text, *place)
