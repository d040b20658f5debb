"""A small table's columns, by its header. What the header does not make plain is refused."""

import dataclasses
import re
import unicodedata
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fmcw_lidar_ros.config.delimited import (
    COMMENT,
    STARTS_WITH_NUMBER,
    decimal_mark,
    find_delimiter,
    is_number,
    pick,
    split_cells,
    to_number,
)
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.units import Units, plain_spelling, to_base
from fmcw_lidar_ros.sensor.sweeps import MAX_TABLE_ROWS, Floats

_MAX_OTHER_LINES = 1000
# Words that may follow a column's name and are no unit.
_FILLERS = {"angle", "axis", "deviation", "in", "offset", "shift", "stamp", "value"}


@dataclasses.dataclass(frozen=True)
class Column:
    names: tuple[str, ...]
    units: Units
    fallback_names: tuple[str, ...] = ()
    """Vaguer names, which count only in a table that has no other columns."""
    is_optional: bool = False
    """Read only if a header names it."""


class _Line(NamedTuple):
    number: int
    cells: list[str]
    is_comment: bool


def parse_columns(text: str, columns: Sequence[Column]) -> Floats:
    """The columns in their base units: by their names, or without a header by their order."""
    delimiter, lines = _split(text)
    needed = [column for column in columns if not column.is_optional]
    titles, header, rows = _find_header(lines, columns)
    if header:
        columns = [c for c in columns if c in needed or _places(header.cells, c, 0)]
        places = [_place(header, column, len(needed)) for column in columns]
        names, width = pick(header.cells, places), len(header.cells)
        if len(set(places)) < len(places):
            raise InputError(f"line {header.number}: one heading names two columns")
    else:
        columns, places = needed, _ordered_places(rows, needed)
        names, width = [""] * len(places), places[-1] + 1
    if wide := next((row for row in rows if len(row.cells) > width), None):
        raise InputError(
            f"line {wide.number} has {len(wide.cells)} columns, not {width}; "
            "with decimal commas, separate the columns by semicolons"
        )
    sizes = [_unit_size(name, c, titles) for name, c in zip(names, columns, strict=True)]
    cells = [pick(row.cells, places) for row in rows]
    mark = decimal_mark([cell for row in cells for cell in row], delimiter)

    def value(line: int, cell: str, column: Column, size: float) -> float:
        with_unit = None if is_number(cell) else to_base(cell, column.units)
        return to_number(line, cell, mark) * size if with_unit is None else with_unit

    return np.array(
        [
            [value(row.number, *each) for each in zip(found, columns, sizes, strict=True)]
            for row, found in zip(rows, cells, strict=True)
        ]
    )


