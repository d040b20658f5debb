"""Vectors of 16 floats, or of 16 complex numbers, for Numba kernels.

LLVM maps them onto whatever registers the CPU has, and no instruction of any one CPU is named here.
Both types take + - *, also with each other and with scalars, and can be divided by a real. On real
vectors, < and > give 1.0 or 0.0 in each lane. A complex vector is stored in an array of two
rows. Nothing here checks bounds.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import ArrayLike, NDArray

LANES = 16

Vector: TypeAlias = Any
Complex: TypeAlias = Any
Singles = NDArray[np.float32]
Planes = NDArray[np.float32]
"""Complex numbers as (2, count): the real parts, then the imaginary."""

# A CPU makes a load wait for a recent store to the same place in any page of 1,024 floats. So the
# imaginary parts start a little over half a page from the real ones.
_PAGE, _PLANE_SHIFT = 1024, 560

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INT = ir.IntType(32)
_INTEGERS = ir.VectorType(_INT, LANES)
_ONE, _ZERO = _FLOATS([1.0] * LANES), _FLOATS([0.0] * LANES)
# Fusing is the only liberty: rounding by a large constant needs the order of sums kept.
_FUSED = ("contract",)


class _VectorType(types.Type):
    pass


class _ComplexType(types.Type):
    pass


_VECTOR, _COMPLEX = _VectorType("float32x16"), _ComplexType("complex64x16")


@register_model(_VectorType)
@register_model(_ComplexType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS if kind == _VECTOR else ir.ArrayType(_FLOATS, 2))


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


def planes(size: int, values: ArrayLike = ()) -> Planes:
    """Like `aligned`, for at least `size` complex numbers."""
    length = size + (_PLANE_SHIFT - size) % _PAGE if size else 0
    array, flat = aligned(2 * length).reshape(2, -1), np.ravel(values)
    array[0, : flat.size], array[1, : flat.size] = flat.real, flat.imag
    return array


# Arithmetic.


def _shuffle(builder: Any, first: Any, second: Any, lanes: Sequence[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INT, len(lanes))(list(lanes)))


def _call(builder: Any, name: str, returns: Any, *values: Any) -> Any:
    kind = ir.FunctionType(returns, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _parts(context: Any, builder: Any, value: Any, kind: Any) -> list[Any]:
    """Any operand as one vector, or as two if it is complex."""
    if kind == _COMPLEX:
        return [builder.extract_value(value, part) for part in (0, 1)]
    if isinstance(kind, types.Complex):
        scalars = (builder.extract_value(value, part) for part in (0, 1))
        return [_parts(context, builder, each, kind.underlying_float)[0] for each in scalars]
    if kind == _VECTOR:
        return [value]
    single = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_FLOATS(ir.Undefined), single, _INT(0))
    return [_shuffle(builder, first, first, [0] * LANES)]


def _on_parts(emit: Callable[..., Any]) -> Callable[..., Any]:
    """`emit` takes each operand as a list of parts, and gives a value or such a list."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        result = emit(builder, *(_parts(context, builder, *pair) for pair in pairs))
        if not isinstance(result, list):
            return result
        return result[0] if len(result) == 1 else cgutils.pack_array(builder, result)

    return generate


def _termwise(name: str) -> Callable[..., Any]:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        pairs = list(zip([*a, _ZERO], [*b, _ZERO], strict=False))[: max(len(a), len(b))]
        return [getattr(builder, name)(x, y, flags=_FUSED) for x, y in pairs]

    return emit


def _multiply(builder: Any, a: Any, b: Any, conjugate: bool = False) -> Any:
    products = [builder.fmul(x, y, flags=_FUSED) for x in a for y in b]
    if len(products) < 4:
        return products
    first, second = (builder.fadd, builder.fsub) if conjugate else (builder.fsub, builder.fadd)
    return [
        first(products[0], products[3], flags=_FUSED),
        second(products[2], products[1], flags=_FUSED),
    ]


def _choose(builder: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), yes, no)


def _kind_of(*operands: Any) -> Any:
    if _VECTOR not in operands and _COMPLEX not in operands:
        return None
    is_complex = any(isinstance(each, _ComplexType | types.Complex) for each in operands)
    return _COMPLEX if is_complex else _VECTOR


def _define(names: str, emit: Callable[..., Any]) -> None:
    ours, scalars = (_VectorType, _ComplexType), (types.Number, types.Boolean)
    for function in (getattr(operator, name) for name in names.split()):
        type_callable(function)(lambda _: lambda a, b: _kind_of(a, b))
        for left in ours + scalars:
            for right in ours if left in scalars else ours + scalars:
                lower_builtin(function, left, right)(_on_parts(emit))


_define("add iadd", _termwise("fadd"))
_define("sub isub", _termwise("fsub"))
_define("mul imul", _multiply)
_define("truediv itruediv", lambda builder, a, b: [builder.fdiv(x, *b) for x in a])
_define("lt", lambda builder, a, b: _choose(builder, a[0], b[0], _ONE, _ZERO))
_define("gt", lambda builder, a, b: _choose(builder, b[0], a[0], _ONE, _ZERO))


