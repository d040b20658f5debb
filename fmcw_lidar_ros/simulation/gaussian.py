"""Gaussian noise, 16 at a time.

NumPy's generator alone would take several times the simulator's whole budget for a beam.
"""

import numpy as np

from fmcw_lidar_ros.compiled.intrinsics import widen_loops
from fmcw_lidar_ros.compiled.jit import routine
from fmcw_lidar_ros.compiled.simd import LANES, Singles, absolute, load, root, store
from fmcw_lidar_ros.compiled.vector_math import logarithm, wrapped_cos_sin

SPARE = 2 * LANES
"""`fill_gaussian` may write this far past its count."""

_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)  # SplitMix64's increment.


@routine
def fill_gaussian(key: np.uint64, values: Singles, count: int) -> np.uint64:
    """Draw standard normal numbers, and return the key that continues the stream.

    SplitMix64 feeds the Box-Muller transform, whose tails are then right out to 6.6 deviations.
    """
    widen_loops()
    half = (count + SPARE - 1) // SPARE * LANES
    radii, angles = values[:half], values[half : 2 * half]
    for n in range(half):
        key += _GOLDEN_GAMMA
        bits = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        bits ^= bits >> np.uint64(31)
        radii[n] = np.float32(np.int32(bits >> np.uint64(33))) + np.float32(0.5)
        angles[n] = np.float32(np.int32(bits)) * np.float32(2.0**-32)
    for n in range(0, half, LANES):
        radius = root(absolute(logarithm(load(radii, n) * 2.0**-31) * 2.0))
        cosine, sine = wrapped_cos_sin(load(angles, n))
        store(radii, n, radius * cosine)
        store(angles, n, radius * sine)
    return key
