"""The cells and numbers of delimited text, as spreadsheets and instruments save it."""

import csv
import re

from fmcw_lidar_ros.inputs.errors import InputError

COMMENT = re.compile(r'[ "]*[#%](?!N/A|[A-Z/0]+[!?])')  # Not a spreadsheet's #N/A or #REF!.
_CHARACTERS_JUDGED = 10_000  # A row may hold a whole record.
STARTS_WITH_NUMBER = re.compile(r"""[\s,;|"'=]*[-+]?[.,]?\d""")
_NUMBER = re.compile(r"[-+]?([.,]?\d[\d.,' ]*(e[-+]?\d+)?|nan|inf)", re.IGNORECASE)
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d?\d?([{others}' ]\d{{3}})+([{mark}]\d*)?")
    for mark, others in (".,", ",.")
}


def find_delimiter(row: str) -> str:
    sample = row[:_CHARACTERS_JUDGED].partition(" #")[0].strip(" ")
    # A comma comes last because it may be a decimal mark.
    mark = next((mark for mark in ";\t|," if len(split_cells(sample, mark)) > 1), " ")
    if mark == "," and re.fullmatch(r'[^\s"]*\d(\s+[-+]?\d\S*(?<!,))+', sample.strip()):
        return " "
    return mark


def split_cells(line: str, mark: str) -> list[str]:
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


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def pick(cells: list[str], places: list[int]) -> list[str]:
    return [cells[place] if place < len(cells) else "" for place in places]


def decimal_mark(cells: list[str], delimiter: str) -> str:
    """The table's mark. Where 1,500 may be either, the one by which `to_number` refuses it."""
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
