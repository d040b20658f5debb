"""The lines of the benchmark's report."""

from collections.abc import Iterable
from typing import NamedTuple

from fmcw_lidar_ros.studies.tables import print_table

_WIDTHS = 60, 16, 18, 0


class Row(NamedTuple):
    """A measured figure, and any target that it has."""

    name: str
    value: float
    unit: str = ""
    detail: str = ""
    at_most: float | None = None
    at_least: float | None = None


def print_rows(title: str, rows: Iterable[Row]) -> None:
    """Print each row as soon as it is measured, and whether it meets its target."""
    print_table(title, ["Figure", "Measured", "Target", ""], map(_cells, rows), _WIDTHS)


def _cells(row: Row) -> list[str]:
    figure = f"{row.value:,.0f}" if abs(row.value) >= 100 else f"{row.value:.3g}"
    target = ""
    if row.at_most is not None:
        target = f"<= {row.at_most:,g} {'met' if row.value <= row.at_most else 'MISSED'}"
    elif row.at_least is not None:
        target = f">= {row.at_least:,g} {'met' if row.value >= row.at_least else 'MISSED'}"
    return [row.name, f"{figure} {row.unit}", target, row.detail]
