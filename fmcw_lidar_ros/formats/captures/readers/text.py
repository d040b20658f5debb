"""Columns of numbers as text. They are parsed into a temporary file, so memory stays flat."""

import itertools
import math
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.config.delimited import (
    CELLS_JUDGED,
    COMMENT,
    Layout,
    find_layout,
    is_number,
    is_time_name,
    pick,
    split_cells,
    split_row,
    to_number,
)
from fmcw_lidar_ros.formats.captures.channel import Channel, Index
from fmcw_lidar_ros.formats.captures.stored import Stored
from fmcw_lidar_ros.formats.captures.timebase import rises, stated_rate
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.text import read_line_blocks
from fmcw_lidar_ros.inputs.units import SECONDS, VOLTS, plain_spelling, unit_in
from fmcw_lidar_ros.sensor.sensor import MIN_SAMPLES_PER_BEAM
from fmcw_lidar_ros.sensor.sweeps import Floats

_UNSIGNED = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_IMAGINARY = rf"\+?((?<=\+)-?{_UNSIGNED}|-{_UNSIGNED})[ij]"
# As NumPy and MATLAB write them: (1.5-2j) or 1.5-2i.
_COMPLEX = re.compile(rf"(?<![\d.])\(?([-+]?{_UNSIGNED}){_IMAGINARY}\)?")
_CELL_UNITS = SECONDS | VOLTS
# The end of a number, its exponent, and a word that fills the rest of its cell.
_WITH_UNIT = re.compile(r'(?<![\w.:])(\d[\d.]*)(?:[eE]([-+]?\d{1,3}))? ?([^\W\d_]+)(?![^\s,;|"])')
# A block that NumPy refuses is halved down to this, then read cell by cell.
_SLOW_BLOCK_LINES = 256
_TIMES_AT_ONCE = 1 << 20  # Rows that are loaded together to see where a segment ends.
_MIN_PAUSE = 2.5  # Steps of time between two segments. One lost row makes two.
_SCOPE_CHANNEL = re.compile(r"(ch|channel) ?\d", re.IGNORECASE)
_SIDE_PREAMBLE_LINES = 20  # Older Tektronix scopes write it to the left of the first samples.


