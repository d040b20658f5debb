"""Small tables, a sweep or a scan's directions, as text or .npy.

Columns are found by their header. What that does not make plain is refused.
"""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fmcw_lidar_ros.config.delimited import (
    COMMENT,
    RULE,
    Layout,
    Line,
    decimal_mark,
    find_layout,
    is_number,
    last_header,
    pick,
    split_cells,
    to_number,
)
from fmcw_lidar_ros.inputs.errors import InputError, library_errors, warn
from fmcw_lidar_ros.inputs.text import StrPath, naming, read_text
from fmcw_lidar_ros.inputs.units import DEGREES, HERTZ, SECONDS, Units, plain_spelling, to_base
from fmcw_lidar_ros.inputs.versions import check_version
from fmcw_lidar_ros.sensor.scan_pattern import check_directions, check_times
from fmcw_lidar_ros.sensor.sweeps import MAX_TABLE_ROWS, Floats, check_table

VERSION = 1

_MAX_LINES = 2 * MAX_TABLE_ROWS + 2000  # An empty line after each row, and some titles.
_NEEDED = 2  # Any further column is read only if a header names it.
# Words that may follow a column's name and are no unit.
_FILLERS = {"angle", "axis", "deviation", "in", "offset", "shift", "stamp", "value"}


class _Column(NamedTuple):
    names: tuple[str, ...]
    units: Units
    fallback_names: tuple[str, ...] = ()
    """Vaguer names, which count only in a table that has no other columns."""


_TIME = ("time", "t", "times", "timestamp", "zeit", "temps", "tiempo")
_FREQUENCY = ("frequency", "f", "freq", "frequencies", "frequenz", "fr\u00e9quence", "frecuencia")
_SWEEP = (
    _Column(_TIME, SECONDS, ("x", *SECONDS)),
    _Column(_FREQUENCY, HERTZ, ("y", "ampl", "value", *HERTZ)),
)
_DIRECTIONS = (
    _Column(("azimuth", "az", "azi", "azim", "azimut", "azimuths"), DEGREES, ("pan", "horizontal")),
    _Column(("elevation", "el", "ele", "elev", "elevations"), DEGREES, ("tilt", "vertical")),
    _Column(_TIME, SECONDS),
)


def read_sweep_table(path: StrPath) -> Floats:
    """Rows of (time in s, frequency in Hz) over one period."""
    with naming(path):
        return check_table(_read(Path(path), _SWEEP))


def read_direction_table(path: StrPath, rate: float = 0.0) -> Floats:
    """Rows of (azimuth, elevation) in degrees and any time in s, in firing order.

    Times must fit a scan at `rate`. Those that cannot be used are left out with a warning, since
    a text table of version 1 may hold anything in that column.
    """
    with naming(path):
        try:
            rows = _read(Path(path), _DIRECTIONS)
            if rows.shape[1] > _NEEDED:
                check_times(rows[:, _NEEDED], rate)
            return check_directions(rows)
        except InputError as fault:
            if Path(path).suffix.lower() == ".npy":
                raise
            rows = check_directions(_read(Path(path), _DIRECTIONS[:_NEEDED]))
            evenly = "The beams are taken to be evenly spaced in time"
            warn(f"{path}: {fault}. {evenly}")
            return rows


def write_sweep_table(path: StrPath, rows: ArrayLike) -> None:
    """Write (rows, 2) of s and Hz, as .npy if `path` ends so and else as CSV, exactly."""
    _write(Path(path), check_table(rows), ("time_s", "frequency_hz"))


def write_direction_table(path: StrPath, rows: ArrayLike) -> None:
    """Write (beams, 2 or 3) of degrees and any seconds, as `write_sweep_table` does."""
    _write(Path(path), check_directions(rows), ("azimuth_deg", "elevation_deg", "time_s"))