def _function(returns: Any, count: int, emit: Callable[..., Any]) -> Any:
    typers = {
        1: lambda _, a: (returns(a), _on_parts(emit)),
        2: lambda _, a, b: (returns(a, b), _on_parts(emit)),
    }
    return intrinsic(typers[count])


def _of_llvm(name: str, count: int) -> Any:
    def emit(builder: Any, *operands: Any) -> Any:
        return _call(builder, f"llvm.{name}.v16f32", _FLOATS, *(parts[0] for parts in operands))

    return _function(_VECTOR, count, emit)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return _choose(builder, b, a, a, b)


def _reduction(combine: Callable[..., Any]) -> Any:
    def emit(builder: Any, parts: Any) -> Any:
        (vector,) = parts
        for width in (8, 4, 2, 1):
            halves = [_shuffle(builder, vector, vector, range(k, k + width)) for k in (0, width)]
            vector = combine(builder, *halves)
        return builder.extract_element(vector, _INT(0))

    return _function(types.float32, 1, emit)


def _split_exponent(builder: Any, parts: Any) -> Any:
    bits = builder.bitcast(parts[0], _INTEGERS)
    exponent = builder.sub(builder.lshr(bits, _INTEGERS([23] * LANES)), _INTEGERS([127] * LANES))
    mantissa = builder.sub(bits, builder.shl(exponent, _INTEGERS([23] * LANES)))
    return [builder.bitcast(mantissa, _FLOATS), builder.sitofp(exponent, _FLOATS)]


def _pair_sums(builder: Any, a: Any, b: Any) -> Any:
    return builder.fadd(*(_shuffle(builder, a[0], b[0], range(k, 2 * LANES, 2)) for k in (0, 1)))


@intrinsic
def _choose_between(_: Any, condition: Any, yes: Any, no: Any) -> Any:
    def emit(builder: Any, flags: Any, a: Any, b: Any) -> Any:
        return [_choose(builder, _ZERO, flags[0], x, y) for x, y in zip(a, b, strict=True)]

    return _kind_of(condition, yes)(condition, yes, no), _on_parts(emit)


@intrinsic
def _lane(_: Any, vector: Any, index: Any) -> Any:
    return types.float32(vector, index), lambda _, builder, __, values: builder.extract_element(
        *values
    )


# Memory.


