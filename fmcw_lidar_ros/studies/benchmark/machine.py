"""The machine that the benchmark runs on."""

import os
import re

import llvmlite.binding
import numba

from fmcw_lidar_ros.compiled.intrinsics import widen_loops
from fmcw_lidar_ros.compiled.simd import Singles, load, store

# What each set of vector instructions looks like in assembly, the widest first.
_MARKS = {
    "AVX-512": "%zmm",
    "AVX2": r"vfmadd\w+.*%ymm",
    "AVX": "%ymm",
    "SSE": "%xmm",
    "NEON": r"\.4s\b",
}


def describe() -> str:
    """Its cores, and the vector instructions that the kernels use on it."""
    cpu = llvmlite.binding.get_host_cpu_name()
    return f"{os.cpu_count()} cores, {cpu}; kernels use {_vector_instructions()}"


def _vector_instructions() -> str:
    """Read from compiled code, so that it holds whichever CPU Numba was told to compile for."""

    @numba.njit("void(float32[::1])", fastmath=True)
    def probe(values: Singles) -> None:
        widen_loops()
        vector = load(values, 0)
        store(values, 0, vector * vector + vector)

    (assembly,) = probe.inspect_asm().values()
    found = (name for name, mark in _MARKS.items() if re.search(mark, assembly))
    return next(found, "no known vector instructions")
