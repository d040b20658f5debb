"""Run Python in a new process, and measure it from start-up to exit."""

import os
import re
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

from fmcw_lidar_ros.inputs.errors import InputError

# The kernel's own figure for a child's peak would include what its parent held at the fork.
_PRINT_MEMORY = "import atexit; atexit.register(lambda: print(open('/proc/self/status').read()))\n"
_COMMAND = "import fmcw_lidar_ros.__main__"


class Run(NamedTuple):
    """What a process took, and all that it printed."""

    seconds: float
    cpu_seconds: float
    peak_mb: float
    output: str


def run_python(code: str, *words: str, folder: Path | None = None, **environment: str) -> Run:
    """Run `code` in `folder`, with the arguments `words` and more variables in its environment."""
    cpu_before, began = sum(os.times()[2:4]), time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", _PRINT_MEMORY + code, *words],
        cwd=folder,
        env=os.environ | environment,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    seconds, cpu_seconds = time.perf_counter() - began, sum(os.times()[2:4]) - cpu_before
    peak = re.search(r"VmHWM:\s*(\d+)", done.stdout)
    if done.returncode or not peak:
        raise InputError(f"'{' '.join(words) or code}' failed:\n{done.stderr.strip()}")
    return Run(seconds, cpu_seconds, int(peak[1]) * 1024 / 1e6, done.stdout + done.stderr)


def run_command(line: str, folder: Path) -> Run:
    """Run `fmcw-lidar` in `folder`, with the words of `line`."""
    return run_python(_COMMAND, *line.split(), folder=folder)