def _write(path: Path, table: Floats, names: tuple[str, ...]) -> None:
    with naming(path), path.open("wb") as file:
        if path.suffix.lower() == ".npy":
            np.save(file, table)
        else:
            header = f"# version: {VERSION}\n{','.join(names[: table.shape[1]])}"
            np.savetxt(file, table, "%s", ",", header=header, comments="")


def _read(path: Path, columns: Sequence[_Column]) -> Floats:
    if path.suffix.lower() == ".npy":
        return _read_npy(path, len(columns))
    text = read_text(path)
    version = re.search(r'(?im)^"?# *version\W*(\w+)', text)
    check_version(version and version[1], VERSION, "the table")
    if text.count("\n") > _MAX_LINES:
        raise InputError(f"has too many lines; the limit is {MAX_TABLE_ROWS} rows")
    lines = unicodedata.normalize("NFKC", text.replace("\u00ba", "\u00b0")).split("\n")
    return _parse(lines, columns)


def _read_npy(path: Path, most_columns: int) -> Floats:
    path.stat()  # A missing file is not a damaged one.
    with library_errors("a .npy file of numbers"):
        table = np.lib.format.open_memmap(path, "r")  # It loads nothing until the shape is checked.
    shape, width = table.shape, _NEEDED if _NEEDED in table.shape else most_columns
    if table.dtype.kind not in "iuf" or len(shape) != 2 or width not in shape:
        raise InputError(f"holds {table.dtype} of shape {shape}; two columns of numbers are needed")
    if max(shape) > MAX_TABLE_ROWS:
        raise InputError(f"has {max(shape)} rows; the limit is {MAX_TABLE_ROWS}")
    return np.array(table if shape[1] == width else table.T, np.float64)


def _parse(lines: list[str], columns: Sequence[_Column]) -> Floats:
    """The columns in their base units: by their names, or without a header by their order."""
    layout = find_layout(
        lines,
        lambda cell: is_number(cell) or any(to_base(cell, c.units) is not None for c in columns),
        lambda line: _names_columns(line, columns[:_NEEDED]),
    )
    header, rows = _split(lines, layout, columns[:_NEEDED])
    if header:
        columns = [*columns[:_NEEDED], *(c for c in columns[_NEEDED:] if _places(header.cells, c))]
        places, width = [_place(header, column) for column in columns], len(header.cells)
        if len(set(places)) < len(places):
            raise InputError(f"line {header.number}: one heading names two columns")
    else:
        columns, places, width = columns[:_NEEDED], layout.places, layout.places[-1] + 1
        if len(places) != _NEEDED:
            raise InputError(
                f"line {rows[0].number} has {len(places)} columns; give two, or name "
                f"{' and '.join(column.names[0] for column in columns)} in a header"
            )
    if wide := next((row for row in rows if len(row.cells) > width), None):
        raise InputError(
            f"line {wide.number} has {len(wide.cells)} columns, not {width}; "
            "with decimal commas, separate the columns by semicolons"
        )
    titles = [line for line in layout.above if line.number < (header or rows[0]).number]
    names = pick(header.cells if header else [], places)
    sizes = [_unit_size(name, column, titles) for name, column in zip(names, columns, strict=True)]
    cells = [pick(row.cells, places) for row in rows]
    mark = decimal_mark([cell for row in cells for cell in row], layout.delimiter)

    def value(line: int, cell: str, column: _Column, size: float) -> float:
        with_unit = None if is_number(cell) else to_base(cell, column.units)
        return to_number(line, cell, mark) * size if with_unit is None else with_unit

    return np.array(
        [
            [value(row.number, *each) for each in zip(found, columns, sizes, strict=True)]
            for row, found in zip(rows, cells, strict=True)
        ]
    )


