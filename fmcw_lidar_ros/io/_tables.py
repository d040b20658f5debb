"""Tables of two columns, a sweep or a scan's directions, as CSV or .npy."""

import csv
import dataclasses
import math
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fmcw_lidar_ros.io._npy import read_npy_header
from fmcw_lidar_ros.io._text import StrPath, naming, read_text
from fmcw_lidar_ros.io._versions import check_version
from fmcw_lidar_ros.model._errors import InputError
from fmcw_lidar_ros.model._scan_pattern import check_directions
from fmcw_lidar_ros.model._sweeps import MAX_TABLE_ROWS, Floats, check_table

VERSION = 1


@dataclasses.dataclass(frozen=True)
class _Column:
    names: tuple[str, ...]
    units: Mapping[str, float]
    """The size of each unit that a header may name. The first is the default."""


_SECONDS = {"s": 1, "sec": 1, "seconds": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
_HERTZ = {"hz": 1, "hertz": 1, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
_DEGREES = {"deg": 1, "degrees": 1, "rad": math.degrees(1), "radians": math.degrees(1)}
_SWEEP = (_Column(("time", "t"), _SECONDS), _Column(("frequency", "freq", "f"), _HERTZ))
_ANGLE = {**_DEGREES, "mrad": math.degrees(1e-3)}
_DIRECTIONS = (_Column(("azimuth", "az"), _ANGLE), _Column(("elevation", "el"), _ANGLE))

_Row = tuple[int, list[str]]
"""A line's number and its cells."""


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


def _read(path: Path, columns: tuple[_Column, ...]) -> Floats:
    if path.suffix.lower() == ".npy":
        with naming(path):
            return _read_npy(path)
    text = read_text(path)
    with naming(path):
        version = re.search(r'(?im)^"?# *version\W*(\w+)', text)
        check_version(version and version[1], VERSION, "the table")
        header, rows = _split(text)
        places = _find_columns(header, rows[0], columns)
        _check_widths(header, rows)
        return np.column_stack([_numbers(rows, place) * unit for place, unit in places])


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


def _split(text: str) -> tuple[list[str], list[_Row]]:
    """The header, which is the last line of words before the numbers, and the rows after it."""
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')]
    if len(lines) > MAX_TABLE_ROWS + 1000:
        raise InputError(f"has {len(lines)} lines; the limit is {MAX_TABLE_ROWS} rows")
    numeric = [line for _, line in lines if re.match(r"""[\s,;|"'=]*[-+]?[.,]?\d""", line)]
    if not numeric:
        raise InputError("holds no rows of numbers")
    sample = numeric[len(numeric) // 2].strip()
    # A comma comes last because it may be a decimal mark.
    mark = next((m for m in ";\t|," if len(_cells(sample, m)) > 1), " ")
    if mark == "," and re.fullmatch(r"\S*\d\s+[-+]?\d\S*", sample):
        mark = " "
    header: list[str] = []
    rows: list[_Row] = []
    for number, line in lines:
        comment = line.lstrip(' \t"').startswith(("#", "%"))
        cells = _cells(line.lstrip("#% ") if comment else line.partition(" #")[0], mark)
        filled = [cell for cell in cells if cell]
        starts = sum(map(_looks_numeric, filled)) >= min(2, len(filled)) and len(filled) > 1
        if not comment and (rows or starts):
            if cells != header:  # Joined files repeat their header.
                rows.append((number, cells))
        elif not rows and len(filled) > 1 and not (comment and header and "version" in line):
            if not comment and any(map(_looks_numeric, filled[:1])):
                raise InputError(f"line {number}: '{line[:60]}' is neither numbers nor a header")
            header = cells
    if not rows:
        raise InputError("holds no rows of two numbers")
    return header, rows


def _cells(line: str, mark: str) -> list[str]:
    try:
        cells = next(
            csv.reader([line.strip() if mark == " " else line], None, delimiter=mark, **_CSV), []
        )
    except csv.Error as error:
        raise InputError(f"not a table: {error}") from None
    cells = [cell.strip(" \t\"'=") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


_CSV = {"skipinitialspace": True}


def _looks_numeric(cell: str) -> bool:
    return re.fullmatch(r"[-+]?[.,]?\d[\d.,' ]*(e[-+]?\d+)?", cell, re.IGNORECASE) is not None


def _find_columns(
    header: list[str], first: _Row, columns: tuple[_Column, ...]
) -> list[tuple[int, float]]:
    """Where each column is, and the size of its unit."""
    spelled = (re.sub("[\u00b5\u03bc]", "u", cell).replace("\u00b0", " deg") for cell in header)
    words = [re.findall("[a-z]+", cell.lower()) for cell in spelled]
    named = [[i for i, cell in enumerate(words) if set(cell) & set(c.names)] for c in columns]
    places = [found[0] for found in named if len(found) == 1]
    if len(set(places)) < 2:
        filled = [i for i, cell in enumerate(first[1]) if cell]
        if len(filled) != 2:
            wanted = " and ".join(column.names[0] for column in columns)
            raise InputError(
                f"line {first[0]} has {len(filled)} columns; give two, or name {wanted} in a header"
            )
        swapped = named[0] == filled[1:] or named[1] == filled[:1]
        places = filled[::-1] if swapped else filled
    words += [[]] * (max(places) + 1 - len(words))
    return [
        (place, next((column.units[w] for w in words[place] if w in column.units), 1.0))
        for place, column in zip(places, columns, strict=True)
    ]


def _check_widths(header: list[str], rows: list[_Row]) -> None:
    width = len(header) if len(header) > 1 else len(rows[0][1])
    for number, cells in rows:
        if len(cells) > max(width, 2):
            raise InputError(
                f"line {number} has {len(cells)} columns, not {width}; "
                "with decimal commas, separate the columns by semicolons"
            )


def _numbers(rows: list[_Row], place: int) -> Floats:
    cells = [row[place] if place < len(row) else "" for _, row in rows]
    return np.array([_number(cell, n) for cell, (n, _) in zip(cells, rows, strict=True)])


def _number(cell: str, line: int) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        raise InputError(f"line {line}: '{cell[:40]}' is not a number") from None
