"""One progress bar for every long job."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Collection, Iterator
from typing import Any, TypeVar

from tqdm import tqdm

T = TypeVar("T")

_LAYOUT = "{desc}{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


@contextlib.contextmanager
def progress_bar(title: str = "", delay: float = 0.0) -> Iterator[Callable[[float], object]]:
    """Gives a function that takes the share done, 0 to 1. The bar shows after `delay` seconds."""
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


def with_progress(items: Collection[T], title: str = "") -> Iterator[T]:
    """The items in turn, with a bar if they take more than two seconds."""
    with progress_bar(title, delay=2.0) as show:
        for done, item in enumerate(items, 1):
            yield item
            show(done / len(items))
