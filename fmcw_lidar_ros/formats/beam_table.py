"""What each beam measured, as CSV or .npy: the output of a bench without a scanner."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.returns import Returns
from fmcw_lidar_ros.formats.point_files import NpyFile, OneFile
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.sweeps import Floats

_MEASURED = ("range", "velocity", "range_std", "velocity_std")
ROW = np.dtype(
    [
        ("beam", "<u8"),
        *((name, "<f8") for name in ("time", *_MEASURED, "snr")),
        ("echo", "u1"),
        ("status", "<U9"),
    ]
)
_LINE = "%d,%.9f,%.9g,%.9g,%.4g,%.4g,%.2f,%d,%s\n"


def to_rows(beam: NDArray[Any], time: Floats, returns: Returns) -> NDArray[Any]:
    """A row for each beam, valid or not, and one more for each further echo in it."""
    rows = np.empty((len(beam), len(returns.echoes)), ROW)
    for number, echo in enumerate(returns.echoes):
        column = rows[:, number]
        column["beam"], column["time"], column["echo"] = beam, time, number
        column["snr"], column["status"] = np.where(echo.valid, echo.snr_db, np.nan), echo.status
        for name in _MEASURED:
            column[name] = getattr(echo, name)
    return np.asarray(rows[(rows["echo"] == 0) | (rows["status"] == "valid")])


def takes_table(path: Path) -> bool:
    return path.suffix.lower() in (".csv", ".npy") or path.is_char_device() or path.is_fifo()


def open_table(path: Path) -> "CsvTable | NpyFile":
    if not takes_table(path):
        raise InputError(f"{path}: the name of a table must end in .csv or .npy")
    is_npy = path.suffix.lower() == ".npy"
    return NpyFile(path, ROW) if is_npy else CsvTable(path)


class CsvTable(OneFile):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._append(f"{','.join(ROW.names or ())}\n".encode())

    def add(self, rows: NDArray[Any]) -> None:
        self._append("".join(_LINE % row for row in rows.tolist()).encode())
