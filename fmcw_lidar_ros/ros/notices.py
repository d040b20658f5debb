"""Python's warnings in a node: each is logged once, and its thread may also collect it."""

import re
import threading
import warnings

from rclpy.logging import get_logger

_logged: set[str] = set()
_thread = threading.local()
_logger = "fmcw_lidar"


def route_warnings() -> None:
    """Send Python's warnings to the ROS log."""
    # Python would hide a repeat, which tells that the trouble lasts.
    warnings.filterwarnings("always", category=UserWarning, module=r"fmcw_lidar_ros\.")
    warnings.showwarning = _show


def log_warnings_as(name: str) -> None:
    """Use the logger of this name from now on. Only a node's own reaches /rosout."""
    global _logger
    _logger = name


def collect_warnings() -> list[str]:
    """A list that takes this thread's warnings from now on. Its owner empties it."""
    collected: list[str] = []
    _thread.collected = collected
    return collected


def is_logged(text: str) -> bool:
    """Whether this warning has been logged, perhaps with other figures."""
    return subject(text) in _logged


def subject(text: str) -> str:
    """A warning without its figures, by which a repeat is known."""
    return re.sub(r"\d[\d.,e+-]*", "", text)


def _show(message: Warning | str, *_: object, **__: object) -> None:
    text = str(message)
    if not is_logged(text):
        _logged.add(subject(text))
        get_logger(_logger).warning(text)
    getattr(_thread, "collected", []).append(text)
