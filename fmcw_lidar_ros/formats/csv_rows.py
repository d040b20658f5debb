"""Rows of numbers as CSV. Python's own formatting would take longer than the estimation."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.jit import inline, lean_kernel

_DIGITS = 9  # Enough to read every float32 back exactly.
_CELL_BYTES = 17  # As in -0.0000123456789, and a comma.
_MIN_EXPONENT = -46  # Below the least float32, 1.4e-45.
_POWERS = 10.0 ** np.arange(_MIN_EXPONENT, 60)
_TRIPLES = np.array([list(f"{n:03d} ".encode()) for n in range(1000)], np.uint8)
_ZERO, _POINT, _MINUS, _PLUS, _E, _COMMA, _NEWLINE = b"0.-+e,\n"
_NAN, _INF = (np.frombuffer(word, np.uint8) for word in (b"nan", b"inf"))


def format_rows(prefix: str, table: NDArray[Any]) -> NDArray[np.uint8]:
    """A line for each row of a structured array whose fields all fit float32, after `prefix`."""
    names = table.dtype.names or ()
    columns = np.empty((len(names), len(table)), np.float32)
    for column, name in zip(columns, names, strict=True):
        column[:] = table[name]
    start = np.frombuffer(prefix.encode(), np.uint8)
    text = np.empty(len(table) * (len(start) + len(names) * _CELL_BYTES) + _CELL_BYTES, np.uint8)
    return text[: _format(start, columns, columns.view(np.int32), text)]


@lean_kernel
def _format(prefix: Any, columns: Any, bits: Any, text: Any) -> int:
    at = 0
    for row in range(columns.shape[1]):
        for letter in prefix:
            _put(text, at, letter)
            at += 1
        for column in range(columns.shape[0]):
            at = _put_number(text, at, np.float64(columns[column, row]), bits[column, row])
            _put(text, at, _COMMA)
            at += 1
        _put(text, at - 1, _NEWLINE)
    return at


@inline
def _put(text: Any, at: int, letter: Any) -> None:
    text[np.uint64(at)] = letter  # Unsigned, so that no code is spent on negative indices.


@inline
def _put_number(text: Any, at: int, value: Any, bits: Any) -> int:
    _put(text, at, _MINUS)
    at += value < 0
    size = abs(value)
    if size == 0:
        _put(text, at, _ZERO)
        return at + 1
    if not size < math.inf:
        for i in range(3):
            _put(text, at + i, _INF[i] if size == math.inf else _NAN[i])
        return at + 3
    # log10(2) is 1233 / 4096, and the guess from the binary exponent is at most one too small.
    exponent = (((bits >> 23) & 255) - 127) * 1233 >> 12
    exponent += size >= _power(exponent + 1)
    while size < _power(exponent):  # A subnormal number.
        exponent -= 1
    digits = np.uint32(min(size * _power(_DIGITS - 1 - exponent) + 0.5, 999_999_999.0))
    if -5 <= exponent < 0:
        for i in range(6):
            _put(text, at + i, _POINT if i == 1 else _ZERO)
        return _trim(text, _put_digits(text, at + 1 - exponent, digits))
    is_plain = 0 <= exponent < _DIGITS
    whole = exponent + 1 if is_plain else 1
    end = _put_digits(text, at + 1, digits)
    for i in range(at, at + whole):
        _put(text, i, text[np.uint64(i + 1)])
    _put(text, at + whole, _POINT)
    end = _trim(text, end)
    if is_plain:
        return end
    _put(text, end, _E)
    _put(text, end + 1, _MINUS if exponent < 0 else _PLUS)
    _put(text, end + 2, _TRIPLES[abs(exponent), 1])
    _put(text, end + 3, _TRIPLES[abs(exponent), 2])
    return end + 4


@inline
def _power(exponent: int) -> Any:
    return _POWERS[np.uint64(exponent - _MIN_EXPONENT)]


@inline
def _put_digits(text: Any, at: int, digits: Any) -> int:
    thousand = np.uint32(1000)
    upper = np.uint32(digits // thousand)
    top = np.uint32(upper // thousand)
    _put_triple(text, at, top)
    _put_triple(text, at + 3, np.uint32(upper - top * thousand))
    _put_triple(text, at + 6, np.uint32(digits - upper * thousand))
    return at + _DIGITS


@inline
def _put_triple(text: Any, at: int, number: Any) -> None:
    for i in range(3):
        _put(text, at + i, _TRIPLES[number, i])


@inline
def _trim(text: Any, end: int) -> int:
    """Drop the zeros that end a fraction, and then a point with nothing after it."""
    while text[np.uint64(end - 1)] == _ZERO:
        end -= 1
    return end - int(text[np.uint64(end - 1)] == _POINT)
