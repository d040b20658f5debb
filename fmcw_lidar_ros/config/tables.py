"""Small tables, a sweep or a scan's directions, as CSV or .npy."""

import math
import re
import warnings
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fmcw_lidar_ros.config.columns import Column, parse_columns
from fmcw_lidar_ros.config.npy import read_npy_header
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.text import StrPath, naming, read_text
from fmcw_lidar_ros.inputs.units import DEGREES, HERTZ, SECONDS
from fmcw_lidar_ros.inputs.versions import check_version
from fmcw_lidar_ros.sensor.scan_pattern import check_directions, check_times
from fmcw_lidar_ros.sensor.sweeps import MAX_TABLE_ROWS, Floats, check_table

VERSION = 1

_TIME = ("time", "t", "times", "timestamp", "zeit", "temps", "tiempo")
_FREQUENCY = ("frequency", "f", "freq", "frequencies", "frequenz", "fr\u00e9quence", "frecuencia")
_SWEEP = (
    Column(_TIME, SECONDS, fallback_names=("x", *SECONDS)),
    Column(_FREQUENCY, HERTZ, fallback_names=("y", "ampl", "value", *HERTZ)),
)
_DIRECTIONS = (
    Column(("azimuth", "az", "azi", "azim", "azimut", "azimuths"), DEGREES, ("pan", "horizontal")),
    Column(("elevation", "el", "ele", "elev", "elevations"), DEGREES, ("tilt", "vertical")),
    Column(_TIME, SECONDS, is_optional=True),
)


def read_sweep_table(path: StrPath) -> Floats:
    """Rows of (time in s, frequency in Hz) over one period."""
    rows = _read(Path(path), _SWEEP)
    with naming(path):
        return check_table(rows)


def read_direction_table(path: StrPath, rate: float = 0.0) -> Floats:
    """Rows of (azimuth, elevation) in degrees and any time in s, in firing order.

    Times must fit a scan at `rate`. Those that cannot be used are left out with a warning, since
    a text table from release 0.1 may hold anything in that column.
    """
    try:
        return _read_directions(Path(path), _DIRECTIONS, rate)
    except InputError as fault:
        if Path(path).suffix.lower() == ".npy":
            raise
        rows = _read_directions(Path(path), _DIRECTIONS[:2], rate)
        warnings.warn(f"{fault}. The beams are taken to be evenly spaced in time", stacklevel=2)
        return rows


def write_sweep_table(path: StrPath, rows: ArrayLike) -> None:
    """Write .npy if the name ends so, and CSV otherwise. Both read back exactly."""
    _write(Path(path), check_table(rows), ("time_s", "frequency_hz"))


def write_direction_table(path: StrPath, rows: ArrayLike) -> None:
    _write(Path(path), check_directions(rows), ("azimuth_deg", "elevation_deg", "time_s"))


def _write(path: Path, table: Floats, names: tuple[str, ...]) -> None:
    with naming(path), path.open("wb") as file:
        if path.suffix.lower() == ".npy":
            np.save(file, table)
        else:
            lines = [f"# version: {VERSION}", ",".join(names[: table.shape[1]])]
            lines += (",".join(map(repr, row)) for row in table.tolist())
            file.write("".join(f"{line}\n" for line in lines).encode())


def _read_directions(path: Path, columns: tuple[Column, ...], rate: float) -> Floats:
    rows = _read(path, columns)
    with naming(path):
        if rows.shape[1] == 3:
            check_times(rows[:, 2], rate)
        return check_directions(rows)


def _read(path: Path, columns: tuple[Column, ...]) -> Floats:
    if path.suffix.lower() == ".npy":
        with naming(path):
            return _read_npy(path, len(columns))
    text = read_text(path)
    with naming(path):
        version = re.search(r'(?im)^"?# *version\W*(\w+)', text)
        check_version(version and version[1], VERSION, "the table")
        return parse_columns(text, columns)


def _read_npy(path: Path, most_columns: int) -> Floats:
    with path.open("rb") as file:
        dtype, shape, fortran_order = read_npy_header(file)
        width = 2 if 2 in shape else most_columns
        if dtype.kind not in "iuf" or len(shape) != 2 or width not in shape:
            raise InputError(f"holds {dtype} of shape {shape}; two columns of numbers are needed")
        if max(shape) > MAX_TABLE_ROWS:
            raise InputError(f"has {max(shape)} rows; the limit is {MAX_TABLE_ROWS}")
        values = np.fromfile(file, dtype, math.prod(shape))
    if len(values) < math.prod(shape):
        raise InputError("the file is cut short")
    rows = values.reshape(shape, order="F" if fortran_order else "C").astype(np.float64)
    return rows if shape[1] == width else rows.T
