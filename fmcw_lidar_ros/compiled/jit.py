"""Compile functions with Numba: kernels, which Python calls, and their parts."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding, ir
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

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
    return _internal(function)


def stage(function: F) -> F:
    """Like `routine`, but never copied into its callers, which would treble a large compile."""
    return _internal(function, pipeline_class=_StageCompiler)


def outline(function: F) -> F:
    """For a part with one caller that mostly calls stages. It is compiled with that caller."""
    return _internal(function, inline="always")


def _internal(function: F, **options: Any) -> F:
    options.setdefault("pipeline_class", _PartCompiler)
    # Wrappers for calls from Python would double the compile time.
    options |= {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    # A part is optimised again in each caller, and must round alike in all of them.
    options |= {"fastmath": {"nsz", "contract"}}
    return cast(F, numba.njit(**_OPTIONS | options)(function))


class _PartLibrary(JITCodeLibrary):
    """Numba would optimise and translate each part, and again in each caller up to the kernel.

    Only the kernel ever runs, so a part stays as it was written until the kernel takes it in.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        # Numba stores a pointer in each function's environment, so these variables must exist.
        module = ir.Module()
        for variable in self._final_module.global_variables:
            if "NumbaEnv" in variable.name:
                stand_in = ir.GlobalVariable(module, ir.IntType(64), variable.name)
                stand_in.linkage = "common"
                stand_in.initializer = ir.IntType(64)(0)
        parsed = binding.parse_assembly(str(module))
        parsed.name, parsed.triple = self.name, self._final_module.triple
        self._codegen._add_module(parsed)
        self._codegen._engine.finalize_object()
        self._finalized = True


class _StageLibrary(_PartLibrary):
    def add_ir_module(self, ir_module: Any) -> None:
        for function in ir_module.functions:
            if function.blocks and "alwaysinline" not in function.attributes:
                function.attributes.add("noinline")
                # Its loops are short and on vectors already. Unrolling them only costs time.
                function.attributes.add("optsize")
        super().add_ir_module(ir_module)


class _PartCompiler(Compiler):
    library_type = _PartLibrary

    def compile_extra(self, func: Any) -> Any:
        self.state.library = self.library_type(self.state.targetctx.codegen(), func.__qualname__)
        return super().compile_extra(func)


class _StageCompiler(_PartCompiler):
    library_type = _StageLibrary


def _cached(function: F, **options: Any) -> F:
    options |= {"no_cfunc_wrapper": True}
    dispatcher: Any = numba.njit(**_OPTIONS | options)(function)
    if dispatcher is not function:  # NUMBA_DISABLE_JIT leaves it a plain function.
        keep_on_disk(dispatcher)
    return cast(F, dispatcher)
