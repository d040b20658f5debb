"""Compile functions with Numba: kernels, which Python calls, and their parts."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from fmcw_lidar_ros.compiled.cache import keep_on_disk

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    # All of fast-math but the promise that there is no NaN or infinity.
    "fastmath": {"nsz", "arcp", "contract", "afn", "reassoc"},
}


def kernel(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    return _cached(function)


def lean_kernel(function: F) -> F:
    """Like `kernel`, but without reference counts, so it can neither make nor return arrays."""
    return _cached(function, _nrt=False)


def inline(function: F) -> F:
    """Compile a small part of a kernel, to be inlined. It can neither make nor return arrays."""
    return _internal(function, forceinline=True)


def routine(function: F) -> F:
    """Like `inline`, for a large part: it is compiled once, however many callers it has."""
    return _internal(function, forceinline=False)  # Or it would take that from its first caller.


def _internal(function: F, **options: Any) -> F:
    # Wrappers for calls from Python would double the compile time.
    options |= {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    # A part is optimised again in each caller, and must round alike in all of them.
    options |= {"fastmath": {"nsz", "contract"}}
    return cast(F, numba.njit(**_OPTIONS | options)(function))


def _cached(function: F, **options: Any) -> F:
    options |= {"no_cfunc_wrapper": True}
    dispatcher: Any = numba.njit(**_OPTIONS | options)(function)
    if dispatcher is not function:  # NUMBA_DISABLE_JIT leaves it a plain function.
        keep_on_disk(dispatcher)
    return cast(F, dispatcher)
