"""Keep a command's warnings, so that the page can show them as well as the terminal."""

import json
import os
import re
import warnings
from typing import Any

from fmcw_lidar_ros.perception.health import Report

_VARIABLE = "FMCW_LIDAR_VIEW_WARNINGS"  # Carries them to a view in a child process.
_MAX_KEPT = 20  # More would bury the panel. The terminal has them all.

_kept: dict[str, str] = {}


def keep_warnings() -> None:
    """Begin with those of the parent process, and keep each warning from now on."""
    show = warnings.showwarning

    def keep_and_show(message: Warning | str, *place: Any, **options: Any) -> None:
        _keep(str(message))
        show(message, *place, **options)

    _kept.clear()
    for text in json.loads(os.environ.get(_VARIABLE, "[]")):
        _keep(text)
    warnings.showwarning = keep_and_show


def kept_warnings() -> list[Report]:
    return [Report("", "warn", text) for text in _kept.copy().values()]


def environment_for_child() -> dict[str, str]:
    return {_VARIABLE: json.dumps([report.message for report in kept_warnings()])}


def _keep(text: str) -> None:
    """Warnings that differ only in their figures count as one."""
    if len(_kept) < _MAX_KEPT:
        _kept.setdefault(re.sub(r"\d+", "", text), text)
