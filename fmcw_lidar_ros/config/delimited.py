"""Columns of numbers from delimited text, as spreadsheets and instruments save it."""

import csv
import dataclasses
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.sweeps import MAX_TABLE_ROWS, Floats

_MAX_OTHER_LINES = 1000
NUMBER = re.compile(r"[-+]?([.,]?\d[\d.,' ]*(e[-+]?\d+)?|nan|inf)", re.IGNORECASE)
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d?\d?([{others}' ]\d{{3}})+([{mark}]\d*)?")
    for mark, others in (".,", ",.")
}


@dataclasses.dataclass(frozen=True)
class Column:
    names: tuple[str, ...]
    units: Mapping[str, float]
    """The size of each unit that a header may name."""


class _Line(NamedTuple):
    number: int
    cells: list[str]
    is_comment: bool


def parse_columns(text: str, columns: Sequence[Column]) -> Floats:
    """The columns by their names in the header, or else by their order, in their base units."""
    header, rows = _find_header(_split(text), columns)
    places = _named_places(header, columns) or _ordered_places(header, rows[0], columns)
    width = max(len(header) or len(rows[0].cells), max(places) + 1)
    if wide := next((row for row in rows if len(row.cells) > width), None):
        raise InputError(
            f"line {wide.number} has {len(wide.cells)} columns, not {width}; "
            "with decimal commas, separate the columns by semicolons"
        )
    cells = [(row.number, _cell(row.cells, place)) for row in rows for place in places]
    mark = decimal_mark([cell for _, cell in cells])
    values = np.reshape([to_number(line, cell, mark) for line, cell in cells], (-1, len(places)))
    return values * [_unit(_cell(header, p), c) for p, c in zip(places, columns, strict=True)]


def _split(text: str) -> list[_Line]:
    if text.count("\n") > 2 * (MAX_TABLE_ROWS + _MAX_OTHER_LINES):
        raise InputError(f"has too many lines; the limit is {MAX_TABLE_ROWS} rows")
    lines = unicodedata.normalize("NFKC", text).split("\n")
    numeric = [line for line in lines if re.match(r"""[\s,;|"'=]*[-+]?[.,]?\d""", line)]
    if not numeric:
        raise InputError("holds no rows of numbers")
    mark = find_delimiter(numeric[len(numeric) // 2])
    found = []
    for number, line in enumerate(lines, 1):
        is_comment = re.match(r'[ "]*[#%](?!N/A|[A-Z/0]+[!?])', line) is not None
        cells = split_cells(line.lstrip("#% ") if is_comment else line.partition(" # ")[0], mark)
        if cells:
            found.append(_Line(number, cells, is_comment))
    return found


def find_delimiter(row: str) -> str:
    sample = row.partition(" #")[0].strip(" ")
    # A comma comes last because it may be a decimal mark.
    mark = next((mark for mark in ";\t|," if len(split_cells(sample, mark)) > 1), " ")
    if mark == "," and re.fullmatch(r'[^\s"]*\d(\s+[-+]?\d\S*(?<!,))+', sample.strip()):
        return " "
    return mark


def split_cells(line: str, mark: str) -> list[str]:
    if mark == " ":  # A unit in brackets belongs to the name before it.
        line = " ".join(line.split()).replace(" (", "(").replace(" [", "[")
    try:
        cells = next(csv.reader([line], delimiter=mark, skipinitialspace=True), [])
    except csv.Error as error:
        raise InputError(f"not a table: {error}") from None
    cells = [cell.strip(" \t\"'=") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _find_header(lines: list[_Line], columns: Sequence[Column]) -> tuple[list[str], list[_Line]]:
    """Titles may stand above the header. Below it every line counts, so that no row is lost."""
    counts = [0 if line.is_comment else _count_numbers(line) for line in lines[:_MAX_OTHER_LINES]]
    start = next((i for i, count in enumerate(counts) if count >= len(columns)), None)
    if start is None:
        raise InputError(f"holds no rows of {len(columns)} plain numbers")
    above = list(enumerate(lines[:start]))[::-1]
    as_wide = [(i, line) for i, line in above if len(line.cells) == len(lines[start].cells)]
    named = [(i, line) for i, line in above if _named_places(line.cells, columns)]
    plain = [(i, line) for i, line in as_wide if not (line.is_comment or counts[i])]
    header: list[str] = []
    if named or plain:
        index, line = (named or plain)[0]
        start, header = index + 1, line.cells
    else:
        start = min([start, *(i for i, line in as_wide if counts[i])])
    # Joined files repeat their header.
    rows = [line for line in lines[start:] if not line.is_comment and line.cells != header]
    units = {unit for column in columns for unit in column.units}
    below = [cell.strip("()[]-") for cell in rows[0].cells]
    if not _count_numbers(rows[0]) and (set(_words(" ".join(below))) & units or not any(below)):
        header, rows = [f"{name} ({_cell(below, i)})" for i, name in enumerate(header)], rows[1:]
    return header, rows


def _count_numbers(line: _Line) -> int:
    return sum(NUMBER.fullmatch(cell) is not None for cell in line.cells)


def _cell(cells: list[str], place: int) -> str:
    return cells[place] if place < len(cells) else ""


def _words(cell: str) -> list[str]:
    return re.findall("[a-z]+", cell.lower().replace("\u03bc", "u").replace("\u00b0", " deg"))


def _naming(header: list[str], column: Column) -> list[int]:
    return [i for i, cell in enumerate(header) if set(_words(cell)) & set(column.names)]


def _named_places(header: list[str], columns: Sequence[Column]) -> list[int]:
    places = [found[0] for column in columns if len(found := _naming(header, column)) == 1]
    return places if len(set(places)) == len(columns) else []


def _ordered_places(header: list[str], first: _Line, columns: Sequence[Column]) -> list[int]:
    filled = [i for i, cell in enumerate(first.cells) if cell or _cell(header, i)]
    if len(filled) != len(columns):
        wanted = " and ".join(column.names[0] for column in columns)
        raise InputError(
            f"line {first.number} has {len(filled)} columns; give two, or name {wanted} in a header"
        )
    swapped = any(_naming(header, c) == [p] for c, p in zip(columns, filled[::-1], strict=True))
    return filled[::-1] if swapped else filled


def _unit(name: str, column: Column) -> float:
    if known := [word for word in _words(name) if word in column.units]:
        return column.units[known[-1]]
    if bracketed := re.search(r"[(\[]([^)\]]+)", name):
        raise InputError(f"the unit {bracketed[1]!r:.40} is not one of {', '.join(column.units)}")
    return 1.0


def decimal_mark(cells: list[str]) -> str:
    """The table's mark, judged by the numbers in which it cannot be grouping thousands."""
    for mark, other in (",.", ".,"):
        if any(
            mark in c and not _GROUPED[other].fullmatch(c) and c.count(mark) == 1 for c in cells
        ):
            return mark
    grouped_by_dots = any(cell.count(".") > 1 for cell in cells)
    return "," if grouped_by_dots or max(cell.count(",") for cell in cells) == 1 else "."


def to_number(line: int, cell: str, mark: str) -> float:
    plain = cell
    if grouped := _GROUPED[mark].fullmatch(cell):
        if re.fullmatch(r"[-+]?\d+[.,]\d{3}", cell) and not grouped[2]:
            raise InputError(
                f"line {line}: '{cell}' may be a fraction or thousands, as other numbers have "
                f"the decimal mark '{mark}'; write it with that mark and no other"
            )
        plain = re.sub(rf"[^-+\d{mark}]", "", cell)
    try:
        return float(plain.replace(",", "."))
    except ValueError:
        raise InputError(f"line {line}: '{cell[:40]}' is not a number") from None
