"""Points as CSV. This is compiled, since libraries take twice as long to print them.

A float32 stands for all numbers within half a step of it. Nine digits always fall in that interval,
so each number is scaled to nine digits, and then rounded to as few as still fall inside.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.jit import inline, lean_kernel

_DIGITS = 9
_CELL_BYTES = 17  # As in -0.0000123456789, and a comma.
_BLOCK_ROWS = 256  # Their numbers are rounded together, in vectors, and stay in the CPU's cache.
_LEAST_PLAIN_EXPONENT = -5  # A smaller number is written as 1.5e-06.
_LEAST_EXPONENT = -39  # That of 2 ** -127. Smaller numbers get leading zeros.
_POWERS_OF_TEN = 10.0 ** np.arange(_LEAST_EXPONENT, _DIGITS - _LEAST_EXPONENT)
# By the 8 bits of a float32's exponent: nearly half the step between such numbers. The margin
# covers the rounding of the scaling.
_HALF_STEPS = 0.4999 * 2.0 ** (np.arange(256) - 127 - 23)
_LOG10_2 = math.log10(2)
_TRIPLES = np.array([list(b"%03d " % number) for number in range(1000)], np.uint8)
_NAN, _INF, _ZEROS = (np.frombuffer(word, np.uint8) for word in (b"nan", b"inf", b"0.0000"))
_POINT, _MINUS, _PLUS, _E, _COMMA = b".-+e,"


def format_rows(table: NDArray[Any], first: str, last: str) -> NDArray[np.uint8]:
    """A line of ASCII for each row of `table`, between the cells `first` and `last`.

    `table` is a (rows,) structured array whose fields fit float32. They read back exactly.
    """
    names = table.dtype.names or ()
    columns = np.empty((len(names), len(table)), np.float32)
    for column, name in zip(columns, names, strict=True):
        column[:] = table[name]
    is_whole = np.array([table.dtype[name].kind == "u" for name in names])
    start, end = (np.frombuffer(cell.encode(), np.uint8) for cell in (f"{first},", f"{last}\n"))
    text = np.empty(len(table) * (len(start) + len(names) * _CELL_BYTES + len(end)), np.uint8)
    decimals = np.empty((len(names), 3, _BLOCK_ROWS), np.int32)
    return text[: _put_rows(text, start, columns, is_whole, end, decimals)]


@lean_kernel
def _put_rows(text: Any, start: Any, columns: Any, is_whole: Any, end: Any, decimals: Any) -> int:
    """Like each `_put` below, it writes into `text` and returns the place after what it wrote."""
    at = 0
    for row in range(columns.shape[1]):
        place = row % _BLOCK_ROWS
        for column in range(0 if place else len(columns)):
            _to_decimals(columns[column, row : row + _BLOCK_ROWS], decimals[column])
        at = _put_word(text, at, start)
        for column in range(len(columns)):
            at = _put_number(text, at, columns[column, row], decimals[column, :, place])
            at = _put(text, at - len(".0") * is_whole[column], _COMMA)
        at = _put_word(text, at, end)
    return at


@inline
def _to_decimals(values: Any, out: Any) -> None:
    """For each value: nine digits, how many of them are needed, and the first's power of ten."""
    for place in range(len(values)):
        size = abs(values[place])
        # Just below a power of two the step is half as long, so take the number before this one.
        binary = ((np.float32(size).view(np.int32) - 1) >> 23) & 255
        exponent = np.int32(np.floor((binary - 127) * _LOG10_2))
        exponent += size + _HALF_STEPS[binary] >= _power_of_ten(exponent + 1)
        scale = _power_of_ten(_DIGITS - 1 - exponent)
        exact, slack = size * scale, _HALF_STEPS[binary] * scale
        digits, count = np.rint(exact), _DIGITS
        for unit in (1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8):
            rounded = np.rint(exact * (1 / unit)) * unit
            if abs(rounded - exact) < slack:
                digits, count = rounded, count - 1
        out[0, place], out[1, place], out[2, place] = digits, count, exponent


@inline
def _put_number(text: Any, at: int, value: Any, decimal: Any) -> int:
    _put(text, at, _MINUS)
    at += value < 0
    if value == 0:
        return _put_word(text, at, _ZEROS[:3])
    if not math.isfinite(value):
        return _put_word(text, at, _NAN if math.isnan(value) else _INF)
    digits, count, exponent = np.uint32(decimal[0]), decimal[1], decimal[2]
    if _LEAST_PLAIN_EXPONENT <= exponent < 0:
        _put_word(text, at, _ZEROS)
        _put_digits(text, at + 1 - exponent, digits, _DIGITS)
        return at + 1 - exponent + count
    is_plain = 0 <= exponent < _DIGITS - 1
    whole = exponent + 1 if is_plain else 1
    _put_digits(text, at, digits, whole)
    at += max(count, whole + 1) + 1
    if is_plain:
        return at
    at = _put(text, _put(text, at, _E), _MINUS if exponent < 0 else _PLUS)
    return _put_word(text, at, _TRIPLES[abs(exponent), 1:3])


@inline
def _put_digits(text: Any, at: int, digits: Any, whole: int) -> None:
    """All nine, with a point after the first `whole`. What is not needed gets overwritten."""
    thousand = np.uint32(1000)
    upper = np.uint32(digits // thousand)
    top = np.uint32(upper // thousand)
    triples = top, np.uint32(upper - top * thousand), np.uint32(digits - upper * thousand)
    for place in range(_DIGITS):
        _put(text, at + place + (place >= whole), _TRIPLES[triples[place // 3], place % 3])
    _put(text, at + whole, _POINT)


@inline
def _put_word(text: Any, at: int, word: Any) -> int:
    for place in range(len(word)):
        _put(text, at + place, word[place])
    return at + len(word)


@inline
def _put(text: Any, at: int, letter: Any) -> int:
    text[np.uint64(at)] = letter  # Unsigned, so that no code is spent on negative indices.
    return at + 1


@inline
def _power_of_ten(exponent: Any) -> Any:
    return _POWERS_OF_TEN[np.uint64(exponent - _LEAST_EXPONENT)]
