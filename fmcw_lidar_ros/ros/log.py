"""Write to a node's log without rclpy's search for the caller.

That search reads the path of every loaded module, and stalls a stream just when it is in trouble.
"""

import sys
import time

from rclpy.logging import LoggingSeverity, get_logger
from rclpy.node import Node

from fmcw_lidar_ros.ros.internals import MISSING, fall_back, implementation

INFO, WARNING, FAILURE = LoggingSeverity.INFO, LoggingSeverity.WARN, LoggingSeverity.ERROR
_REPEAT_TIME = 10.0  # Trouble that lasts is logged again after this many seconds.
_TASK = "to log"
_rclpy = implementation(_TASK, "rclpy_logging_rcutils_log")


def log(node: Node, severity: LoggingSeverity, text: str) -> None:
    logger, caller = node.get_logger(), sys._getframe(1)
    if not logger.is_enabled_for(severity):
        return
    if _rclpy:
        place = caller.f_code.co_name, caller.f_code.co_filename, caller.f_lineno
        try:
            _rclpy.rclpy_logging_rcutils_log(severity, logger.name, text, *place)
            return
        except MISSING:
            fall_back(_TASK, "rclpy_logging_rcutils_log takes other arguments")
    # A fresh logger, since each refuses two severities from one line.
    get_logger(logger.name).log(text, severity)


class Warner:
    """Warns of one subject, by default the text itself, only now and then. Use from one thread."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._logged: dict[str, float] = {}

    def warn(self, text: str, subject: str = "") -> None:
        now, subject = time.monotonic(), subject or text
        self._logged = {key: at for key, at in self._logged.items() if now - at < _REPEAT_TIME}
        if subject not in self._logged:
            self._logged[subject] = now
            log(self._node, WARNING, text)