def _split(text: str) -> tuple[str, list[_Line]]:
    if text.count("\n") > 2 * (MAX_TABLE_ROWS + _MAX_OTHER_LINES):
        raise InputError(f"has too many lines; the limit is {MAX_TABLE_ROWS} rows")
    lines = unicodedata.normalize("NFKC", text.replace("\u00ba", "\u00b0")).split("\n")
    numeric = list(filter(STARTS_WITH_NUMBER.match, lines))
    numeric = numeric or [line for line in lines if re.search(r"\d\W{0,3}$", line)]
    if not numeric:
        raise InputError("holds no rows of numbers")
    delimiter = find_delimiter(numeric[len(numeric) // 2])
    width, found = len(split_cells(numeric[len(numeric) // 2].partition(" #")[0], delimiter)), []
    for number, line in enumerate(lines, 1):
        is_comment = COMMENT.match(line) is not None
        line = line.lstrip("#% ") if is_comment else line.partition(" # ")[0]
        cells = split_cells(line, delimiter)
        if len(cells) == 1 and not STARTS_WITH_NUMBER.match(line):
            # A header that was typed into a script may have a delimiter of its own.
            own = split_cells(line, find_delimiter(line))
            cells = own if len(own) == width and not any(map(is_number, own)) else cells
        if cells:
            found.append(_Line(number, cells, is_comment))
    return delimiter, found


def _find_header(
    lines: list[_Line], columns: Sequence[Column]
) -> tuple[list[_Line], _Line | None, list[_Line]]:
    """The titles, the header and the rows. Below the titles every line counts, so none is lost."""
    top, needed = lines[:_MAX_OTHER_LINES], [column for column in columns if not column.is_optional]
    first = next((i for i, line in enumerate(top) if _is_row(line, len(needed))), len(top))
    named = [i for i in range(first) if _names_all(top[i].cells, needed)]
    if not named and first == len(top):
        raise InputError(f"holds no rows of {len(needed)} plain numbers")
    start = named[-1] if named else _first_of_table(top[:first], top[first], needed)
    titles, header = lines[:start], lines[start]
    if not named and _has_numbers(header) and not _has_units(lines[start + 1 :], columns):
        return titles, None, [line for line in lines[start:] if not line.is_comment]
    below = lines[start + 1 :]
    repeated = [header.cells]  # Joined files repeat their header.
    if _has_units(below, columns):
        repeated.append(below[0].cells)
        units = (u.strip("()[]-") for u in pick(below[0].cells, list(range(len(header.cells)))))
        cells = [f"{c} ({u})" if u else c for c, u in zip(header.cells, units, strict=True)]
        header = header._replace(cells=cells)
    rows = [line for line in below if not line.is_comment and line.cells not in repeated]
    if not rows:
        raise InputError("holds no rows of numbers")
    return titles, header, rows


def _first_of_table(above: list[_Line], row: _Line, columns: Sequence[Column]) -> int:
    """Where no line names the columns: any that may be a header or a faulty row is no title."""
    start = len(above)
    for index, line in reversed(list(enumerate(above))):
        as_wide = len(line.cells) == len(row.cells)
        if line.is_comment:
            if as_wide and any(_places(line.cells, column, 0) for column in columns):
                return index
        elif as_wide or _is_row(line, 1):
            start = index
            if not _has_numbers(line) and not _has_units([line], columns):
                break
    return start


def _is_row(line: _Line, numbers: int) -> bool:
    filled = list(filter(None, line.cells))
    is_numeric = len(filled) >= numbers and all(map(is_number, filled[:numbers]))
    return is_numeric and not line.is_comment


def _has_numbers(line: _Line) -> bool:
    return not line.is_comment and any(map(is_number, line.cells))


def _has_units(lines: list[_Line], columns: Sequence[Column]) -> bool:
    """Whether the first of these lines is a row of units, or a rule of dashes."""
    if not lines or any(map(is_number, lines[0].cells)):
        return False
    words = [_words(cell) for cell in lines[0].cells]
    is_unit = any(word in column.units for cell in words for word in cell for column in columns)
    return not any(words) or (is_unit and max(map(len, words)) == 1)


def _words(cell: str) -> list[str]:
    apart = re.sub("(?<=[a-z]{2})(?=[A-Z])", " ", cell)  # azimuthRad, but not kHz.
    return re.findall(r"[^\W_]+|%", plain_spelling(apart))


def _places(header: list[str], column: Column, needed: int) -> list[int]:
    """The cells that name a column. In a header of just the `needed` ones, a fallback will do."""
    found = [i for i, cell in enumerate(header) if set(_words(cell)) & set(column.names)]
    if found or sum(map(bool, header)) != needed:
        return found
    return [i for i, cell in enumerate(header) if set(_words(cell)) & set(column.fallback_names)]


def _names_all(header: list[str], columns: Sequence[Column]) -> bool:
    places = [_places(header, column, 0) for column in columns]
    return all(places) and len({found[0] for found in places}) == len(columns)


def _place(header: _Line, column: Column, needed: int) -> int:
    found, name = _places(header.cells, column, needed), column.names[0]
    if len(found) == 1:
        return found[0]
    cells = ", ".join(f"'{cell[:40]}'" for cell in (pick(header.cells, found) or header.cells)[:8])
    if found:
        raise InputError(f"line {header.number}: each of {cells} may be the {name}; rename one")
    raise InputError(
        f"line {header.number}: none of {cells} is the {name}; head that column "
        f"'{name}_{next(iter(column.units))}', or put # before a line that is a title"
    )


def _ordered_places(rows: list[_Line], columns: Sequence[Column]) -> list[int]:
    first = next(row for row in rows if _is_row(row, len(columns)))
    filled = [i for i, cell in enumerate(first.cells) if cell]
    if len(filled) != len(columns):
        wanted = " and ".join(column.names[0] for column in columns)
        raise InputError(
            f"line {first.number} has {len(filled)} columns; give two, or name {wanted} in a header"
        )
    return filled


def _unit_size(cell: str, column: Column, titles: list[_Line]) -> float:
    """A unit is what stands in brackets, or else whatever follows the column's name."""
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
            warnings.warn(
                f"line {line.number} of a table mentions {other[0]}, but its {name} is read in "
                f"{base}; name the unit in the header",
                stacklevel=2,
            )
            break
    return 1.0