def _pointers(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """To the element that the second argument names, in each row of the first."""
    # Loops over vectors are short. Unrolled, they take longer to start and to compile.
    builder.function.attributes.add("optsize")
    array = context.make_array(signature.args[0])(context, builder, values[0])
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    first = builder.gep(array.data, [index])
    if signature.args[0].ndim == 1:
        return [first]
    return [first, builder.gep(first, [builder.extract_value(array.shape, 1)])]


def _read(builder: Any, pointer: Any, kind: Any = _FLOATS) -> Any:
    return builder.load(builder.bitcast(pointer, kind.as_pointer()), align=1)


def _write(builder: Any, pointer: Any, vector: Any) -> None:
    builder.store(vector, builder.bitcast(pointer, _FLOATS.as_pointer()), align=1)


def _is_rows(array: Any) -> bool:
    return bool(array.dtype == types.float32 and array.layout == "C")


@intrinsic
def _load(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [_read(builder, each) for each in _pointers(context, builder, signature, values)]
        return parts[0] if array.ndim == 1 else cgutils.pack_array(builder, parts)

    kind = _VECTOR if array.ndim == 1 else _COMPLEX
    return (kind(array, index), generate) if _is_rows(array) else None


@intrinsic
def _store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        parts = [*_parts(context, builder, values[2], vector), _ZERO]
        for pointer, part in zip(_pointers(context, builder, signature, values), parts):  # noqa: B905
            _write(builder, pointer, part)

    return (types.void(array, index, vector), generate) if _is_rows(array) else None


@intrinsic
def _load_samples(_: Any, row: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (pointer,) = _pointers(context, builder, signature, values)
        stored = _read(builder, pointer, ir.VectorType(context.get_value_type(row.dtype), LANES))
        return builder.sitofp(stored, _FLOATS) if row.dtype == types.int16 else stored

    return _VECTOR(row, index), generate


@intrinsic
def _load_pairs(_: Any, row: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (pointer,) = _pointers(context, builder, signature, values)
        if row.dtype == types.int16:
            both, half = _read(builder, pointer, _INTEGERS), _INTEGERS([16] * LANES)
            words = builder.shl(both, half), both
            parts = [builder.sitofp(builder.ashr(word, half), _FLOATS) for word in words]
        else:
            both = _read(builder, pointer, ir.VectorType(ir.FloatType(), 2 * LANES))
            parts = [_shuffle(builder, both, both, range(k, 2 * LANES, 2)) for k in (0, 1)]
        return cgutils.pack_array(builder, parts)

    return _COMPLEX(row, index), generate


def _exchange(builder: Any, a: Any, b: Any, level: int) -> tuple[Any, Any]:
    """One of the four levels of a transposition, each a single instruction on common CPUs."""
    if level < 2:  # Within each run of four lanes, interleave single lanes or pairs.
        picks = ((0, 16, 1, 17), (2, 18, 3, 19)) if level == 0 else ((0, 1, 16, 17), (2, 3, 18, 19))
        orders = [[run + lane for run in range(0, LANES, 4) for lane in pick] for pick in picks]
    else:  # The even runs of four of both vectors, and the odd ones.
        orders = [[lane for lane in range(2 * LANES) if lane & 4 == odd] for odd in (0, 4)]
    return _shuffle(builder, a, b, orders[0]), _shuffle(builder, a, b, orders[1])


def _rows(builder: Any, pointer: Any, stride: Any) -> list[Any]:
    return [builder.gep(pointer, [builder.mul(stride, stride.type(k))]) for k in range(LANES)]


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    for level in range(4):
        for k in (k for k in range(LANES) if not k >> level & 1):
            other = k + (1 << level)
            rows[k], rows[other] = _exchange(builder, rows[k], rows[other], level)
    return [rows[k & 12 | (k & 1) << 1 | (k & 2) >> 1] for k in range(LANES)]


@intrinsic
def _transpose(_: Any, source: Any, at: Any, stride: Any, target: Any, to: Any, step: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        starts = _pointers(context, builder, signature, values)
        ends = _pointers(context, builder, types.void(target, to), values[3:])
        for start, end in zip(starts, ends, strict=True):
            rows = [_read(builder, each) for each in _rows(builder, start, values[2])]
            pointers = _rows(builder, end, values[5])
            for pointer, row in zip(pointers, _transposed(builder, rows), strict=True):
                _write(builder, pointer, row)

    return types.void(source, at, types.intp, target, to, types.intp), generate


@intrinsic
def _prefetch(_: Any, row: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        (pointer,) = _pointers(context, builder, signature, values)
        address = builder.bitcast(pointer, ir.IntType(8).as_pointer())
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _INT(0), _INT(2), _INT(1))

    return types.void(row, index), generate


@intrinsic
def _totals(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (pointer,) = _pointers(context, builder, signature, values)
        rows = [_read(builder, each) for each in _rows(builder, pointer, _INT(LANES))]
        for level in range(4):
            pairs = zip(rows[::2], rows[1::2], strict=True)
            rows = [builder.fadd(*_exchange(builder, a, b, level)) for a, b in pairs]
        return rows[0]

    return _VECTOR(array, index), generate


load: Any = _load  # (Singles or Planes, index)
store: Any = _store  # (Singles or Planes, index, vector or scalar)
load_samples: Any = _load_samples  # (row of int16 or float32 without gaps, index)
load_pairs: Any = _load_pairs  # The same for interleaved I and Q.
transpose: Any = _transpose  # (source, index, stride, target, index, stride): 16 by 16 values
totals: Any = _totals  # (Singles, index): the sum of each of 16 vectors in a row
prefetch: Any = _prefetch  # (row, index): start to bring it into the cache
lane: Any = _lane  # (vector, index)
choose: Any = _choose_between  # (condition, where it is positive, elsewhere)
lane_index: Any = intrinsic(lambda _: (_VECTOR(), lambda *_: _FLOATS([*map(float, range(LANES))])))
splat = _function(_VECTOR, 1, lambda _, a: a)
absolute, root, with_sign = _of_llvm("fabs", 1), _of_llvm("sqrt", 1), _of_llvm("copysign", 2)
larger = _function(_VECTOR, 2, lambda builder, a, b: _larger(builder, *a, *b))
smaller = _function(_VECTOR, 2, lambda builder, a, b: _choose(builder, *a, *b, *a, *b))
total, highest = _reduction(lambda builder, a, b: builder.fadd(a, b)), _reduction(_larger)
pair_sums = _function(_VECTOR, 2, _pair_sums)  # Of neighbouring lanes, in two vectors in a row.
split_exponent = _function(types.UniTuple(_VECTOR, 2), 1, _split_exponent)  # 1 to 2; a power of 2
complex_of = _function(_COMPLEX, 2, lambda _, a, b: a + b)
real, imag = _function(_VECTOR, 1, lambda _, z: z[0]), _function(_VECTOR, 1, lambda _, z: z[1])
conjugate = _function(_COMPLEX, 1, lambda builder, z: [z[0], builder.fneg(z[1])])
times_i = _function(_COMPLEX, 1, lambda builder, z: [builder.fneg(z[1]), z[0]])
times_conjugate = _function(_COMPLEX, 2, lambda builder, a, b: _multiply(builder, a, b, True))
dot = _function(_VECTOR, 2, lambda builder, a, b: _multiply(builder, a, b, True)[0])  # Re(a b*)
power = _function(_VECTOR, 1, lambda builder, z: _multiply(builder, z, z, True)[0])
