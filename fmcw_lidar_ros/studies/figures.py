"""One look and one way of saving for every picture. No display or pyplot state is involved."""

import argparse
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fmcw_lidar_ros.estimation.method import METHODS
from fmcw_lidar_ros.formats.output_path import make_room
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.sweeps import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = (".png", ".jpg", ".jpeg", ".pdf", ".svg")
_DOTS_PER_INCH = 110
_POINTS_PER_LINE = 800


def check_picture_path(path: str | Path) -> None:
    """Refuse a path that `save_figure` could not write. Call it before any long work."""
    path = Path(path)
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{path}: a picture's name must end in one of {', '.join(FORMATS)}")
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist")


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (4.6, 3.4), **options: Any
) -> tuple["Figure", Any]:
    """A figure and its (rows, columns) array of axes, each `size` inches. Options: `subplots`'s."""
    from matplotlib.figure import Figure  # Half a second that only those who draw should pay.

    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for panel in axes.flat:
        panel.tick_params(labelsize=9)
    return figure, axes


def save_figure(figure: "Figure", path: str | Path) -> None:
    check_picture_path(path)
    figure.savefig(path, dpi=_DOTS_PER_INCH)


def add_picture_arguments(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument("-o", "--output", type=Path, help=f"the picture (default: {default})")
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")


def picture_path(args: argparse.Namespace, default: str) -> Path:
    """Where to draw. The default name is drawn over freely; a name that the user chose is not."""
    path: Path = args.output or Path(default)
    make_room(path, args.overwrite or args.output is None)
    check_picture_path(path)
    return path


def method_style(method: str) -> dict[str, Any]:
    """The label and colour of a method, the same in every picture."""
    return {"label": method, "color": f"C{list(METHODS).index(method)}"}


def finish(panel: Any, x: str, y: str, title: str = "", legend: bool = True) -> None:
    panel.set_xlabel(x)
    panel.set_ylabel(y)
    panel.set_title(title, fontsize=10)
    panel.grid(alpha=0.25)
    if legend and panel.get_legend_handles_labels()[0]:
        panel.legend(fontsize=8)


def thinned(values: Floats) -> Floats:
    """Means of neighbours, about as many as a panel has pixels across."""
    size = max(len(values) // _POINTS_PER_LINE, 1)
    return np.asarray(values[: len(values) // size * size].reshape(-1, size).mean(axis=1))


def scaled(size: float, unit: str) -> tuple[float, str]:
    """The SI multiple in which values of this size read well, and its name."""
    power = min(max(math.floor(math.log10(size) / 3), -3), 4)
    return 1000.0**power, ("n", "\u00b5", "m", "", "k", "M", "G", "T")[power + 3] + unit
