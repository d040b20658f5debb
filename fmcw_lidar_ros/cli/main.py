"""Parse the command line, run one subcommand, and turn bad input into a one-line error."""

import argparse
import atexit
import functools
import gc
import importlib
import os
import re
import signal
import sys
import warnings
from collections.abc import Sequence

from fmcw_lidar_ros import InputError, __version__
from fmcw_lidar_ros.ros.signals import as_ctrl_c

# Subcommand: its summary. The module of that name has `add_arguments(parser)` and `run(args)`.
# `run` raises InputError for bad input, and may return an exit code.
COMMANDS = {
    "demo": "run the simulator, driver and estimator nodes on this host",
    "init": "write a config, or measure one from a capture",
    "process": "turn a capture or bag into points, without ROS",
    "track": "find the path and the moving objects in a capture, or a bag of any clouds",
    "play": "replay a bag of I/Q on ROS topics",
    "simulate": "write a SigMF capture of a scene",
    "evaluate": "score the estimator on a scene against ground truth",
    "inspect": "explain and draw one beam of a capture, or all of it",
    "design": "print and plot the reach and precision of a sensor",
    "calibrate": "measure the sweep from a reference, or a still target at a known range",
    "reproduce": "reproduce the paper's figures and tables",
    "benchmark": "measure speed and memory",
}
_OBJECTS_BETWEEN_COLLECTIONS = 100_000  # Some megabytes. Python's default is 700 to 2,000.


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, by default that of the process, and return its exit code."""
    if argv is None:
        _collect_less_garbage()
    words = [_expand_home(word) for word in (sys.argv[1:] if argv is None else argv)]
    try:
        args = _parser(words[0] if words else "").parse_args(words)
        with warnings.catch_warnings(), as_ctrl_c():
            warnings.showwarning = functools.partial(_show_warning, set())
            return args.run(args) or 0
    except InputError as error:
        print(f"fmcw-lidar: error: {error}", file=sys.stderr)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        print(f"fmcw-lidar: error: {where}{error.strerror or error}", file=sys.stderr)
    except KeyboardInterrupt as error:
        print(f"fmcw-lidar: interrupted{'; ' * bool(error.args)}{error}", file=sys.stderr)
        return 128 + getattr(error, "number", signal.SIGINT)
    return 1


def _collect_less_garbage() -> None:
    """Numba and SciPy make so many lasting objects that walking them takes 40% of a short run."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # Python would otherwise collect several times as it exits.


def _expand_home(word: str) -> str:
    """A shell leaves the ~ of --output=~/p.csv, and any in quotes."""
    parts = re.fullmatch(r"(--[\w-]+=|-\w=?)?(~.*)", str(word))
    return (parts[1] or "") + os.path.expanduser(parts[2]) if parts else word


def _parser(chosen: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("fmcw-lidar", description="FMCW lidar past the Nyquist limit.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if name == chosen:  # Loading the others would cost seconds, and some need ROS.
            module = importlib.import_module(f"{__package__}.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser


def _show_warning(said: set[str], message: Warning | str, *_: object, **__: object) -> None:
    if str(message) not in said:
        said.add(str(message))
        print(f"fmcw-lidar: warning: {message}", file=sys.stderr)
