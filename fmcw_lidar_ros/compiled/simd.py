"""A vector of 16 floats for Numba kernels.

Left to itself, LLVM uses half of an AVX-512 register and cannot sum neighbouring lanes. It maps
this type onto whatever registers the CPU has. Vectors take + - * /, also with
scalars; < and > give 1.0 or 0.0 in each lane. Nothing here checks bounds.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import ArrayLike, NDArray

LANES = 16
MAX_COUNT = 2**16 - 1

Vector = Any
Singles = NDArray[np.float32]
Row = Any
"""Singles, or their address. Numba passes an array as seven words, and an address as one."""

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INT = ir.IntType(32)
_INTEGERS = ir.VectorType(_INT, LANES)
_COUNTS = ir.VectorType(ir.IntType(16), 2 * LANES)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="float32x16")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


_VECTOR = _VectorType()
_SAMPLE_TYPES = (types.int16, types.float32, types.float64)


def padded(count: int) -> int:
    """`count` rounded up to whole vectors."""
    return -(-count // LANES) * LANES


def aligned(size: int, values: ArrayLike = ()) -> Singles:
    """`size` floats that start on a cache line: `values`, then zeros."""
    raw = np.zeros(size + LANES, np.float32)
    array = raw[-raw.ctypes.data % 64 // 4 :][:size]
    flat = np.ravel(values)
    array[: flat.size] = flat
    return array


def _shuffle(builder: Any, first: Any, second: Any, lanes: Sequence[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INT, len(lanes))(list(lanes)))


def _as_vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _VECTOR:
        return value
    single = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_FLOATS(ir.Undefined), single, _INT(0))
    return _shuffle(builder, first, first, [0] * LANES)


def _lanewise(emit: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_as_vector(context, builder, *pair) for pair in pairs))

    return generate


def _define(function: Any, emit: Callable[..., Any]) -> None:
    @type_callable(function)
    def infer(_: Any) -> Any:
        return lambda left, right: _VECTOR if _VECTOR in (left, right) else None

    for kinds in ((_VECTOR, _VECTOR), (_VECTOR, types.Number), (types.Number, _VECTOR)):
        lower_builtin(function, *kinds)(_lanewise(emit))


def _arithmetic(name: str) -> Callable[..., Any]:
    # Fusing is the only liberty: rounding by a large constant needs the order of sums kept.
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=("contract",))


def _choose(builder: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), yes, no)


_ONE, _ZERO = _FLOATS([1.0] * LANES), _FLOATS([0.0] * LANES)
for _name in ("add", "sub", "mul", "truediv"):
    for _prefix in ("", "i"):
        _define(getattr(operator, _prefix + _name), _arithmetic("f" + _name[-3:]))
_define(operator.lt, lambda builder, a, b: _choose(builder, a, b, _ONE, _ZERO))
_define(operator.gt, lambda builder, a, b: _choose(builder, b, a, _ONE, _ZERO))


def _address(context: Any, builder: Any, signature: Any, values: Any, kind: Any) -> Any:
    if isinstance(signature.args[0], types.Integer):
        data = builder.inttoptr(values[0], ir.FloatType().as_pointer())
    else:
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [index]), kind.as_pointer())


def _element(row: Any) -> Any:
    return types.float32 if isinstance(row, types.Integer) else row.dtype


def _call(builder: Any, name: str, returns: Any, *values: Any) -> Any:
    kind = ir.FunctionType(returns, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


@intrinsic
def _load(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.VectorType(context.get_value_type(_element(array)), LANES)
        stored = builder.load(_address(context, builder, signature, values, kind), align=1)
        convert = builder.sitofp if _element(array) == types.int16 else builder.fptrunc
        return convert(stored, _FLOATS)

    return (_VECTOR(array, index), generate) if _element(array) in _SAMPLE_TYPES else None


@intrinsic
def _load_quads(_: Any, row: Any, index: Any, stride: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = _address(context, builder, signature, values, ir.FloatType())
        step, quad = (
            context.cast(builder, values[2], stride, types.intp),
            ir.VectorType(ir.FloatType(), 4),
        )
        places = (builder.gep(first, [builder.mul(step, step.type(k))]) for k in range(4))
        a, b, c, d = (builder.load(builder.bitcast(p, quad.as_pointer()), align=1) for p in places)
        halves = _shuffle(builder, a, b, range(8)), _shuffle(builder, c, d, range(8))
        return _shuffle(builder, *halves, range(LANES))

    return (_VECTOR(row, index, stride), generate) if _element(row) == types.float32 else None


@intrinsic
def _address_of(_: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.ptrtoint(data, ir.IntType(64))

    return (types.int64(array), generate) if array.dtype == types.float32 else None


def _pointer_to(kind: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(signature.return_type))

    return intrinsic(lambda _, address: (types.CPointer(kind)(address), generate))


@intrinsic
def _load_pairs(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if array.dtype == types.int16:
            both = builder.load(_address(context, builder, signature, values, _INTEGERS), align=1)
            half = _INTEGERS([16] * LANES)
            parts = [builder.ashr(word, half) for word in (builder.shl(both, half), both)]
            parts = [builder.sitofp(part, _FLOATS) for part in parts]
        else:
            wide = ir.VectorType(context.get_value_type(array.dtype), 2 * LANES)
            both = builder.load(_address(context, builder, signature, values, wide), align=1)
            parts = [_shuffle(builder, both, both, range(k, 2 * LANES, 2)) for k in (0, 1)]
            parts = [builder.fptrunc(part, _FLOATS) for part in parts]
        return context.make_tuple(builder, signature.return_type, parts)

    known = array.dtype in _SAMPLE_TYPES
    return (types.UniTuple(_VECTOR, 2)(array, index), generate) if known else None


@intrinsic
def _store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        value = _as_vector(context, builder, values[2], vector)
        builder.store(value, _address(context, builder, signature, values, _FLOATS), align=1)

    is_singles = _element(array) == types.float32
    return (types.void(array, index, vector), generate) if is_singles else None


@intrinsic
def _prefetch(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, signature, values, ir.IntType(8))
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _INT(0), _INT(2), _INT(1))

    return types.void(array, index), generate


def _unary(emit: Callable[..., Any], returns: Any = _VECTOR) -> Any:
    return intrinsic(lambda _, a: (returns(a), _lanewise(emit)))


def _binary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a, b: (_VECTOR(a, b), _lanewise(emit)))


def _pick(lanes: Sequence[int]) -> Any:
    return _binary(lambda builder, a, b: _shuffle(builder, a, b, lanes))


def _reduction(combine: Callable[..., Any]) -> Any:
    def emit(builder: Any, vector: Any) -> Any:
        for width in (8, 4, 2, 1):
            halves = [_shuffle(builder, vector, vector, range(k, k + width)) for k in (0, width)]
            vector = combine(builder, *halves)
        return builder.extract_element(vector, _INT(0))

    return _unary(emit, types.float32)


def _split_exponent(builder: Any, vector: Any) -> Any:
    bits = builder.bitcast(vector, _INTEGERS)
    exponent = builder.sub(builder.lshr(bits, _INTEGERS([23] * LANES)), _INTEGERS([127] * LANES))
    mantissa = builder.sub(bits, builder.shl(exponent, _INTEGERS([23] * LANES)))
    parts = builder.bitcast(mantissa, _FLOATS), builder.sitofp(exponent, _FLOATS)
    return cgutils.pack_array(builder, parts)


def _within_quads(*lanes: int) -> Any:
    """Pick the same lanes of every four: 0 to 3 of the first vector, 4 to 7 of the second."""
    picked = [lane % 4 + LANES * (lane // 4) for lane in lanes]
    return _pick([quad + lane for quad in range(0, LANES, 4) for lane in picked])


def _to_counts(builder: Any, even: Any, odd: Any) -> Any:
    limit = _FLOATS([float(MAX_COUNT)] * LANES)
    low, high = (
        builder.fptosi(_choose(builder, a, limit, a, limit), _INTEGERS) for a in (even, odd)
    )
    return builder.bitcast(builder.or_(low, builder.shl(high, _INTEGERS([16] * LANES))), _FLOATS)


def _to_integers(builder: Any, vector: Any) -> Any:
    nearest = _call(builder, "llvm.rint.v16f32", _FLOATS, vector)
    return builder.bitcast(builder.fptosi(nearest, _INTEGERS), _FLOATS)


def _on_counts(name: str) -> Any:
    def emit(builder: Any, *vectors: Any) -> Any:
        counts = (builder.bitcast(vector, _COUNTS) for vector in vectors)
        return builder.bitcast(_call(builder, f"llvm.{name}.v32i16", _COUNTS, *counts), _FLOATS)

    return _binary(emit)


def _highest_count(builder: Any, vector: Any) -> Any:
    counts = builder.bitcast(vector, _COUNTS)
    return _call(builder, "llvm.vector.reduce.umax.v32i16", _COUNTS.element, counts)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return _choose(builder, b, a, a, b)


load: Any = _load  # (row, index); also from an array of int16 or doubles
load_quads: Any = _load_quads  # (row, index, stride): four runs of four, that far apart
address: Any = _address_of  # (array)
singles = _pointer_to(types.float32)  # (address): to be indexed like an array
doubles = _pointer_to(types.float64)
load_pairs: Any = _load_pairs  # (array, index): interleaved int16 or floats, as two vectors
store: Any = _store  # (row, index, vector or scalar)
prefetch: Any = _prefetch  # (array, index); the index may lie past the end
splat = _unary(lambda builder, a: a)
lane_index: Any = intrinsic(lambda _: (_VECTOR(), lambda *_: _FLOATS([*map(float, range(LANES))])))
absolute = _unary(lambda builder, a: _call(builder, "llvm.fabs.v16f32", _FLOATS, a))
root = _unary(lambda builder, a: _call(builder, "llvm.sqrt.v16f32", _FLOATS, a))
larger = _binary(_larger)
smaller = _binary(lambda builder, a, b: _choose(builder, a, b, a, b))
with_sign = _binary(lambda builder, a, b: _call(builder, "llvm.copysign.v16f32", _FLOATS, a, b))
evens = _pick(range(0, 2 * LANES, 2))  # of two vectors in a row
odds = _pick(range(1, 2 * LANES, 2))
even_quads = _pick([lane for lane in range(2 * LANES) if not lane & 4])  # runs of four lanes
odd_quads = _pick([lane for lane in range(2 * LANES) if lane & 4])
lagged = _pick(range(LANES - 1, 2 * LANES - 1))  # the second of two vectors, one lane earlier
total = _reduction(_arithmetic("fadd"))
highest = _reduction(_larger)
# Shuffles that stay within four lanes are single instructions on every CPU.
zip_low, zip_high = _within_quads(0, 4, 1, 5), _within_quads(2, 6, 3, 7)
join_low, join_high = _within_quads(0, 1, 4, 5), _within_quads(2, 3, 6, 7)
split_exponent = _unary(_split_exponent, types.UniTuple(_VECTOR, 2))  # to 1..2, and a power of 2
to_integers = _unary(_to_integers)  # The nearest, only to be stored and read as `integers`.
integers = _pointer_to(types.int32)
# A vector may also carry 32 counts of 16 bits, for sums that memory bounds. They stop at MAX_COUNT.
to_counts = _binary(_to_counts)  # (even, odd): interleaved, and rounded down
add_counts, larger_counts = _on_counts("uadd.sat"), _on_counts("umax")
highest_count = _unary(_highest_count, types.uint16)
counts = _pointer_to(types.uint16)
