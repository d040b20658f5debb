"""Tiles of 16 vectors, which stay in registers through the steps of an FFT as far as they fit.

This extends `simd`, with whose parts the instructions are written out.
"""

import cmath
from collections.abc import Callable
from typing import Any, TypeAlias

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fmcw_lidar_ros.compiled import simd
from fmcw_lidar_ros.compiled.simd import LANES

Tile: TypeAlias = Any

_COMPLEX_TILE, _REAL_TILE = (types.UniTuple(kind, LANES) for kind in (simd._COMPLEX, simd._VECTOR))
_add, _subtract = simd._termwise("fadd"), simd._termwise("fsub")


def _unpack(context: Any, builder: Any, tile: Any, kind: Any) -> list[Any]:
    rows = cgutils.unpack_tuple(builder, tile)
    return [simd._parts(context, builder, row, kind.dtype) for row in rows]


def _pack(builder: Any, rows: list[Any]) -> Any:
    values = [cgutils.pack_array(builder, row) if len(row) > 1 else row[0] for row in rows]
    return cgutils.pack_array(builder, values)


def _on_rows(emit: Callable[..., Any], returns: Any = None) -> Any:
    """`emit` takes and gives a list of rows, each a list of parts."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _pack(builder, emit(builder, _unpack(context, builder, *values, *signature.args)))

    return intrinsic(lambda _, tile: ((returns or tile)(tile), generate))


def _butterfly(builder: Any, a: Any, b: Any, c: Any, d: Any) -> list[Any]:
    p, q, r = _add(builder, a, c), _subtract(builder, a, c), _add(builder, b, d)
    x, y = _subtract(builder, b, d)
    s = [builder.fneg(y), x]
    return [
        _add(builder, p, r),
        _subtract(builder, q, s),
        _subtract(builder, p, r),
        _add(builder, q, s),
    ]


def _transform(builder: Any, rows: list[Any]) -> list[Any]:
    columns = [_butterfly(builder, *rows[n::4]) for n in range(4)]
    for n in range(1, 4):
        for k in range(1, 4):
            turn = cmath.exp(-2j * cmath.pi * n * k / LANES)
            twiddle = [simd._FLOATS([round(part, 9)] * LANES) for part in (turn.real, turn.imag)]
            columns[n][k] = simd._multiply(builder, columns[n][k], twiddle)
    results = [_butterfly(builder, *(column[k] for column in columns)) for k in range(4)]
    return [results[k % 4][k // 4] for k in range(LANES)]


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    parts = [simd._transposed(builder, list(part)) for part in zip(*rows, strict=True)]
    return [list(row) for row in zip(*parts, strict=True)]


def _powers(builder: Any, rows: list[Any]) -> list[Any]:
    return [simd._multiply(builder, row, row, True)[:1] for row in rows]


def _places(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    starts = simd._pointers(context, builder, signature, values)
    return zip(*(simd._rows(builder, start, values[2]) for start in starts), strict=True)


def _read(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    places = _places(context, builder, signature, values)
    return [[simd._read(builder, part) for part in row] for row in places]


@intrinsic
def _load(_: Any, planes: Any, index: Any, stride: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _pack(builder, _read(context, builder, signature, values))

    return _COMPLEX_TILE(planes, index, types.intp), generate


@intrinsic
def _times(_: Any, planes: Any, index: Any, stride: Any, tile: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rows = _unpack(context, builder, values[3], tile)
        pairs = zip(rows, _read(context, builder, signature, values), strict=True)
        return _pack(builder, [simd._multiply(builder, *pair) for pair in pairs])

    return tile(planes, index, types.intp, tile), generate


@intrinsic
def _store(_: Any, array: Any, index: Any, stride: Any, tile: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        rows = _unpack(context, builder, values[3], tile)
        for places, row in zip(_places(context, builder, signature, values), rows, strict=True):
            for pointer, part in zip(places, row, strict=True):
                simd._write(builder, pointer, part)

    return types.void(array, index, types.intp, tile), generate


load_tile: Any = _load  # (Planes, index, stride)
times_tile: Any = _times  # (Planes, index, stride, tile): its rows times those that are stored
store_tile: Any = _store  # (Singles or Planes, index, stride, tile)
transformed = _on_rows(_transform)  # The DFT of 16 points, in each lane.
transposed, powers = _on_rows(_transposed), _on_rows(_powers, _REAL_TILE)
