"""Draw a whole capture: range against time, and what became of its beams."""

import collections
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.formats.point_files import ROW
from fmcw_lidar_ros.plots.figures import (
    add_legend,
    as_text,
    finish,
    new_figure,
    save_figure,
    scaled,
)

_MOST_ROWS, _BARS = 100_000, 100
_GOLDEN = (5**0.5 - 1) / 2  # Its multiples pick beams that keep step with no scan pattern.
_COLOURS = {
    "valid": "#2a9d5c",
    "empty": "#c9ccd1",
    "unusable": "#d62728",
    "ambiguous": "#ff9f1c",
    "skipped": "#8c564b",
    "too_near": "#9467bd",
    "too_far": "#1f77b4",
}


class History:
    """Counts every beam of a table, and keeps an even sample of its rows."""

    def __init__(self) -> None:
        self.counts: collections.Counter[str] = collections.Counter()
        self.examples: dict[str, int] = {}
        """The first beam of each status."""
        self._parts, self._held, self._share = [np.empty(0, ROW)], 0, 1.0

    def add(self, rows: NDArray[Any]) -> None:
        """Take the next (rows,) of the dtype `ROW`."""
        beams = rows[rows["echo"] == 0]
        for status, first, count in zip(
            *np.unique(beams["status"], return_index=True, return_counts=True), strict=True
        ):
            self.counts[str(status)] += int(count)
            self.examples.setdefault(str(status), int(beams["beam"][first]))
        self._parts.append(self._thin(rows))
        self._held += len(self._parts[-1])
        while self._held > _MOST_ROWS:
            self._share /= 2
            self._parts = [self._thin(self.rows)]
            self._held = len(self._parts[0])

    @property
    def rows(self) -> NDArray[Any]:
        """Those that were kept."""
        return np.concatenate(self._parts)

    @property
    def shares(self) -> dict[str, str]:
        """For each status that occurs, its share in words."""
        total = self.counts.total()
        return {
            status: f"{status.replace('_', ' ')} {100 * self.counts[status] / total:.3g}%"
            for status in _COLOURS
            if self.counts[status]
        }

    def _thin(self, rows: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(rows[rows["beam"] * _GOLDEN % 1 < self._share])


def draw_history(history: History, title: str, path: Path) -> None:
    """Draw the ranges and the shares of each status against time, into the file `path`."""
    rows = history.rows
    figure, ((ranges,), (shares,)) = new_figure(2, 1, (9, 3), sharex=True, height_ratios=[3, 1])
    second, unit = scaled(float(np.abs(rows["time"]).max(initial=0)) or 1.0, "s")
    points = rows[rows["status"] == "valid"]
    size = float(np.clip(3000 / max(len(points), 1), 1, 25))
    name, label = (
        ("velocity", "Velocity (m/s)") if points["velocity"].any() else ("snr", "SNR (dB)")
    )
    dots = ranges.scatter(points["time"] / second, points["range"], size, points[name], lw=0)
    dots.set_rasterized(True)
    if len(points):
        figure.colorbar(dots, ax=ranges, label=label)
    else:
        ranges.set_yticks([])
        ranges.text(0.5, 0.5, "No beam gave a point", ha="center", transform=ranges.transAxes)
    total = history.counts.total()
    finish(ranges, "", "Range (m)", f"{as_text(title)}: {total:,} beam{'s' * (total != 1)}")
    if len(beams := rows[rows["echo"] == 0]):
        _draw_shares(shares, beams["time"] / second, beams["status"], history.shares)
    finish(shares, f"Time ({unit})", "% of beams", legend=False)
    add_legend(shares, columns=len(_COLOURS))
    save_figure(figure, path)


def _draw_shares(
    panel: Any, time: NDArray[Any], status: NDArray[Any], labels: dict[str, str]
) -> None:
    count = min(len(np.unique(time)), _BARS)
    half = (np.ptp(time) / (count - 1) if count > 1 else 1.0) / 2
    edges = np.linspace(time.min() - half, time.max() + half, count + 1)
    total, below = np.maximum(np.histogram(time, edges)[0], 1), np.zeros(count)
    for name, label in labels.items():
        above = below + 100 * np.histogram(time[status == name], edges)[0] / total
        panel.stairs(above, edges, baseline=below, fill=True, color=_COLOURS[name], label=label)
        below = above
    panel.set(ylim=(0, 100), xlim=edges[[0, -1]])