def _split(
    lines: list[str], layout: Layout, columns: Sequence[_Column]
) -> tuple[Line | None, list[Line]]:
    """The header with its units, and the rows. Below the titles every line counts."""
    header, units, start = layout.header, layout.units, layout.start
    if not (header and _names_columns(header, columns)):
        # A line that is as wide as a row, or starts as one, is a header or a faulty row.
        wide = [
            line
            for line in layout.above
            if not line.is_comment
            and (
                len(line.cells) == layout.places[-1] + 1
                or is_number(re.split(r"[;|\t]", line.cells[0])[0])
            )
        ]
        header, units = last_header(wide, layout.places)
        start = wide[0].number - 1 if wide else start
    start = (units or header).number if header else start
    repeated = [line.cells for line in (header, units) if line]  # As in files that were joined.
    if header and units:
        each = (u.strip("()[]-") for u in pick(units.cells, list(range(len(header.cells)))))
        cells = [f"{c} ({u})" if u else c for c, u in zip(header.cells, each, strict=True)]
        header = header._replace(cells=cells)
    # Between the numbers, dashes may stand for a row that is missing.
    end = max(number for number, line in enumerate(lines, 1) if not RULE.fullmatch(line))
    rows = (
        Line(number, split_cells(line.partition(" # ")[0], layout.delimiter), False)
        for number, line in enumerate(lines[start:], start + 1)
        if not COMMENT.match(line) and (layout.start < number <= end or not RULE.fullmatch(line))
    )
    return header, [row for row in rows if row.cells and row.cells not in repeated]


def _names_columns(line: Line, columns: Sequence[_Column]) -> bool:
    """Two cells name a column each, or one of two bare words does."""
    named = {place for column in columns for place in _places(line.cells, column)}
    are_words = len(line.cells) == _NEEDED and all(cell.isidentifier() for cell in line.cells)
    return len(named) >= (1 if are_words else _NEEDED)


def _words(cell: str) -> list[str]:
    apart = re.sub("(?<=[a-z]{2})(?=[A-Z])", " ", cell)  # azimuthRad, but not kHz.
    return re.findall(r"[^\W_]+|%", plain_spelling(apart))


def _places(header: list[str], column: _Column) -> list[int]:
    return [place for place, cell in enumerate(header) if set(_words(cell)) & set(column.names)]


def _place(header: Line, column: _Column) -> int:
    found, name = _places(header.cells, column), column.names[0]
    if not found and sum(map(bool, header.cells)) == _NEEDED:
        found = _places(header.cells, column._replace(names=column.fallback_names))
    if len(found) == 1:
        return found[0]
    cells = ", ".join(f"'{cell[:40]}'" for cell in (pick(header.cells, found) or header.cells)[:8])
    if found:
        raise InputError(f"line {header.number}: each of {cells} may be the {name}; rename one")
    raise InputError(
        f"line {header.number}: none of {cells} is the {name}; head that column "
        f"'{name}_{next(iter(column.units))}', or put # before a line that is a title"
    )


def _unit_size(cell: str, column: _Column, titles: list[Line]) -> float:
    """The size of the unit in a heading: what stands in brackets, or else follows the name."""
    words, name, base = _words(cell), column.names[0], next(iter(column.units))
    if bracketed := re.findall(r"[(\[]([^()\[\]]+)", cell):
        words = _words(bracketed[-1])
    else:
        names = {*column.names, *column.fallback_names} - set(column.units)
        after = max((i + 1 for i, word in enumerate(words) if word in names), default=0)
        words = [word for word in words[:after] if word in column.units] + words[after:]
    if unit := " ".join(word for word in words if word not in _FILLERS):
        if unit not in column.units:
            raise InputError(
                f"the unit '{unit[:40]}' of '{cell[:40]}' is none of {name}; "
                f"write a unit in brackets, such as '{name} ({base})'"
            )
        return column.units[unit]
    for line in titles:
        if other := [w for w in _words(" ".join(line.cells)) if column.units.get(w, 1) != 1]:
            warn(
                f"line {line.number} of a table mentions {other[0]}, but its {name} is read in "
                f"{base}; name the unit in the header"
            )
            break
    return 1.0
