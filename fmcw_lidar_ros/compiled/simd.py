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

Vector = Any
Singles = NDArray[np.float32]

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_WORDS = ir.VectorType(ir.IntType(16), 2 * LANES)
_INT = ir.IntType(32)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="float32x16")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


_VECTOR = _VectorType()
_STORED = (types.float32, types.uint16)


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
    array = context.make_array(signature.args[0])(context, builder, values[0])
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(array.data, [index]), kind.as_pointer())


def _call(builder: Any, name: str, returns: Any, *values: Any) -> Any:
    kind = ir.FunctionType(returns, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


@intrinsic
def _load(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values, _FLOATS), align=1)

    return (_VECTOR(array, index), generate) if array.dtype in _STORED else None


@intrinsic
def _load_pairs(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if array.dtype == types.int16:
            words = ir.VectorType(_INT, LANES)
            both = builder.load(_address(context, builder, signature, values, words), align=1)
            half = words([16] * LANES)
            parts = [builder.ashr(word, half) for word in (builder.shl(both, half), both)]
            parts = [builder.sitofp(part, _FLOATS) for part in parts]
        else:
            wide = ir.VectorType(context.get_value_type(array.dtype), 2 * LANES)
            both = builder.load(_address(context, builder, signature, values, wide), align=1)
            parts = [_shuffle(builder, both, both, range(k, 2 * LANES, 2)) for k in (0, 1)]
            parts = [builder.fptrunc(part, _FLOATS) for part in parts]
        return context.make_tuple(builder, signature.return_type, parts)

    known = array.dtype in (types.int16, types.float32, types.float64)
    return (types.UniTuple(_VECTOR, 2)(array, index), generate) if known else None


@intrinsic
def _store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        value = _as_vector(context, builder, values[2], vector)
        builder.store(value, _address(context, builder, signature, values, _FLOATS), align=1)

    return (types.void(array, index, vector), generate) if array.dtype in _STORED else None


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


def _pack(builder: Any, low: Any, high: Any) -> Any:
    both = _shuffle(builder, low, high, range(2 * LANES))
    whole = builder.fptosi(both, ir.VectorType(_INT, 2 * LANES))
    return builder.bitcast(builder.trunc(whole, _WORDS), _FLOATS)


def _unpack(first: int) -> Any:
    def emit(builder: Any, packed: Any) -> Any:
        words = builder.bitcast(packed, _WORDS)
        return builder.uitofp(_shuffle(builder, words, words, range(first, first + LANES)), _FLOATS)

    return _unary(emit)


def _add_words(builder: Any, *packed: Any) -> Any:
    return builder.bitcast(builder.add(*(builder.bitcast(a, _WORDS) for a in packed)), _FLOATS)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return _choose(builder, b, a, a, b)


load: Any = _load  # (array, index)
load_pairs: Any = _load_pairs  # (array, index): interleaved int16 or floats, as two vectors
store: Any = _store  # (array, index, vector or scalar)
prefetch: Any = _prefetch  # (array, index); the index may lie past the end
splat = _unary(lambda builder, a: a)
lane_index: Any = intrinsic(lambda _: (_VECTOR(), lambda *_: _FLOATS([*map(float, range(LANES))])))
absolute = _unary(lambda builder, a: _call(builder, "llvm.fabs.v16f32", _FLOATS, a))
root = _unary(lambda builder, a: _call(builder, "llvm.sqrt.v16f32", _FLOATS, a))
reverse = _unary(lambda builder, a: _shuffle(builder, a, a, range(LANES - 1, -1, -1)))
larger = _binary(_larger)
smaller = _binary(lambda builder, a, b: _choose(builder, a, b, a, b))
with_sign = _binary(lambda builder, a, b: _call(builder, "llvm.copysign.v16f32", _FLOATS, a, b))
evens = _pick(range(0, 2 * LANES, 2))  # of two vectors in a row
odds = _pick(range(1, 2 * LANES, 2))
lagged = _pick(range(LANES - 1, 2 * LANES - 1))  # the second of two vectors, one lane earlier
total = _reduction(_arithmetic("fadd"))
highest = _reduction(_larger)
# A vector can also carry 32 unsigned 16-bit words, which load, store and add in half the time.
pack = _binary(_pack)
add_words = _binary(_add_words)
low_words, high_words = _unpack(0), _unpack(LANES)
