"""Print figures in columns."""

import itertools
import math
from collections.abc import Iterable, Sequence


def print_table(
    title: str, header: Sequence[str], rows: Iterable[Sequence[str]], widths: Sequence[int] = ()
) -> None:
    """Columns fit their cells. Given `widths` in characters, a row prints as soon as it comes."""
    lines: Iterable[Sequence[str]] = itertools.chain([header], rows)
    if not widths:
        lines = list(lines)
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    print(f"\n{title}")
    for line in lines:
        print("  " + "  ".join(map(str.ljust, line, widths)).rstrip(), flush=True)


def cell(value: float, form: str = "{:.1f}") -> str:
    """A figure in the format `form`, or a dash if it is NaN."""
    return "-" if math.isnan(value) else form.format(value)
