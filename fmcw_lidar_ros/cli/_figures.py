"""One look and one way of saving for every picture. No display or pyplot state is involved."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from fmcw_lidar_ros.model._errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = (".png", ".jpg", ".jpeg", ".pdf", ".svg")
_DOTS_PER_INCH = 110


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
