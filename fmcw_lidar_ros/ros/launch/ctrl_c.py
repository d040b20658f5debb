"""Keep Ctrl-C from raising KeyboardInterrupt inside `ros2 launch`.

launch learns of SIGINT through `signal.set_wakeup_fd`, but leaves Python's own handler in place.
That raises in whatever code is running, which prints a traceback or drops one of launch's events.
"""

import asyncio
import signal
from types import FrameType

from fmcw_lidar_ros.ros.signals import handle


def leave_ctrl_c_to_launch() -> None:
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        handle(_on_sigint, [signal.SIGINT])  # With SIG_IGN, launch would not hear of it.


def _on_sigint(number: int, frame: FrameType | None) -> None:
    try:
        asyncio.get_running_loop()
    except RuntimeError:  # No launch is running, and the program that ran one may go on.
        signal.default_int_handler(number, frame)
