"""Let a command that is told to end finish its output, as on Ctrl-C."""

import contextlib
import signal
import threading
from collections.abc import Iterator


class Terminated(KeyboardInterrupt):
    number: int


@contextlib.contextmanager
def as_ctrl_c() -> Iterator[None]:
    """SIGTERM and SIGHUP, unless they are ignored or handled already, as under nohup."""
    is_main = threading.current_thread() is threading.main_thread()
    ours = [n for n in (signal.SIGTERM, signal.SIGHUP) if signal.getsignal(n) == signal.SIG_DFL]
    ours = ours if is_main else []

    def interrupt(number: int, _: object) -> None:
        for each in ours:  # `timeout` sends two, and the second would tear the output.
            signal.signal(each, lambda *_: None)
        error = Terminated()
        error.number = number
        raise error

    for number in ours:
        signal.signal(number, interrupt)
    try:
        yield
    finally:
        for number in ours:
            signal.signal(number, signal.SIG_DFL)
