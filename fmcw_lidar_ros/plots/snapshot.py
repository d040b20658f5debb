"""A picture of what `process` wrote, gathered on its way to the file."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.formats.output_path import make_room, not_a_folder, writing
from fmcw_lidar_ros.formats.point_files import PointWriter
from fmcw_lidar_ros.plots.cloud_picture import save_cloud_picture
from fmcw_lidar_ros.plots.figures import check_picture_path
from fmcw_lidar_ros.plots.history_picture import History, draw_history

AddRows = Callable[[NDArray[Any]], None]

_WHOLE = 0.8  # Of the points of the scan before. A scan with fewer was probably cut short.


class Snapshot:
    """Without a path it does nothing, and costs nothing."""

    def __init__(self, path: Path | None, overwrite: bool) -> None:
        if path:
            check_picture_path(not_a_folder(path))
            make_room(path, overwrite)
        self._path, self._history = path, History()
        self._clouds: list[tuple[NDArray[Any], int]] = []

    def of_rows(self, add: AddRows) -> AddRows:
        """Wrap the function that writes a table's rows, so that they are drawn too."""

        def add_to_both(rows: NDArray[Any]) -> None:
            add(rows)
            self._history.add(rows)

        return add_to_both if self._path else add

    def of_clouds(self, writer: PointWriter) -> PointWriter:
        """Wrap a writer of clouds, so that its last whole scan is drawn."""
        return _LastTwo(writer, self._clouds) if self._path else writer

    def draw(self, name: str) -> None:
        """Write the picture, with the capture's `name` as its title."""
        if not self._path:
            return
        with writing(self._path):
            if not self._clouds:
                draw_history(self._history, name, self._path)
                return
            counts = [np.isfinite(cloud["x"]).sum() for cloud, _ in self._clouds]
            cloud, scan = self._clouds[-1 if counts[-1] >= _WHOLE * counts[0] else 0]
            save_cloud_picture(cloud, self._path, f"{name}, scan {scan}")


class _LastTwo:
    """Passes clouds on to a writer, and keeps the last two with their scans' numbers."""

    def __init__(self, writer: PointWriter, kept: list[tuple[NDArray[Any], int]]) -> None:
        self._writer, self._kept = writer, kept

    def write(self, cloud: NDArray[Any], scan: int, stamp_ns: int) -> None:
        self._writer.write(cloud, scan, stamp_ns)
        self._kept[:] = [*self._kept[-1:], (cloud, scan)]

    def close(self) -> None:
        self._writer.close()
