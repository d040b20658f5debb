"""Columns of numbers as text. They are parsed into a temporary file, so memory stays flat."""

import itertools
import math
import re
import tempfile
import warnings
import weakref
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.config.delimited import COMMENT, is_number, pick, split_cells, to_number
from fmcw_lidar_ros.formats.captures.channel import Channel, Index
from fmcw_lidar_ros.formats.captures.readers.text_layout import Layout, NoSamples, find_layout
from fmcw_lidar_ros.formats.captures.timebase import is_time_name
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.text import read_line_blocks
from fmcw_lidar_ros.sensor.sensor import MAX_SAMPLES_PER_BEAM, MIN_SAMPLES_PER_BEAM
from fmcw_lidar_ros.sensor.sweeps import Floats

_UNSIGNED = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_IMAGINARY = rf"\+?((?<=\+)-?{_UNSIGNED}|-{_UNSIGNED})[ij]"
# As NumPy and MATLAB write them: (1.5-2j) or 1.5-2i.
_COMPLEX = re.compile(rf"(?<![\d.])\(?([-+]?{_UNSIGNED}){_IMAGINARY}\)?")
# A block that NumPy refuses is halved down to this, then read cell by cell.
_SLOW_BLOCK_LINES = 256
_MAX_SEGMENT = 4 * MAX_SAMPLES_PER_BEAM  # Rows that are loaded to see where the time starts again.


def read_columns(path: Path) -> list[Channel]:
    blocks = read_line_blocks(path)
    head = next(blocks, [])
    if is_complex := _is_complex(head):
        blocks = map(_split_complex, itertools.chain([head], blocks))
        head = next(blocks)
    layout = find_layout(head)
    parser = _Parser(layout, head[: layout.start])
    store = _RowFile(len(layout.places))
    for lines in itertools.chain([head[layout.start :]], blocks):
        store.append(parser.parse(lines))
    table = Channel("", (store.rows, store.width), store.get, rate=layout.rate)
    table = table.replace(has_blanks=parser.has_blanks)
    if math.prod(table.shape) < MIN_SAMPLES_PER_BEAM:
        raise NoSamples(f"holds only {math.prod(table.shape)} numbers")
    if is_complex:
        return [_join_complex(table)]
    if store.width >= MIN_SAMPLES_PER_BEAM or not layout.names:
        return [table]
    columns = [table.take(1, place).replace(name=name) for place, name in enumerate(layout.names)]
    return _split_segments(columns, layout.segment)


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


def _split_segments(columns: list[Channel], size: int) -> list[Channel]:
    """A scope's segments follow each other in one column, and their time starts again."""
    (rows,), time = columns[0].shape, columns[0]
    if not is_time_name(time.name):
        return columns
    if not size:
        size = int((np.diff(time.head(_MAX_SEGMENT), prepend=-np.inf) < 0).argmax())
    if not MIN_SAMPLES_PER_BEAM <= size < rows or rows % size:
        return columns

    def fold(column: Channel) -> Channel:
        def get(index: Index) -> NDArray[Any]:
            whole = column.get((slice(index[0].start * size, index[0].stop * size),))
            return whole.reshape(-1, size)[:, index[1]]

        return column.replace(shape=(rows // size, size), get=get)

    return [time.replace(shape=(size,)), *map(fold, columns[1:])]


class _RowFile:
    def __init__(self, width: int) -> None:
        self.rows, self.width = 0, width
        self._file: IO[bytes] = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def append(self, rows: Floats) -> None:
        self._file.write(rows.tobytes())
        self._file.flush()
        self.rows += len(rows)

    def get(self, index: Index) -> NDArray[Any]:
        return np.array(np.memmap(self._file, np.float64, "r", 0, (self.rows, self.width))[index])


class _Parser:
    """Empty cells become NaN. They may only lead or end a column."""

    def __init__(self, layout: Layout, header: list[str]) -> None:
        self.has_blanks = False
        self._layout, self._header = layout, set(header)
        self._line = layout.start
        self._has_begun = np.zeros(len(layout.places), bool)
        self._ended_at = np.zeros(len(layout.places), np.int64)
        self._footer: InputError | None = None

    def parse(self, lines: list[str]) -> Floats:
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
        """NumPy's fast way, for lines that all have the same cells."""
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
        every = split_cells(line.partition(" #")[0], self._layout.delimiter)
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
        if self._footer:
            raise self._footer
        if (gaps := self._ended_at[is_filled]).any():
            raise InputError(f"line {gaps[gaps > 0].min()} has an empty cell between samples")
        self._has_begun |= is_filled
        self._ended_at[self._has_begun & ~is_filled & (self._ended_at == 0)] = self._line
        self.has_blanks |= not is_filled.all()
