"""What Numba's kernels cannot say in Python: a hint to the vectorizer."""

from typing import Any

from numba import types
from numba.extending import intrinsic


@intrinsic
def _widen_loops(_: Any) -> Any:
    def generate(context: Any, builder: Any, *_: Any) -> None:
        # llvmlite's own `add` takes only attributes without a value.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')

    return types.void(), generate


widen_loops: Any = _widen_loops  # (): lets LLVM use whole registers for the caller's plain loops
