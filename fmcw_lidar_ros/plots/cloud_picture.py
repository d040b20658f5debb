"""Draw clouds coloured by radial velocity: seen from behind the sensor, and from above."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.plots.figures import add_legend, as_text, new_figure, save_figure
from fmcw_lidar_ros.sensor.sweeps import Floats

_BACKGROUND, _TEXT, _GRID, _GHOST = "#0b0f1a", "#e8ecf4", "#39425a", "#ff2d55"
_APPROACHING = ("#ffa928", "#e5dc4a", "#2fc7ad", "#86dcd8")
_RECEDING = ("#8fb2ff", "#6b83ff", "#9168ff", "#c95cff")
_WIDTH_INCHES, _VIEW_INCHES, _LABEL_INCHES = 6.8, 3.6, 1.6


class Panel(NamedTuple):
    """One cloud of a picture. Both arrays have the fields x, y, z in m and velocity in m/s."""

    title: str
    cloud: NDArray[Any]
    ghosts: NDArray[Any]
    """Points known to be wrong."""


def save_cloud_picture(cloud: NDArray[Any], path: str | Path, title: str = "") -> None:
    """Draw one cloud, with the fields of a `Panel`'s, into the file `path`."""
    save_comparison([Panel(title, cloud, cloud[:0])], path)


def save_comparison(panels: Sequence[Panel], path: str | Path) -> None:
    """Draw the panels side by side, all to one scale, into the file `path`."""
    framing = _Framing(np.concatenate([panel.cloud.ravel() for panel in panels]), len(panels))
    # The top view has equal axes, so it takes the height that its points need.
    heights = [_VIEW_INCHES, float(np.clip(_WIDTH_INCHES * framing.top_aspect, 0.5, _VIEW_INCHES))]
    size = _WIDTH_INCHES, (sum(heights) + _LABEL_INCHES) / 2
    figure, axes = new_figure(2, len(panels), size, height_ratios=heights)
    figure.set_facecolor(_BACKGROUND)
    for (view, top), panel in zip(axes.T, panels, strict=True):
        view.set_title(as_text(panel.title), color=_TEXT, fontsize=12, loc="left")
        framing.draw_view(view, panel)
        dots = framing.draw_top(top, panel)
    bar = figure.colorbar(dots, ax=axes, location="bottom", shrink=0.5, aspect=60, pad=0.02)
    bar.set_label("approaching      radial velocity, m/s      receding", color=_TEXT, fontsize=9)
    bar.ax.tick_params(colors=_TEXT, labelsize=8, length=0)
    bar.ax.set_frame_on(False)
    save_figure(figure, path)
    if Path(path).suffix.lower() == ".png":
        from PIL import Image

        with Image.open(path) as picture:  # A palette makes the file a quarter of the size.
            small = picture.convert("RGB").quantize(256, Image.Quantize.FASTOCTREE)
        small.save(path, optimize=True)


