"""Vector operations against NumPy."""

import llvmlite.binding
import numba
import numpy as np
import pytest

from fmcw_lidar_ros.compiled.simd import address, aligned, load, store
from fmcw_lidar_ros.compiled.vector_math import angle, cos_sin, find_highest, logarithm, sum_blocks


@numba.njit
def there_and_back(cycles, results):
    for at in range(0, len(cycles), 16):
        cos, sin = cos_sin(load(cycles, at))
        store(results[0], at, cos)
        store(results[1], at, sin)
        store(results[2], at, angle(3 * cos, 3 * sin))


def test_trigonometry(rng):
    cycles, results = rng.uniform(-9, 9, 4096).astype("f4"), np.empty((3, 4096), "f4")
    there_and_back(cycles, results)
    phasors = np.exp(2j * np.pi * cycles.astype(float))
    np.testing.assert_allclose(results[0] + 1j * results[1], phasors, atol=3e-6)
    np.testing.assert_allclose(np.exp(2j * np.pi * results[2]), phasors, atol=3e-5)
    assert np.abs(results[2]).max() <= 0.5


@numba.njit
def logarithms(values, results):
    for at in range(0, len(values), 16):
        store(results, at, logarithm(load(values, at)))


def test_logarithm(rng):
    values = (10 ** np.r_[rng.uniform(-30, 30, 2048), rng.uniform(-1, 1, 2048)]).astype("f4")
    results = np.empty_like(values)
    logarithms(values, results)
    np.testing.assert_allclose(results, np.log(values.astype(float)), rtol=3e-7, atol=1e-6)


def test_vectors_are_as_wide_as_the_cpu_allows():
    features = llvmlite.binding.get_host_cpu_features()
    if numba.config.CPU_NAME or not features.get("avx2"):
        pytest.skip("needs code for an x86 host with AVX2")
    there_and_back(np.zeros(16, "f4"), np.empty((3, 16), "f4"))
    code = there_and_back.inspect_asm(there_and_back.signatures[0])
    fused = [line for line in code.splitlines() if "vfmadd" in line]
    assert fused
    assert all(("zmm" if features.get("avx512f") else "ymm") in line for line in fused)


def test_block_sums(rng):
    compiled = numba.njit(
        lambda values, sums, *sizes: sum_blocks(address(values), address(sums), *sizes)
    )
    for count, block in [(33, 1), (33, 2), (800, 8), (813, 16), (5000, 128)]:
        values = rng.standard_normal(count)
        sums, buffer = np.add.reduceat(values, np.arange(0, count, block)), aligned(5200) + 7
        compiled(aligned(5200, values), buffer, count, block)
        np.testing.assert_allclose(buffer[: len(sums) + 64], np.pad(sums, (0, 64)), atol=1e-4)


def test_the_highest_value_is_found_in_any_place(rng):
    compiled = numba.njit(lambda values, count: find_highest(address(values), count))
    count = 150
    for place in range(count):
        values = aligned(count + 64, rng.random(count))
        values[place] = 2
        assert compiled(values, count) == (2, place)
