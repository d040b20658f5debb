"""Write to a node's log."""

import time

from rclpy.logging import LoggingSeverity, get_logger
from rclpy.node import Node

INFO, WARNING, FAILURE = LoggingSeverity.INFO, LoggingSeverity.WARN, LoggingSeverity.ERROR
_REPEAT_TIME = 10.0  # Trouble that lasts is logged again after this many seconds.


def log(node: Node, severity: LoggingSeverity, text: str) -> None:
    # A fresh logger, since each refuses two severities from one line.
    get_logger(node.get_logger().name).log(text, severity)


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
