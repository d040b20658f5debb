"""Delimited text as spreadsheets and instruments save it: its cells, numbers and header."""

import csv
import itertools
import re
from collections.abc import Callable
from typing import NamedTuple

from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.units import DEGREES, HERTZ, SECONDS, VOLTS, plain_spelling

COMMENT = re.compile(r'[ "]*[#%](?!N/A|[A-Z/0]+[!?])')  # Not a spreadsheet's #N/A or #REF!.
RULE = re.compile(r"[\s,;|+:]*([-=_]{3}[-=_\s,;|+:]*)?")  # Or a line of delimiters alone.
CELLS_JUDGED = 2000
_CHARACTERS_JUDGED = 10_000  # A row may hold a whole record.
_STARTS_WITH_NUMBER = re.compile(r"""[\s,;|"'=]*[-+]?[.,]?\d""")
_NUMBER = re.compile(r"[-+]?([.,]?\d[\d.,' ]*(e[-+]?\d+)?|nan|inf)", re.IGNORECASE)
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d?\d?([{others}' ]\d{{3}})+([{mark}]\d*)?")
    for mark, others in (".,", ",.")
}
_TIME_NAME = r"(time|zeit|temps|tiempo|seconds?)(?![a-z]).*|x-axis.*|t( ?[(\[_].*)?"
_UNITS = {*SECONDS, *HERTZ, *DEGREES, *VOLTS, "sequence", "count", "counts", ""}
_OTHER_UNIT = re.compile(r"[pnum]?(a|amperes?|w|watts?)")
_MAX_MARGIN = 2  # Empty cells to the left of the numbers. Tektronix puts a preamble in three.


class Line(NamedTuple):
    """One line of a text, split into cells."""

    number: int
    """Counted from 1."""
    cells: list[str]
    is_comment: bool


class Layout(NamedTuple):
    """Where the numbers of a text are, how they are written, and what heads them."""

    delimiter: str
    decimal: str
    """The decimal mark."""
    places: list[int]
    """The cells of a row that hold numbers."""
    start: int
    """The count of lines above the first row of numbers."""
    above: list[Line]
    """Those lines, except empty ones and rules of dashes."""
    header: Line | None
    units: Line | None
    """A row of units below the header."""


def is_number(cell: str) -> bool:
    """Whether `cell` looks like a number, with any decimal mark or grouping of thousands."""
    return _NUMBER.fullmatch(cell) is not None


def find_layout(
    lines: list[str],
    is_value: Callable[[str], bool] = is_number,
    names_columns: Callable[[Line], bool] = lambda _: False,
) -> Layout:
    """Find the layout of `lines` from their later half, which is past any preamble.

    `is_value` says whether a cell holds a number. The header is the last line above the numbers for
    which `names_columns` is true, or else the words just above them.
    """
    numeric = list(filter(_STARTS_WITH_NUMBER.match, lines))
    # Rows may begin with a word or a date, and a few long rows may follow many short lines.
    numeric = numeric or [line for line in lines if re.search(r"\d\W*$", line)]
    late = numeric[len(numeric) // 2 :] or [""]
    delimiter = _find_delimiter(late[len(late) // 2])
    if delimiter == " " and late[0].rstrip().endswith((",", ";")):  # One column, and a mark.
        delimiter = late[0].rstrip()[-1]
    judged = late[:: 1 + len(late) * len(split_row(late[0], delimiter)) // CELLS_JUDGED]
    rows = [split_row(line, delimiter) for line in judged]
    columns = list(itertools.zip_longest(*rows, fillvalue=""))
    numbers = [list(filter(is_value, cells)) for cells in columns]
    places = [i for i, cells in enumerate(columns) if 2 * len(numbers[i]) > sum(map(bool, cells))]
    if not places:
        raise InputError("holds no rows of numbers")
    # Whole numbers, such as a column that counts the rows, say nothing of the others' format.
    marked = [cell for cells in numbers if re.search("[.,]", "".join(cells)) for cell in cells]
    decimal = decimal_mark(marked, delimiter) if marked else "."
    has_margin = places[0] <= _MAX_MARGIN and not any(any(row[: places[0]]) for row in rows)
    start = _first_row(lines, delimiter, places, places[0] * has_margin, is_value)
    above = [
        Line(number, cells, COMMENT.match(line) is not None)
        for number, line in enumerate(lines[:start], 1)
        if not RULE.fullmatch(line)
        and (cells := split_cells(line.lstrip("#% ").partition(" # ")[0], delimiter))
    ]
    header, units = _named_header(above, len(columns), names_columns) or last_header(above, places)
    return Layout(delimiter, decimal, places, start, above, header, units)


def _first_row(
    lines: list[str], delimiter: str, places: list[int], margin: int, is_value: Callable
) -> int:
    """The index of the first full row, or of the first of the partly empty rows just above it.

    Every row of numbers starts with `margin` empty cells.
    """
    first, is_below_header = None, False
    for number, line in enumerate(lines):
        every = [] if COMMENT.match(line) else split_row(line, delimiter)
        cells = pick(every, places)
        if not any(every):
            continue
        if any(every[:margin]) or _numbers_the_columns(cells):
            first = None
        elif all(map(is_value, cells)):
            return number if first is None else first
        elif is_value(next(filter(None, cells), "")):
            first = number if first is None else first
        elif is_below_header and any(map(is_value, cells)):
            return number  # A faulty first row, which the parser names.
        else:
            first = None
        is_words = all(cell and not is_value(cell) and ":" not in cell for cell in cells)
        is_below_header = is_words and is_time_name(cells[0])
    if first is None:
        raise InputError("holds no rows of numbers")
    return first


def _numbers_the_columns(cells: list[str]) -> bool:
    """pandas heads unnamed columns with 0, 1, 2..., after an empty cell if rows are numbered."""
    cells = cells if cells[0] else cells[1:]
    return len(cells) > 2 and all(cell == str(place) for place, cell in enumerate(cells))


def _named_header(
    above: list[Line], width: int, names_columns: Callable[[Line], bool]
) -> tuple[Line, Line | None] | None:
    # A comment is the header only if no other line is.
    for index, line in sorted(enumerate(above), key=lambda each: (each[1].is_comment, -each[0])):
        # One that was typed into a script may have a delimiter of its own.
        own = split_cells(line.cells[0], _find_delimiter(line.cells[0]))
        if len(line.cells) == 1 and len(own) == width:
            line = line._replace(cells=own)
        if names_columns(line):
            below = [row for row in above[index + 1 :] if line.is_comment or not row.is_comment][:1]
            words = (row for row in below if not any(map(is_number, row.cells)))
            return line, next((row for row in words if any(map(_is_unit, row.cells))), None)
    return None


def last_header(above: list[Line], places: list[int]) -> tuple[Line | None, Line | None]:
    """The line above the numbers, or the one above that if units stand between.

    A comment displaces only a line that may end a preamble: one that follows others, and does not
    start with a time.
    """
    if len(plain := [line for line in above if not line.is_comment]) < len(above):
        header, units = last_header(plain, places)
        if header and header.cells[1:] and (header is plain[0] or is_time_name(header.cells[0])):
            return header, units
    rows = [pick(line.cells, places) for line in above[-2:]]
    if len(rows) == 2 and _is_header(rows[0]) and all(map(_is_unit, rows[1])):
        return above[-2], above[-1]
    return above[-1] if rows and _is_header(rows[-1]) else None, None


def _is_header(cells: list[str]) -> bool:
    """Unlike a preamble's 'Points,1000'. Keysight names its channels 1 to 4."""
    is_numbered = is_time_name(cells[0]) and all(len(cell) < 3 for cell in cells if is_number(cell))
    return all(cells[1:]) and any(cells) and (is_numbered or not any(map(is_number, cells)))


def _is_unit(cell: str) -> bool:
    word = plain_spelling(cell).strip("()[]- ")
    return word in _UNITS or _OTHER_UNIT.fullmatch(word) is not None


def is_time_name(name: str) -> bool:
    """Whether a column's `name` says that it holds times."""
    return re.fullmatch(_TIME_NAME, name.lower().rpartition("/")[2]) is not None


def _find_delimiter(row: str) -> str:
    sample = row[:_CHARACTERS_JUDGED].partition(" #")[0].strip(" ")
    # A comma comes last because it may be a decimal mark.
    mark = next((mark for mark in ";\t|," if len(split_cells(sample, mark)) > 1), " ")
    if mark == "," and re.fullmatch(r'[^\s"]*\d(\s+[-+]?\d\S*(?<!,))+', sample.strip()):
        return " "
    return mark


def split_row(line: str, mark: str) -> list[str]:
    """The cells of a row of numbers, without any comment after them."""
    return split_cells(line.partition(" #")[0], mark)


def split_cells(line: str, mark: str) -> list[str]:
    """The cells between the delimiters `mark`, without quotes, spaces or empty last cells."""
    if mark == " ":  # A unit in brackets belongs to the name before it.
        line = " ".join(line.split()).replace(" (", "(").replace(" [", "[")
    try:
        quoted = csv.reader([line], delimiter=mark, skipinitialspace=True)
        cells = next(quoted, []) if '"' in line else line.split(mark)
    except csv.Error as error:
        raise InputError(f"not a table: {error}") from None
    cells = [cell.strip(" \t\"'=") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def pick(cells: list[str], places: list[int]) -> list[str]:
    """The cells at `places`, which are empty past the end of the row."""
    return [cells[place] if place < len(cells) else "" for place in places]


def decimal_mark(cells: list[str], delimiter: str) -> str:
    """The decimal mark of a table with these `cells` and this `delimiter`.

    If a number such as 1,500 could be read either way, it is the mark with which `to_number`
    refuses that number.
    """
    for mark, other in (",.", ".,"):
        is_sure = (c.count(mark) == 1 and not _GROUPED[other].fullmatch(c) for c in cells)
        # Three decimals on every number are a fixed format.
        if any(is_sure) or (delimiter != mark and all(c.count(mark) == 1 for c in cells)):
            return mark
    if any(cell.count(".") > 1 for cell in cells):
        return ","
    # Spreadsheets write semicolons where a point groups thousands.
    return "," if delimiter == ";" and not any("," in cell for cell in cells) else "."


def to_number(line: int, cell: str, mark: str) -> float:
    """The value of `cell`, with `mark` as its decimal mark. An error names the `line`."""
    plain = cell
    if grouped := _GROUPED[mark].fullmatch(cell):
        if either := re.fullmatch(r"([-+]?\d+)[.,](\d{3})", "" if grouped[2] else cell):
            raise InputError(
                f"line {line}: '{cell}' is ambiguous, as its {'comma' if mark == '.' else 'point'} "
                f"may mark decimals or thousands; write {either[1]}{either[2]} or {cell}0"
            )
        plain = re.sub(rf"[^-+\d{mark}]", "", cell)
    try:
        return float(plain.replace(",", "."))
    except ValueError:
        problem = f": '{cell[:40]}' is not a number" if cell else " has an empty cell"
        raise InputError(f"line {line}{problem}") from None
