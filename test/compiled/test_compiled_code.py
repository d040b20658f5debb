"""Vector operations against NumPy."""

from operator import iadd, imul, isub, itruediv

import llvmlite.binding
import numba
import numpy as np
import pytest
from numba import literal_unroll

from fmcw_lidar_ros.compiled import simd
from fmcw_lidar_ros.compiled.simd import LANES, aligned, load, padded, planes, store
from fmcw_lidar_ros.compiled.vector_math import (
    angle,
    cos_sin,
    find_highest,
    logarithm,
    phasor,
    sum_blocks,
    vertex,
    wrap,
)

# Each is a function of the real vectors a and b and the complex vectors y and z. Where there is no
# second function, the first is also NumPy's.
OPERATIONS = {
    "add": [lambda a, b, y, z: (a + b, a + z, y + b, y + z, a + 2, 0.5 + z, a + 2j)],
    "subtract": [lambda a, b, y, z: (a - b, a - z, y - b, y - z, 2 - a, z - 0.5, 2j - z)],
    "multiply": [lambda a, b, y, z: (a * b, a * z, y * b, y * z, 2 * a, z * (1 - 2j), a * True)],
    "divide": [lambda a, b, y, z: (a / b, y / b, 2 / a, z / 0.3)],
    "compare": [lambda a, b, y, z: (a < b, a > b, a < a, a > a, a < 0, a > 0.5)],
    "in place": [
        lambda a, b, y, z: (iadd(a, b), isub(y, a), imul(z, y), itruediv(z, b)),
        lambda a, b, y, z: (a + b, y - a, z * y, z / b),
    ],
    "size and sign": [
        lambda a, b, y, z: (simd.absolute(a), simd.root(a * a + 1), simd.with_sign(a, b)),
        lambda a, b, y, z: (abs(a), np.hypot(a, 1), np.copysign(a, b)),
    ],
    "larger and smaller": [
        lambda a, b, y, z: (simd.larger(a, b), simd.smaller(a, b), simd.larger(0.0, a)),
        lambda a, b, y, z: (np.maximum(a, b), np.minimum(a, b), np.maximum(0, a)),
    ],
    "choose": [
        lambda a, b, y, z: (simd.choose(a, b, 2), simd.choose(a, y, z), simd.choose(a < a, a, b)),
        lambda a, b, y, z: (np.where(a > 0, b, 2), np.where(a > 0, y, z), b),
    ],
    "parts": [
        lambda a, b, y, z: (simd.complex_of(a, b), simd.real(z), simd.imag(z), simd.times_i(z)),
        lambda a, b, y, z: (a + 1j * b, z.real, z.imag, 1j * z),
    ],
    "conjugates": [
        lambda a, b, y, z: (simd.conjugate(z), simd.times_conjugate(y, z)),
        lambda a, b, y, z: (z.conj(), y * z.conj()),
    ],
    "inner products": [
        lambda a, b, y, z: (simd.dot(y, z), simd.power(z)),
        lambda a, b, y, z: ((y * z.conj()).real, abs(z) ** 2),
    ],
    "lanes": [
        lambda a, b, y, z: (simd.lane(a, 11), simd.lane_index(), simd.splat(0.3)),
        lambda a, b, y, z: (a[11], np.arange(LANES), 0.3),
    ],
    "across lanes": [
        lambda a, b, y, z: (simd.total(a), simd.highest(a), simd.pair_sums(a, b)),
        lambda a, b, y, z: (a.sum(), a.max(), np.r_[a, b].reshape(-1, 2).sum(axis=1)),
    ],
    "exponents": [
        lambda a, b, y, z: simd.split_exponent(simd.absolute(a)),
        lambda a, b, y, z: (2 * np.frexp(abs(a))[0], np.frexp(a)[1] - 1),
    ],
    "cycles": [
        lambda a, b, y, z: (wrap(a), phasor(a)),
        lambda a, b, y, z: (a - np.rint(a), np.exp(2j * np.pi * a)),
    ],
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_an_operation_agrees_with_numpy(name, rng):
    operation, in_numpy = numba.njit(OPERATIONS[name][0]), OPERATIONS[name][-1]

    @numba.njit
    def run(reals, pairs, results):
        at, values = (
            0,
            operation(load(reals, 0), load(reals, LANES), load(pairs, 0), load(pairs, LANES)),
        )
        for value in literal_unroll(values):
            store(results, at, value)
            at += LANES

    for _ in range(50):
        a, b, *parts = rng.standard_normal((6, LANES), "f4").astype(float)
        y, z = np.add(parts[:2], 1j * np.array(parts[2:]))
        expected = np.ravel([np.broadcast_to(each, LANES) for each in in_numpy(a, b, y, z)])
        results = planes(len(expected))
        run(aligned(2 * LANES, [a, b]), planes(2 * LANES, [y, z]), results)
        found = [1, 1j] @ results[:, : len(expected)]
        np.testing.assert_allclose(found, expected.astype(complex), rtol=1e-6, atol=3e-6)


@pytest.mark.parametrize("size", [1, 16, 813, 5000])
def test_arrays_start_on_a_cache_line_and_end_in_zeros(size):
    assert padded(size) == LANES * np.ceil(size / LANES)
    for row, first in zip([aligned(size, [3]), *planes(size, [1 + 2j])], [3, 1, 2], strict=True):
        assert row.ctypes.data % 64 == 0
        assert len(row) >= size
        assert row.tolist() == [first] + [0] * (len(row) - 1)


@pytest.mark.parametrize("kind", ["i2", "f4"])
def test_samples_are_loaded_from_any_place(kind, rng):
    @numba.njit
    def run(row, singles, pairs):
        store(singles, 1, simd.load_samples(row, 3))
        store(pairs, 1, simd.load_pairs(row, 6))

    row, singles, pairs = rng.integers(-(2**15), 2**15, 40).astype(kind), aligned(18), planes(18)
    row[6:8] = -(2**15), 2**15 - 1
    run(row, singles, pairs)
    np.testing.assert_array_equal(singles, np.pad(row[3:19], 1))
    np.testing.assert_array_equal(pairs[:, :18], np.pad(row[6:38].reshape(-1, 2).T, [(0,), (1,)]))


@pytest.mark.parametrize("parts", [(), (2,)], ids=["real", "complex"])
def test_transpose(parts, rng):
    source = rng.standard_normal((*parts, LANES, 20), "f4")
    target, expected = np.zeros((2, *parts, LANES, 24), "f4")
    run = numba.njit(lambda source, target: simd.transpose(source, 3, 20, target, 5, 24))
    run(source.reshape(*parts, -1), target.reshape(*parts, -1))
    expected[..., 5:21] = source[..., 3:19].swapaxes(-1, -2)
    np.testing.assert_array_equal(target, expected)


def test_totals(rng):
    values, sums = rng.standard_normal(LANES**2 + 3, "f4"), aligned(LANES)
    numba.njit(lambda values, sums: store(sums, 0, simd.totals(values, 3)))(values, sums)
    np.testing.assert_allclose(sums, values[3:].reshape(LANES, -1).sum(axis=1), atol=1e-5)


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
        lambda values, blocks, size, sums: sum_blocks(values, blocks, size, sums, 3)
    )
    for blocks, length in [(17, 2), (1, 4), (100, 8), (51, 16), (32, 32), (40, 128)]:
        values, sums = rng.standard_normal((blocks, length)), aligned(padded(blocks) + 4) + 7
        compiled(aligned(padded(blocks) * length, values), blocks, length, sums)
        np.testing.assert_allclose(sums[3 : 3 + blocks], values.sum(axis=1), atol=1e-4)
        assert sums[2] == sums[-1] == 7


def test_the_highest_value_is_found_in_any_place(rng):
    compiled = numba.njit(lambda values, start, count: find_highest(values, start, count))
    start, count = 5, 160
    for place in range(count):
        values = np.pad(rng.random(count, "f4"), start, constant_values=3)
        values[start + place] = 2
        assert compiled(values, start, count) == (2, place)


def test_the_vertex_of_a_parabola():
    compiled = numba.njit(lambda before, peak, after: vertex(before, peak, after))
    for place in (-2.0, -0.4, 0.0, 0.1, 0.7):
        heights = 9 - (np.arange(-1, 2) - place) ** 2
        assert compiled(*heights) == pytest.approx(np.clip(place, -0.5, 0.5))
    assert compiled(1.0, 1.0, 1.0) == 0
