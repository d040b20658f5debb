"""The signals that ask a process to end, for commands and nodes alike."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from types import FrameType
from typing import Any

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)

Handler = Callable[[int, FrameType | None], Any] | signal.Handlers


class Terminated(KeyboardInterrupt):
    """SIGTERM or SIGHUP, which unwinds a command as Ctrl-C does."""

    number: int


def handle(handler: Handler, numbers: Iterable[int] = STOP_SIGNALS) -> Callable[[], None]:
    """Give these signals a handler, and return a function that puts the former ones back.

    A SIGHUP that is ignored, as under nohup, stays ignored. Only the main thread can have handlers,
    so in any other this does nothing.
    """
    former = {
        number: signal.signal(number, handler)
        for number in numbers
        if threading.current_thread() is threading.main_thread()
        and (number, signal.getsignal(number)) != (signal.SIGHUP, signal.SIG_IGN)
    }

    def restore() -> None:
        for number, each in former.items():
            signal.signal(number, each)

    return restore


@contextlib.contextmanager
def handling(handler: Handler, numbers: Iterable[int] = STOP_SIGNALS) -> Iterator[None]:
    """`handle` for the length of a `with` block."""
    restore = handle(handler, numbers)
    try:
        yield
    finally:
        restore()


def as_ctrl_c() -> contextlib.AbstractContextManager[None]:
    """In this block, SIGTERM and SIGHUP raise `Terminated`, so that an output gets finished."""
    numbers = signal.SIGTERM, signal.SIGHUP

    def interrupt(number: int, _: object) -> None:
        handle(lambda *_: None, numbers)  # `timeout` sends two, and the second would tear it.
        error = Terminated()
        error.number = number
        raise error

    return handling(interrupt, numbers)
