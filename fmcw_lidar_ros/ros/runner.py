"""Run nodes in this process until a signal comes, and end without a traceback."""

import contextlib
import gc
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from typing import NoReturn

import rclpy
from rclpy.clock import Clock, ClockType
from rclpy.executors import SingleThreadedExecutor
from rclpy.logging import get_logger
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions

from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.ros.notices import route_warnings
from fmcw_lidar_ros.ros.parameter_files import explain_refusal
from fmcw_lidar_ros.ros.signals import STOP_SIGNALS, handle
from fmcw_lidar_ros.ros.transport.tuning import give_back_memory, tune_process, use_batch_scheduling

_TRIM_INTERVAL = 10.0  # Seconds between returns of free memory to the system.
_POLL_INTERVAL = 0.05  # Seconds: no delay that a person notices after Ctrl-C.
_DDS_EXIT_TIME = 5.0  # Seconds. Less might cut DDS short on a busy host, and leave its files.

_failure = threading.Event()


def run(*factories: Callable[[], Node]) -> NoReturn:
    """Make the nodes, spin them, and exit the process. A node cleans up in `destroy_node`."""
    nodes: list[Node] = []
    stopping, unwound = threading.Event(), threading.Event()

    def on_signal(number: int, _: object) -> None:
        is_due = not stopping.is_set() or number == signal.SIGALRM
        stopping.set()
        if is_due and len(nodes) < len(factories) and not unwound.is_set():
            signal.alarm(1)  # Set-up may be compiling, and the compiler may swallow the interrupt.
            raise KeyboardInterrupt

    def on_unraisable(event: "sys.UnraisableHookArgs") -> None:
        if event.exc_type is not KeyboardInterrupt:
            sys.__unraisablehook__(event)

    sys.unraisablehook = on_unraisable
    route_warnings()
    tune_process()
    try:
        handle(on_signal, (signal.SIGALRM, *STOP_SIGNALS))
        init_ros(sys.argv)
        nodes.extend(factory() for factory in factories)
        _spin(nodes, stopping)
    except KeyboardInterrupt:
        pass
    except Exception as error:
        if not stopping.is_set():  # Libraries turn an interrupt into errors of their own.
            _report(error)
    stopping.set()
    unwound.set()
    with contextlib.ExitStack() as handles:  # DDS lives on until every node has cleaned up.
        while nodes:
            handles.enter_context(nodes[-1].handle)
            nodes.pop().destroy_node()
        sys.stdout.flush()
        _limit_exit_time()
    # A lifecycle node, or a half-made one, holds DDS and its file in /dev/shm until it is freed.
    gc.unfreeze()
    gc.collect()
    rclpy.try_shutdown()
    # A slow method may be minutes from its result, and Python would wait for its threads.
    os._exit(int(_failure.is_set()))


def finish() -> None:
    """End `run` without an error. Any thread may call this."""
    os.kill(os.getpid(), signal.SIGTERM)


def init_ros(argv: list[str]) -> None:
    """Start rclpy and leave signals to the caller, so that nodes outlive a Ctrl-C."""
    find_home()
    try:
        rclpy.init(args=argv, signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        raise explain_refusal(argv, error) from None


def find_home() -> None:
    """ROS logs under HOME, which a system service lacks. The user's account still names one."""
    if "HOME" not in os.environ and (home := os.path.expanduser("~")) != "~":
        os.environ["HOME"] = home


def start_thread(work: Callable[[], None]) -> threading.Thread:
    """Run `work` beside the executor. If it raises, the process ends with an error."""

    def guarded() -> None:
        try:
            work()
        except Exception as error:
            _report(error)

    thread = threading.Thread(target=guarded, daemon=True)
    thread.start()
    return thread


def every(node: Node, seconds: float, callback: Callable[[], None]) -> None:
    """A timer that keeps running while simulated time stands still."""
    node.create_timer(seconds, callback, clock=Clock(clock_type=ClockType.STEADY_TIME))


def _spin(nodes: list[Node], stopping: threading.Event) -> None:
    executor = SingleThreadedExecutor()
    for node in nodes:
        executor.add_node(node)
    every(nodes[0], _TRIM_INTERVAL, give_back_memory)
    use_batch_scheduling()
    gc.freeze()  # A full collection over all that was imported would hold up a cloud.

    def spin() -> None:
        while not stopping.is_set():
            executor.spin_once()

    # Python handles signals in this thread alone, and not while it waits in the executor.
    thread = start_thread(spin)
    try:
        while not stopping.is_set() and not _failure.is_set():
            time.sleep(_POLL_INTERVAL)
    finally:
        stopping.set()
        executor.create_task(lambda: None)  # A mere wake would not end `spin_once`.
        thread.join()


def _limit_exit_time() -> None:
    """Fast DDS, as built for PyPI, spins for ever if it ends during a discovery callback.

    Its `set_listener` waits with a deadline that overflows, and so never frees the lock that the
    callback needs. It holds the GIL too, so only a signal's default action can end the process.
    """
    signal.setitimer(signal.ITIMER_REAL, _DDS_EXIT_TIME)
    handle(signal.SIG_DFL, [signal.SIGALRM])


def _report(error: Exception) -> None:
    expected = isinstance(error, InputError | OSError)
    text = str(error) if expected else "".join(traceback.format_exception(error))
    get_logger("fmcw_lidar").fatal(text)
    _failure.set()
