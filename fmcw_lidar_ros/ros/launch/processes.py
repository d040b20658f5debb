"""Start nodes as child processes that never outlive their parent."""

import contextlib
import ctypes
import os
import re
import signal
import subprocess
import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

_PR_SET_PDEATHSIG = 1


def node_command(executable: str) -> list[str]:
    """How to run `driver_node` and the like, wherever pip or colcon put the scripts."""
    return [sys.executable, "-m", node_module(executable.removesuffix("_node"))]


def node_module(node: str) -> str:
    """The module whose `main` runs a node, such as "driver"."""
    return "fmcw_lidar_ros." + ("view.live" if node == "viewer" else f"ros.nodes.{node}")


def spawn(
    command: Sequence[str],
    environment: Mapping[str, str] | None = None,
    output: IO[Any] | None = None,
) -> subprocess.Popen[bytes]:
    """Start a child that gets SIGTERM when the calling thread ends, however it ends."""
    prctl, parent = getattr(ctypes.CDLL(None), "prctl", None), os.getpid()

    def follow_parent() -> None:
        if prctl:
            prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)
        if os.getppid() != parent:
            os._exit(1)

    # Out of the terminal's reach: a Ctrl-C in the middle of an import would print a traceback.
    return subprocess.Popen(
        command,
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=output,
        stderr=output,
        start_new_session=True,
        preexec_fn=follow_parent,
    )


def stop(children: Iterable[subprocess.Popen[bytes]], patience: float = 1.5) -> None:
    """Ask the children to end, and kill those that have not after `patience` seconds."""
    children, deadline = list(children), time.monotonic() + patience
    for child in children:
        child.terminate()
    for child in children:
        try:
            child.wait(max(0.0, deadline - time.monotonic()))
        except subprocess.TimeoutExpired:
            kill(child)


def kill(child: subprocess.Popen[bytes]) -> None:
    """Kill a child, and remove the shared memory that Fast DDS then leaves behind."""
    if child.poll() is not None:
        return
    segments = own_segments(child.pid)
    child.kill()
    child.wait()
    for segment in segments:
        Path(f"{segment}_el").unlink(missing_ok=True)
        segment.unlink(missing_ok=True)


def own_segments(pid: int) -> list[Path]:
    """The files of shared memory that Fast DDS has made for a process."""
    files = []
    for descriptor in Path(f"/proc/{pid}/fd").glob("*"):
        with contextlib.suppress(OSError):
            files.append(os.readlink(descriptor))
    # Only its owner holds a segment's lock file open.
    locks = (re.fullmatch(r"(/dev/shm/fast(?:dds|rtps)_[0-9a-f]+)_el", file) for file in files)
    return [Path(lock[1]) for lock in locks if lock]
