"""Tables of two columns, a sweep or a scan's directions, as CSV or .npy."""

import math
import re
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fmcw_lidar_ros.config.columns import Column, parse_columns
from fmcw_lidar_ros.config.npy import read_npy_header
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.text import StrPath, naming, read_text
from fmcw_lidar_ros.inputs.units import DEGREES, HERTZ, SECONDS
from fmcw_lidar_ros.inputs.versions import check_version
from fmcw_lidar_ros.sensor.scan_pattern import check_directions
from fmcw_lidar_ros.sensor.sweeps import MAX_TABLE_ROWS, Floats, check_table

VERSION = 1

_TIME = ("time", "t", "times", "timestamp", "zeit", "temps", "tiempo")
_FREQUENCY = ("frequency", "f", "freq", "frequencies", "frequenz", "fr\u00e9quence", "frecuencia")
_SWEEP = (
    Column(_TIME, SECONDS, stand_ins=("x", *SECONDS)),
    Column(_FREQUENCY, HERTZ, stand_ins=("y", "ampl", "value", *HERTZ)),
)
_DIRECTIONS = (
    Column(("azimuth", "az", "azi", "azim", "azimut", "azimuths"), DEGREES, ("pan", "horizontal")),
    Column(("elevation", "el", "ele", "elev", "elevations"), DEGREES, ("tilt", "vertical")),
)


def read_sweep_table(path: StrPath) -> Floats:
    """Rows of (time in s, frequency in Hz) over one period."""
    rows = _read(Path(path), _SWEEP)
    with naming(path):
        return check_table(rows)


def read_direction_table(path: StrPath) -> Floats:
    """Rows of (azimuth, elevation) in degrees, in firing order."""
    rows = _read(Path(path), _DIRECTIONS)
    with naming(path):
        return check_directions(rows)


def write_sweep_table(path: StrPath, rows: ArrayLike) -> None:
    """Write .npy if the name ends so, and CSV otherwise. Both read back exactly."""
    table = check_table(rows)
    with naming(path), Path(path).open("wb") as file:
        if Path(path).suffix.lower() == ".npy":
            np.save(file, table)
        else:
            lines = (f"{time!r},{frequency!r}\n" for time, frequency in table.tolist())
            file.write(f"# version: {VERSION}\ntime_s,frequency_hz\n{''.join(lines)}".encode())


def _read(path: Path, columns: tuple[Column, ...]) -> Floats:
    if path.suffix.lower() == ".npy":
        with naming(path):
            return _read_npy(path)
    text = read_text(path)
    with naming(path):
        version = re.search(r'(?im)^"?# *version\W*(\w+)', text)
        check_version(version and version[1], VERSION, "the table")
        return parse_columns(text, columns)


def _read_npy(path: Path) -> Floats:
    with path.open("rb") as file:
        dtype, shape, fortran_order = read_npy_header(file)
        if dtype.kind not in "iuf" or len(shape) != 2 or 2 not in shape:
            raise InputError(f"holds {dtype} of shape {shape}; two columns of numbers are needed")
        if max(shape) > MAX_TABLE_ROWS:
            raise InputError(f"has {max(shape)} rows; the limit is {MAX_TABLE_ROWS}")
        values = np.fromfile(file, dtype, math.prod(shape))
    if len(values) < math.prod(shape):
        raise InputError("the file is cut short")
    rows = values.reshape(shape, order="F" if fortran_order else "C").astype(np.float64)
    return rows if shape[1] == 2 else rows.T
