"""The view as a process beside those that have deadlines, and below them in priority."""

import contextlib
import os
import subprocess
from collections.abc import Iterator, Sequence
from pathlib import Path

from fmcw_lidar_ros.ros.launch.processes import spawn, stop
from fmcw_lidar_ros.ros.launch.wiring import ENVIRONMENT

_NICENESS = 10  # A tenth of a busy core: the page slows down, but still answers.


@contextlib.contextmanager
def view_process(command: Sequence[str]) -> Iterator[subprocess.Popen[bytes]]:
    """If it fails it says why, and the caller goes on: a recording must not end with it."""
    child = spawn(command, {**os.environ, **ENVIRONMENT})
    try:
        yield child
    finally:
        stop([child])


def lower_priority() -> None:
    """Call it before any thread starts."""
    os.nice(_NICENESS)
    if os.getsid(0) == os.getpid():  # Linux may share the CPU by session first.
        with contextlib.suppress(OSError):
            Path("/proc/self/autogroup").write_text(str(_NICENESS))
