"""One progress bar for every long job."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from tqdm import tqdm

_LAYOUT = "{desc}{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


@contextlib.contextmanager
def progress_bar(title: str = "", delay: float = 0.0) -> Iterator[Callable[[float], object]]:
    """Gives a function that takes the share done. A job shorter than `delay` shows no bar."""
    interval = 0.1 if sys.stderr.isatty() else 10.0  # A log needs few lines.
    show_warning = warnings.showwarning

    def show_above_bar(*args: Any, **kwargs: Any) -> None:
        with tqdm.external_write_mode(sys.stderr):
            show_warning(*args, **kwargs)

    pace = {"mininterval": interval, "miniters": 0, "delay": delay, "smoothing": 0}
    with (
        tqdm(desc=title and f"{title} ", total=1.0, bar_format=_LAYOUT, **pace) as bar,
        warnings.catch_warnings(),
    ):
        warnings.showwarning = show_above_bar
        yield lambda share: bar.update(min(share, 1.0) - bar.n)
