"""Draw clouds coloured by radial velocity: seen from behind the sensor, and from above."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.cli._figures import new_figure, save_figure
from fmcw_lidar_ros.model._sweeps import Floats

_NIGHT, _INK, _FAINT = "#0b0f1a", "#e8ecf4", "#5d6880"
_APPROACHING = ("#ff2d6f", "#ff6a3d", "#ffc24b", "#9be8d0")
_RECEDING = ("#6fd3ff", "#3f9bff", "#6f6bff", "#b45cff")


def save_cloud_picture(cloud: NDArray[Any], path: str | Path, title: str = "") -> None:
    save_comparison({title: cloud}, path, cloud)


def save_comparison(
    clouds: Mapping[str, NDArray[Any]], path: str | Path, reference: NDArray[Any]
) -> None:
    """Titled clouds side by side, all framed and coloured to suit `reference`."""
    from matplotlib.colors import LinearSegmentedColormap

    outline, speeds = _points(reference)
    if not len(outline):
        outline, speeds = np.array([[1.0, -1, -1], [10, 1, 1]]), np.zeros(1)
    limit = max(0.5, float(np.percentile(np.abs(speeds), 99.9)))
    colours = LinearSegmentedColormap.from_list("velocity", [*_APPROACHING, _INK, *_RECEDING])
    style = {"cmap": colours, "vmin": -limit, "vmax": limit, "linewidths": 0}
    size = float(np.clip(200 / math.sqrt(len(outline)), 0.6, 9.0))
    all_round = outline[:, 0].min() < 0
    figure, axes = new_figure(
        2, len(clouds), (7.0, 3.1), height_ratios=[1, 1 if all_round else 0.42]
    )
    figure.set_facecolor(_NIGHT)
    for (view, plan), (title, cloud) in zip(axes.T, clouds.items(), strict=True):
        points, velocity = _points(cloud)
        view.set_title(title, color=_INK, fontsize=12, loc="left")
        _draw_view(view, points, velocity, outline, size, style)
        dots = _draw_plan(plan, points, velocity, outline, size, style)
    bar = figure.colorbar(dots, ax=axes, location="bottom", shrink=0.5, aspect=60, pad=0.02)
    bar.set_label("approaching      radial velocity, m/s      receding", color=_INK, fontsize=9)
    bar.ax.tick_params(colors=_INK, labelsize=8, length=0)
    bar.ax.set_frame_on(False)
    save_figure(figure, path)


def _points(cloud: NDArray[Any]) -> tuple[Floats, Floats]:
    cloud = cloud[np.isfinite(cloud["x"])]
    return np.column_stack([cloud[axis] for axis in "xyz"]).astype(float), cloud["velocity"]


def _draw_view(
    axes: Any, points: Floats, velocity: Floats, outline: Floats, size: float, style: dict[str, Any]
) -> None:
    scale = float(np.median(np.linalg.norm(outline, axis=1)))
    all_round = outline[:, 0].min() < 0
    eye = scale * np.array([-3.5, -1.5, 2.5] if all_round else [-0.12, 0.0, 0.045])
    target = scale * np.array([0.0 if all_round else 3.0, 0.0, 0.0])
    across, up, depth = _project(points, eye, target)
    order = np.argsort(-depth)[: np.count_nonzero(depth > 0)]
    nearness = np.clip(np.median(depth[order]) / depth[order], 0.5, 2.5) if len(order) else 1.0
    axes.scatter(across[order], up[order], size * nearness, velocity[order], **style)
    frame = np.percentile(_project(outline, eye, target)[:2], [0.5, 99.5], axis=1)
    margin = 0.03 * np.ptp(frame, axis=0).max() + 1e-3
    axes.set(xlim=frame[:, 0] + [-margin, margin], ylim=frame[:, 1] + [-margin, margin])
    axes.set_axis_off()


def _project(points: Floats, eye: Floats, target: Floats) -> tuple[Floats, Floats, Floats]:
    forward = (target - eye) / np.linalg.norm(target - eye)
    right = np.cross(forward, [0, 0, 1]) / math.hypot(*forward[:2])
    across, up, depth = np.array([right, np.cross(right, forward), forward]) @ (points - eye).T
    return across / np.maximum(depth, 1e-9), up / np.maximum(depth, 1e-9), depth


def _draw_plan(
    axes: Any, points: Floats, velocity: Floats, outline: Floats, size: float, style: dict[str, Any]
) -> Any:
    # What differs most from the usual velocity is drawn last, so that the ground cannot hide it.
    order = np.argsort(np.abs(velocity - np.median(velocity))) if len(velocity) else slice(0)
    dots = axes.scatter(*points[order, :2].T, size, velocity[order], **style)
    axes.plot(0, 0, ">", color=_INK, markersize=5, clip_on=False)
    low, high = np.percentile(outline[:, :2], [0.02, 99.98], axis=0)
    low, high = np.minimum(low, 0), np.maximum(high, 0)
    margin = 0.03 * (high - low) + 0.1
    x_limits, y_limits = np.column_stack([low - margin, high + margin])
    axes.set(xlim=x_limits, ylim=y_limits, facecolor=_NIGHT)
    if low[0] < 0:
        axes.set_aspect("equal")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g} m")
    axes.tick_params(colors=_INK, labelsize=8, length=0)
    axes.grid(color=_FAINT, linewidth=0.4, alpha=0.6)
    axes.set(axisbelow=True, frame_on=False)
    return dots