def read_columns(path: Path) -> list[Channel]:
    """Each named column as a channel, or else the whole table as one."""
    blocks = read_line_blocks(path)
    head = next(blocks, [])
    if is_complex := _is_complex(head):
        blocks = map(_split_complex, itertools.chain([head], blocks))
        head = next(blocks)
    sample = head[3 * len(head) // 4][:CELLS_JUDGED] if head else ""  # Past any preamble.
    if has_units := _has_units(sample):
        blocks = map(_to_base_units, itertools.chain([head], blocks))
        head = next(blocks)
    layout = find_layout(head)
    parser = _Parser(layout, head[: layout.start])
    stored = Stored.temporary(map(parser.parse, itertools.chain([head[layout.start :]], blocks)))
    dtype, width = np.dtype(np.float64), len(layout.places)
    shape = stored.size // dtype.itemsize // width, width
    if math.prod(shape) < MIN_SAMPLES_PER_BEAM:
        raise InputError(f"holds only {math.prod(shape)} numbers")
    side = head[layout.start : layout.start + _SIDE_PREAMBLE_LINES] if layout.places[0] else []
    preamble = [line.cells for line in layout.above]
    preamble += [split_cells(line, layout.delimiter) for line in side]
    table = Channel("", shape, stored.array(dtype, shape), rate=stated_rate(_facts(preamble)))
    table = table.replace(has_blanks=parser.has_blanks)
    if is_complex:
        return [_join_complex(table)]
    names, units = _names(layout, preamble)
    if width >= MIN_SAMPLES_PER_BEAM or not names:
        return [table]
    if has_units:  # These count in place of a heading's.
        cells = split_cells(_WITH_UNIT.sub(r"\1\3", sample), layout.delimiter)
        for n, cell in enumerate(pick(cells, layout.places)):
            if unit := _WITH_UNIT.search(cell):
                is_time = plain_spelling(unit[3]) in SECONDS
                names[n], units[n] = ("time (s)", "") if is_time else (names[n], "V")
    columns = [table.take(1, n).replace(name=name, unit=units[n]) for n, name in enumerate(names)]
    if is_time_name(names[0]):
        return _fold(columns, _segment_size(columns[0], preamble))
    return columns


def _names(layout: Layout, preamble: list[list[str]]) -> tuple[list[str], list[str]]:
    """Those of the columns, if any, and their units. Some scopes name them only in the preamble."""
    names = pick(layout.header.cells, layout.places) if layout.header else []
    units = pick(layout.units.cells if layout.units else [], layout.places)
    width = len(layout.places)
    if unit_in(f" {units[0]}", SECONDS):
        names[0] = f"{names[0] if is_time_name(names[0]) else 'time'} ({units[0].strip('()[]')})"
    if len(set(names)) == width:
        return names, units
    found = [cell for cells in preamble for cell in cells if _SCOPE_CHANNEL.fullmatch(cell)]
    found, time = list(dict.fromkeys(found)), names[0] if names else "time"
    with_times = [name for channel in found for name in (time, channel)]
    fitting = (each for each in (found, [time, *found], with_times) if found and len(each) == width)
    return next(fitting, names), units


def _facts(preamble: list[list[str]]) -> Iterator[tuple[str, str]]:
    """Each (key, value) of a preamble. A value shares the cell, or is beside or below it."""
    for cells, below in itertools.pairwise([*preamble, []]):
        if line := re.fullmatch(r"([^:=]+)[:=](.+)", " ".join(cells)):
            yield line[1], line[2]
        for place, cell in enumerate(cells[:CELLS_JUDGED]):
            key, _, value = cell.replace("=", ":").partition(":")
            yield key, value or pick(cells, [place + 1])[0]
            if cell == "Increment":
                yield key, pick(below, [place])[0]


def _has_units(row: str) -> bool:
    """Whether numbers in this row have a unit. A column in an unknown one is refused."""
    found = list(_WITH_UNIT.finditer(row))
    for number in found:
        is_cell = re.fullmatch(r'(.*[,;|\t])?[-+ "]*', row[: number.start()])
        ends_cell = re.match(r'[ "]*([,;|\t]|$)', row[number.end() :])
        if is_cell and ends_cell and plain_spelling(number[3]) not in _CELL_UNITS:
            raise InputError(
                f"has numbers such as '{number[0]}', whose unit is neither volts nor seconds; "
                "put that unit in the column's heading"
            )
    return any(plain_spelling(number[3]) in _CELL_UNITS for number in found)


def _to_base_units(lines: list[str]) -> list[str]:
    """'1.5 mV' becomes '1.5e-3'."""

    def convert(number: re.Match[str]) -> str:
        if not (size := _CELL_UNITS.get(plain_spelling(number[3]))):
            return number[0]
        return f"{number[1]}e{int(number[2] or 0) + round(math.log10(size))}"

    return _WITH_UNIT.sub(convert, "\n".join(lines)).split("\n")


def _is_complex(lines: list[str]) -> bool:
    row = next((line for line in reversed(lines) if line.strip()), "")
    return row.rstrip(") ").endswith(("i", "j")) and not _COMPLEX.sub("", row).strip(" \t,;")


def _split_complex(lines: list[str]) -> list[str]:
    return re.sub("[,;\t]", " ", _COMPLEX.sub(r"\1 \2", "\n".join(lines))).split("\n")


def _join_complex(table: Channel) -> Channel:
    rows, width = table.shape

    def get(index: Index) -> NDArray[Any]:
        parts = table.get((index[0], slice(2 * index[1].start, 2 * index[1].stop)))
        return parts.reshape(len(parts), -1, 2)

    return table.replace(shape=(rows, width // 2), get=get, is_iq=True)


def _segment_size(time: Channel, preamble: list[list[str]]) -> int:
    """The rows in each of a scope's segments, which follow each other in a column, or else 0.

    LeCroy states it. Otherwise the time starts again, or jumps on as Keysight's does.
    """
    for cells in preamble:
        if stated := re.fullmatch(r"Segments \S* SegmentSize (\d{1,9})", " ".join(cells[:4])):
            return int(stated[1])
    (rows,) = time.shape
    for start in range(0, rows - 1, _TIMES_AT_ONCE):
        times = time.get((slice(start, min(start + _TIMES_AT_ONCE + 1, rows)),))
        steps, (usual,) = np.diff(times), np.diff(time.head(2))
        if not rises(times):
            break
        if (steps < 0).any():
            return start + int((steps < 0).argmax()) + 1
        if len(jumps := np.flatnonzero(np.abs(steps - usual) > usual / 2)):
            size = start + int(jumps[0]) + 1
            return size if (steps[jumps[0] :: size] > _MIN_PAUSE * usual).all() else 0
    return 0


def _fold(columns: list[Channel], size: int) -> list[Channel]:
    """The time of the first segment, and the other columns with a segment in each row."""
    (rows,), time = columns[0].shape, columns[0]
    if not MIN_SAMPLES_PER_BEAM <= size < rows or rows % size:
        return columns

    def fold(column: Channel) -> Channel:
        def get(index: Index) -> NDArray[Any]:
            whole = column.get((slice(index[0].start * size, index[0].stop * size),))
            return whole.reshape(-1, size)[:, index[1]]

        return column.replace(shape=(rows // size, size), get=get)

    return [time.replace(shape=(size,)), *map(fold, columns[1:])]


class _Parser:
    """Turns block after block of lines into rows. Empty cells at the ends of a column are NaN."""

    def __init__(self, layout: Layout, header: list[str]) -> None:
        self.has_blanks = False
        self._layout, self._header = layout, set(header)
        self._line = layout.start
        self._has_begun = np.zeros(len(layout.places), bool)
        self._ended_at = np.zeros(len(layout.places), np.int64)
        self._footer: InputError | None = None

    def parse(self, lines: list[str]) -> Floats:
        """(rows, columns) numbers. NumPy reads all it can, and only the rest goes cell by cell."""
        rows = self._parse_plain(lines)
        if rows is not None:
            self._line += len(lines)
            self._note_filled(np.ones(rows.shape[1], bool))
            return rows
        if len(lines) > _SLOW_BLOCK_LINES:
            middle = len(lines) // 2
            return np.concatenate([self.parse(lines[:middle]), self.parse(lines[middle:])])
        found = [row for line in lines if (row := self._parse_line(line))]
        return np.reshape(np.array(found, np.float64), (-1, len(self._layout.places)))

    def _parse_plain(self, lines: list[str]) -> Floats | None:
        """None unless all lines have the same cells, and NumPy takes them."""
        delimiter, places = self._layout.delimiter, self._layout.places
        text = "\n".join(lines)
        if not text.strip() or (self._layout.decimal == "," and "." in text):
            return None
        if delimiter != " " and text.count(delimiter) != len(lines) * lines[0].count(delimiter):
            return None
        if any(map(is_number, split_cells(lines[0], delimiter)[places[-1] + 1 :])):
            return None
        if self._layout.decimal == "," != delimiter:
            lines = text.replace(",", ".").split("\n")
        # Without `usecols`, NumPy checks the width of lines that are split by spaces.
        how: Any = {"usecols": places, "delimiter": delimiter} if delimiter != " " else {}
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Of empty lines.
                rows: Floats = np.loadtxt(lines, comments=None, quotechar='"', ndmin=2, **how)
        except ValueError:
            return None
        return rows if rows.shape[1] == len(places) else None

    def _parse_line(self, line: str) -> list[float]:
        self._line += 1
        if COMMENT.match(line) or line in self._header:  # Joined files repeat their header.
            return []
        every = split_row(line, self._layout.delimiter)
        cells = pick(every, self._layout.places)
        if not any(cells):
            return []
        try:
            row = [to_number(self._line, c, self._layout.decimal) if c else np.nan for c in cells]
        except InputError as error:
            self._footer = self._footer or error  # It is a fault only if samples follow.
            return []
        if any(map(is_number, every[self._layout.places[-1] + 1 :])):
            raise InputError(f"line {self._line} has more numbers than the lines around it")
        self._note_filled(np.array(cells) != "")
        return row

    def _note_filled(self, is_filled: NDArray[np.bool_]) -> None:
        """Take a row with numbers in these columns. Refuse it after a footer or an empty cell."""
        if self._footer:
            raise self._footer
        if (gaps := self._ended_at[is_filled]).any():
            raise InputError(f"line {gaps[gaps > 0].min()} has an empty cell between samples")
        self._has_begun |= is_filled
        self._ended_at[self._has_begun & ~is_filled & (self._ended_at == 0)] = self._line
        self.has_blanks |= not is_filled.all()
