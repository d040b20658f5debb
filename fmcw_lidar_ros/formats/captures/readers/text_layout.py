"""Where the samples are in an oscilloscope's or a script's text, judged by its first lines."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from fmcw_lidar_ros.config.delimited import (
    COMMENT,
    STARTS_WITH_NUMBER,
    decimal_mark,
    find_delimiter,
    is_number,
    pick,
    split_cells,
)
from fmcw_lidar_ros.formats.captures.channel import Rate
from fmcw_lidar_ros.formats.captures.timebase import is_time_name, stated_rate
from fmcw_lidar_ros.inputs.errors import InputError

_UNIT = re.compile(
    r"[(\[]?([pnuµμm]?(s|sec|seconds?|v|volts?|a|amperes?|w|watts?)|sequence|counts?|-|)[)\]]?",
    re.IGNORECASE,
)
_SCOPE_CHANNEL = re.compile(r"(ch|channel) ?\d", re.IGNORECASE)
_CELLS_JUDGED = 2000
# Older Tektronix scopes write their preamble to the left of the first samples.
_SIDE_PREAMBLE_LINES, _SIDE_PREAMBLE_CELLS = 20, 3


class NoSamples(InputError):
    """The text is something else, such as notes."""


class Layout(NamedTuple):
    delimiter: str
    decimal: str
    start: int
    """The number of lines above the first row of samples."""
    places: list[int]
    """The cells of a row that hold numbers."""
    names: list[str]
    """One for each place, or none."""
    rate: Rate | None
    segment: int
    """Rows in each of a LeCroy sequence's segments; 0 if there are none."""


def find_layout(lines: list[str]) -> Layout:
    numeric = list(filter(STARTS_WITH_NUMBER.match, lines))
    # Rows may begin with a word or a date, and a few long rows may follow many short lines.
    numeric = numeric or [line for line in lines if re.search(r"\d\W*$", line)]
    if not numeric:
        raise NoSamples("holds no rows of numbers")
    late = numeric[len(numeric) // 2 :]
    delimiter = find_delimiter(late[len(late) // 2])
    if delimiter == " " and late[0].rstrip()[-1] in ",;":  # One column, and a mark after it.
        delimiter = late[0].rstrip()[-1]
    judged = late[:: 1 + len(late) * len(split_cells(late[0], delimiter)) // _CELLS_JUDGED]
    rows = [split_cells(line.partition(" #")[0], delimiter) for line in judged]
    columns = list(itertools.zip_longest(*rows, fillvalue=""))
    numbers = [list(filter(is_number, cells)) for cells in columns]
    places = [i for i, cells in enumerate(columns) if 2 * len(numbers[i]) > sum(map(bool, cells))]
    if not places:
        raise NoSamples("holds no rows of numbers")
    # Whole numbers, such as a column that counts the rows, say nothing of the others' format.
    marked = [cell for cells in numbers if re.search("[.,]", "".join(cells)) for cell in cells]
    decimal = decimal_mark(marked, delimiter) if marked else "."
    has_margin = places[0] < _SIDE_PREAMBLE_CELLS and not any(any(row[: places[0]]) for row in rows)
    start = _first_row(lines, delimiter, places, places[0] * has_margin)
    above = [split_cells(line.lstrip("#% "), delimiter) for line in lines[:start]]
    above = [cells for cells in above if cells]
    side = lines[start : start + _SIDE_PREAMBLE_LINES] if places[0] else []
    preamble = above + [split_cells(line, delimiter) for line in side]
    names = _names(above, places)
    if len(set(names)) < len(places):
        names = _scope_names(preamble, names, len(places))
    segments = (row[3] for row in above if row[:3:2] == ["Segments", "SegmentSize"] and row[3:])
    segment = next((int(size) for size in segments if re.fullmatch("[0-9]{1,9}", size)), 0)
    return Layout(delimiter, decimal, start, places, names, stated_rate(_facts(preamble)), segment)


def _first_row(lines: list[str], delimiter: str, places: list[int], margin: int) -> int:
    """The first full row, or the first of the rows with empty cells that lead up to it.

    So many cells as `margin` are empty at the start of every row of samples.
    """
    first, is_below_header = None, False
    for number, line in enumerate(lines):
        every = [] if COMMENT.match(line) else split_cells(line.partition(" #")[0], delimiter)
        cells = pick(every, places)
        if not any(every):
            continue
        if any(every[:margin]) or _numbers_the_columns(cells):
            first = None
        elif all(map(is_number, cells)):
            return number if first is None else first
        elif is_number(cells[0]) or (not cells[0] and is_number(next(filter(None, cells), ""))):
            first = number if first is None else first
        elif is_below_header and any(map(is_number, cells)):
            return number  # A faulty first row, which the parser names.
        else:
            first = None
        is_words = all(cell and not is_number(cell) and ":" not in cell for cell in cells)
        is_below_header = is_words and is_time_name(cells[0])
    if first is None:
        raise NoSamples("holds no rows of numbers")
    return first


def _numbers_the_columns(cells: list[str]) -> bool:
    """pandas heads unnamed columns with 0, 1, 2..., after an empty cell if rows are numbered."""
    cells = cells if cells[0] else cells[1:]
    return len(cells) > 2 and all(cell == str(place) for place, cell in enumerate(cells))


def _names(above: list[list[str]], places: list[int]) -> list[str]:
    """From the line above the samples, or from the one above that if units stand between."""
    rows = [pick(cells, places) for cells in above[-2:]]
    if len(rows) == 2 and all(map(_UNIT.fullmatch, rows[1])) and _is_header(rows[0]):
        names, unit = rows[0], rows[1][0].strip("()[]")
        if re.fullmatch(r"\w?s(ec(onds?)?)?", unit, re.IGNORECASE):
            names[0] = f"{names[0] if is_time_name(names[0]) else 'time'} ({unit})"
        return names
    return rows[-1] if rows and _is_header(rows[-1]) else []


def _is_header(cells: list[str]) -> bool:
    """Unlike a preamble's 'Points,1000'. Keysight names its channels 1 to 4."""
    is_numbered = is_time_name(cells[0]) and all(len(cell) < 3 for cell in cells if is_number(cell))
    return all(cells[1:]) and any(cells) and (is_numbered or not any(map(is_number, cells)))


def _scope_names(preamble: list[list[str]], names: list[str], width: int) -> list[str]:
    """Some scopes name their channels only in the preamble."""
    found = [cell for cells in preamble for cell in cells if _SCOPE_CHANNEL.fullmatch(cell)]
    found, time = list(dict.fromkeys(found)), names[0] if names else "time"
    if len(found) == width:
        return found
    if found and len(found) == width - 1:
        return [time, *found]
    if 2 * len(found) == width:
        return [name for channel in found for name in (time, channel)]
    return names


def _facts(preamble: list[list[str]]) -> Iterator[tuple[str, str]]:
    """Keys with the value in their own cell, in the next, or below as Rigol has it."""
    for cells, below in itertools.pairwise([*preamble, []]):
        if line := re.fullmatch(r"([^:=]+)[:=](.+)", " ".join(cells)):
            yield line[1], line[2]
        for place, cell in enumerate(cells[:_CELLS_JUDGED]):
            key, _, value = cell.replace("=", ":").partition(":")
            yield key, value or pick(cells, [place + 1])[0]
            if cell == "Increment":
                yield key, pick(below, [place])[0]
