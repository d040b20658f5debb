"""The view as a process beside those that have deadlines, and below them in priority."""

import contextlib
import os
import subprocess
from collections.abc import Iterator, Sequence
from pathlib import Path

from fmcw_lidar_ros.ros.launch.processes import spawn, stop
from fmcw_lidar_ros.ros.launch.wiring import ENVIRONMENT
from fmcw_lidar_ros.view.notices import environment_for_child

_NICENESS = 10  # A tenth of a busy core: the page slows down, but still answers.


@contextlib.contextmanager
def view_process(command: Sequence[str]) -> Iterator[subprocess.Popen[bytes]]:
    """Run the view's command. If it fails, the caller goes on, so that no recording is lost."""
    child = spawn(command, {**os.environ, **ENVIRONMENT, **environment_for_child()})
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