class _Framing:
    """The camera, colours and limits that suit some points."""

    def __init__(self, cloud: NDArray[Any], panels: int) -> None:
        from matplotlib.colors import LinearSegmentedColormap, Normalize

        points, velocity = _unpack(cloud)
        if not len(points):
            points, velocity = np.array([[1.0, -1, -1], [10, 1, 1]]), np.zeros(1)
        limit = max(0.5, float(np.percentile(np.abs(velocity), 99.9)))
        self._norm = Normalize(-limit, limit)
        self._colours = LinearSegmentedColormap.from_list("", [*_APPROACHING, _TEXT, *_RECEDING])
        self._size = float(np.clip(300 / math.sqrt(len(points) / panels), 0.6, 9.0))
        middle, far = np.percentile(np.linalg.norm(points, axis=1), [50, 99]) + 1e-3
        if points[:, 0].min() < 0:  # The sensor looks all round.
            self._eye, target = far * np.array([-0.5, -1.5, 0.9]), np.zeros(3)
        else:
            self._eye, target = middle * np.array([-0.12, 0, 0.035]), middle * np.array([3, 0, 0])
        forward = (target - self._eye) / np.linalg.norm(target - self._eye)
        right = np.cross(forward, [0, 0, 1]) / math.hypot(*forward[:2])
        self._camera = np.array([right, np.cross(right, forward), forward])
        *screen, depth = self._project(points)
        self._depth = float(np.median(depth))
        self._view_limits = _limits(np.column_stack(screen), 0.3)
        self._top_limits = _limits(np.vstack([points[:, :2], np.zeros_like(points[:, :2])]), 0.01)
        self.top_aspect = np.ptp(self._top_limits["ylim"]) / np.ptp(self._top_limits["xlim"])

    def draw_view(self, axes: Any, panel: Panel) -> None:
        """In perspective, from behind the sensor."""
        from matplotlib.colors import to_rgba

        (points, velocity), (ghosts, _) = _unpack(panel.cloud), _unpack(panel.ghosts)
        across, up, depth = self._project(np.vstack([points, ghosts]))
        nearness = np.clip(self._depth / np.maximum(depth, 1e-9), 0.1, 2.0)[:, np.newaxis]
        haze = np.clip(0.58 + 0.32 * nearness[: len(points)], 0, 1)  # Distance dims a point.
        colours = self._colours(self._norm(velocity)) * haze + (1 - haze) * to_rgba(_BACKGROUND)
        colours = np.vstack([colours.clip(0, 1), np.tile(to_rgba(_GHOST), (len(ghosts), 1))])
        order = np.argsort(-depth)[: np.count_nonzero(depth > 0)]
        size = self._size * (0.6 + 0.4 * nearness[order, 0])
        axes.scatter(across[order], up[order], size, colours[order], linewidths=0)
        axes.set(**self._view_limits)
        axes.set_axis_off()

    def draw_top(self, axes: Any, panel: Panel) -> Any:
        """From above. Returns the dots, for a colour bar."""
        (points, velocity), (ghosts, _) = _unpack(panel.cloud), _unpack(panel.ghosts)
        # What differs most from the usual velocity comes last, so that the ground cannot hide it.
        order = np.argsort(np.abs(velocity - np.median(velocity))) if len(velocity) else slice(0)
        style = {"cmap": self._colours, "norm": self._norm, "linewidths": 0}
        dots = axes.scatter(*points[order, :2].T, self._size + 1, velocity[order], **style)
        if len(ghosts):
            axes.scatter(
                *ghosts[:, :2].T, self._size + 1, _GHOST, linewidths=0, label="wrong point"
            )
            add_legend(axes, labelcolor=_GHOST, markerscale=2)
        axes.plot(0, 0, ">", color=_TEXT, markersize=5, clip_on=False)
        axes.set(**self._top_limits, axisbelow=True, frame_on=False)
        axes.set_aspect("equal")
        axes.set_title("From above", color=_TEXT, fontsize=9, loc="left")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter("{x:g} m")
        axes.tick_params(colors=_TEXT, labelsize=8, length=0)
        axes.grid(color=_GRID, linewidth=0.5)
        return dots

    def _project(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """From (points, 3) to their places across and up the screen, and their depths."""
        across, up, depth = self._camera @ (points - self._eye).T
        return across / np.maximum(depth, 1e-9), up / np.maximum(depth, 1e-9), depth


def _unpack(cloud: NDArray[Any]) -> tuple[Floats, Floats]:
    cloud = cloud[np.isfinite(cloud["x"])]
    return np.column_stack([cloud[axis] for axis in "xyz"]).astype(float), cloud["velocity"]


def _limits(points: Floats, percent_left_out: float) -> dict[str, Floats]:
    low, high = np.percentile(points, [percent_left_out, 100 - percent_left_out], axis=0)
    margin = 0.03 * (high - low) + 0.005 * (high - low).max() + 1e-3
    return dict(zip(("xlim", "ylim"), np.column_stack([low - margin, high + margin]), strict=True))
