"""One look and one way of saving for every picture. No display or pyplot state is involved."""

import argparse
import contextlib
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fmcw_lidar_ros.estimation.method import METHODS
from fmcw_lidar_ros.formats.output_path import make_room, whole_file
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.sweeps import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = (".png", ".jpg", ".jpeg", ".pdf", ".svg")
_SOFTWARE = "fmcw_lidar_ros"  # As a PNG names what drew it.
_DOTS_PER_INCH = 110
_POINTS_PER_LINE = 800
_AXIS_INCHES = 0.48  # From a panel's lower edge to below its ticks and label.
_METHOD_NOTES = {
    "iff": "the default",
    "iff_paper": "unweighted fit",
    "periodogram": "FFT peak",
    "lorentzian": "fit to the FFT",
    "tsuchida": "unwrapped phase",
}
# For the MCRB, the CRB without its trace term, and the CRB.
BOUND_LABELS = ("limit of an unweighted fit", "limit of a weighted fit", "limit of any method")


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
    """Write the whole file or none of it, in the format that its ending names."""
    check_picture_path(path)
    for panel in figure.axes:
        for axis in (panel.xaxis, panel.yaxis):
            _write_ticks_out(axis)
    with whole_file(Path(path)) as new:
        signed: Any = {"metadata": {"Software": _SOFTWARE}} if new.suffix.lower() == ".png" else {}
        figure.savefig(new, dpi=_DOTS_PER_INCH, **signed)


def _write_ticks_out(axis: Any) -> None:
    """As plain numbers: no powers of ten, and no factor or offset in a corner."""
    from matplotlib import ticker

    formatter = axis.get_major_formatter()
    if isinstance(formatter, ticker.ScalarFormatter):
        formatter.set_useOffset(False)
        formatter.set_scientific(False)
    elif isinstance(formatter, ticker.LogFormatter):
        low, high = sorted(axis.get_view_interval())
        if high < 3 * low:
            axis.set_major_locator(ticker.MaxNLocator(5))
        elif high < 300 * low:
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter(lambda x, _: np.format_float_positional(x, 6, True, False, "-"))
        axis.set_minor_formatter(ticker.NullFormatter())


def add_picture_arguments(parser: argparse.ArgumentParser, default: str) -> None:
    """Add -o, with the file name `default`, and --overwrite. `picture_path` reads them."""
    parser.add_argument("-o", "--output", type=Path, help=f"the picture (default: {default})")
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")


def picture_path(args: argparse.Namespace, default: str) -> Path:
    """Where to draw. Only a picture of ours under the default name is drawn over freely."""
    path: Path = args.output or Path(default)
    make_room(path, args.overwrite or (args.output is None and _is_ours(path)))
    check_picture_path(path)
    return path


def _is_ours(path: Path) -> bool:
    from PIL import Image

    with contextlib.suppress(OSError, Image.DecompressionBombError), Image.open(path) as picture:
        return picture.info.get("Software") == _SOFTWARE
    return False


def method_style(method: str) -> dict[str, Any]:
    """The label and colour of a method, the same in every picture."""
    label = f"{method} ({_METHOD_NOTES[method]})" if method in _METHOD_NOTES else method
    return {"label": label, "color": f"C{list(METHODS).index(method)}"}


def finish(panel: Any, x: str, y: str, title: str = "", legend: bool = True) -> None:
    """Give a panel the labels `x` and `y`, a title, a grid and a legend."""
    panel.set_xlabel(x)
    panel.set_ylabel(y)
    panel.set_title(title, fontsize=10)
    panel.grid(alpha=0.25)
    if legend:
        add_legend(panel)


def add_legend(panel: Any, *others: Any, columns: int = 2, **style: Any) -> None:
    """Below the panel, where it covers nothing. It also explains what `others` draw."""
    from matplotlib.transforms import ScaledTranslation

    entries: dict[str, Any] = {}
    for each in (panel, *others):
        handles, labels = each.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if entries:
        drop = _AXIS_INCHES if panel.get_xlabel() else _AXIS_INCHES / 2
        below = panel.transAxes + ScaledTranslation(0, -drop, panel.figure.dpi_scale_trans)
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
        look = {"fontsize": 8, "frameon": False, "ncols": columns, "columnspacing": 1.2}
        panel.legend(entries.values(), entries, borderaxespad=0, **place, **look, **style)


def as_text(title: str) -> str:
    """Escape a file's name, whose dollar signs would start a formula, and drop stray bytes."""
    return title.encode(errors="replace").decode().replace("$", r"\$")


def thinned(values: Floats) -> Floats:
    """Average neighbours in (samples,), so that about one is left for each pixel of a panel."""
    size = max(len(values) // _POINTS_PER_LINE, 1)
    return np.asarray(values[: len(values) // size * size].reshape(-1, size).mean(axis=1))


def scaled(size: float, unit: str) -> tuple[float, str]:
    """The multiple of `unit` in which a positive `size` reads well, as in (1e-3, "ms")."""
    power = min(max(math.floor(math.log10(size) / 3), -3), 4)
    return 1000.0**power, ("n", "\u00b5", "m", "", "k", "M", "G", "T")[power + 3] + unit
