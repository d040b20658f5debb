"""Gaussian noise and unit phasors, 16 at a time.

NumPy's generator alone would take several times the simulator's whole budget for a beam.
"""

import math

import numpy as np

from fmcw_lidar_ros.compiled.intrinsics import widen_loops
from fmcw_lidar_ros.compiled.jit import inline, routine
from fmcw_lidar_ros.compiled.simd import LANES, Singles, Vector, absolute, load, root, store

SPARE = 2 * LANES
"""`fill_gaussian` may write this far past its count."""

_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)  # SplitMix64's increment.
_ROOT_HALF = 0x3F3504F3  # The bits of sqrt(1/2) as a float32.


@routine
def fill_gaussian(key: np.uint64, values: Singles, count: int, scratch: Singles) -> np.uint64:
    """Draw standard normal numbers, and return the key that continues the stream.

    SplitMix64 feeds the Box-Muller transform, whose tails are then right out to 6.6 deviations.
    Three short loops run twice as fast as one long chain of dependent steps.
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
    for n in range(half):
        pattern = np.float32(radii[n]).view(np.int32)
        exponent = np.int32(np.int32(pattern - _ROOT_HALF) >> 23)
        radii[n] = np.int32(pattern - (exponent << 23)).view(np.float32)
        scratch[n] = np.float32(np.int32(31 - exponent))
    for n in range(0, half, LANES):
        radius = root(absolute(load(scratch, n) * math.log(4) - 2 * _log(load(radii, n))))
        cosine, sine = phasor(load(angles, n))
        store(radii, n, radius * cosine)
        store(angles, n, radius * sine)
    return key


@inline
def phasor(cycles: Vector) -> tuple[Vector, Vector]:
    """Cosine and sine for -1/2 to 1/2, within 2e-6: series for half the angle, then doubled.

    The estimator's `wrapped_cos_sin` is quicker, but has harmonics at -95 dB. Those would rise out
    of the noise beside a strong reflection, and the estimator would be tested on its own errors.
    """
    x = cycles * math.pi
    y = x * x
    sine = 1 / 120 + y * (-1 / 5040 + y * (1 / 362880 - y * (1 / 39916800)))
    sine = x + x * y * (-1 / 6 + y * sine)
    cosine = -1 / 720 + y * (1 / 40320 + y * (-1 / 3628800 + y * (1 / 479001600)))
    cosine = 1 + y * (-1 / 2 + y * (1 / 24 + y * cosine))
    return 1 - 2 * sine * sine, 2 * sine * cosine


@inline
def _log(x: Vector) -> Vector:
    """For sqrt(1/2) to sqrt(2), by the series of artanh."""
    s = (x - 1) / (x + 1)
    y = s * s
    return s * (2 + y * (2 / 3 + y * (2 / 5 + y * (2 / 7))))
