"""What Numba's kernels cannot say in Python: an atomic counter, and a hint to the vectorizer."""

from typing import Any

from numba import types
from numba.extending import intrinsic


@intrinsic
def _fetch_add(_: Any, counter: Any, amount: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = context.make_array(counter)(context, builder, values[0]).data
        step = context.cast(builder, values[1], amount, counter.dtype)
        return builder.atomic_rmw("add", address, step, "monotonic")

    return counter.dtype(counter, amount), generate


@intrinsic
def _widen_loops(_: Any) -> Any:
    def generate(context: Any, builder: Any, *_: Any) -> None:
        # llvmlite's own `add` takes only attributes without a value.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')

    return types.void(), generate


widen_loops: Any = _widen_loops  # (): lets LLVM use whole registers for the caller's plain loops
fetch_add: Any = _fetch_add  # (array, amount): adds to its first integer, and gives the old value
