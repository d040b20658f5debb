"""Gaussian noise and unit phasors, in loops that vectorize.

NumPy's generator alone would take several times the simulator's whole budget for a beam.
"""

import math

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.model._jit import inline, routine

TURN = 2.0**32
"""Phases are 32-bit integers in these units, so that they wrap by themselves."""

_f = np.float32
_STRIDE = np.uint64(0x9E3779B97F4A7C15)


@routine
def fill_gaussian(
    key: np.uint64, first: NDArray[np.float32], second: NDArray[np.float32]
) -> np.uint64:
    """Fill both arrays with standard normal numbers, and return the key that continues the stream.

    SplitMix64 feeds the Box-Muller transform. The tails are right out to 6.6 deviations.
    """
    for n in range(len(first)):
        key += _STRIDE
        bits = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        bits ^= bits >> np.uint64(31)
        uniform = (_f(np.int32(bits >> np.uint64(33))) + _f(0.5)) * _f(2.0**-31)
        radius = np.sqrt(abs(_f(2) * _log(uniform)))
        cosine, sine = phasor(np.int32(bits))
        first[n], second[n] = radius * cosine, radius * sine
    return key


@inline
def phasor(phase: np.int32) -> tuple[np.float32, np.float32]:
    """Cosine and sine, within 1e-6: Taylor series for half the angle, then doubled."""
    x = _f(phase) * _f(math.pi / TURN)
    y = x * x
    sine = _f(1 / 362880) - y * _f(1 / 39916800)
    sine = x + x * y * (_f(-1 / 6) + y * (_f(1 / 120) + y * (_f(-1 / 5040) + y * sine)))
    cosine = _f(-1 / 720) + y * (_f(1 / 40320) - y * _f(1 / 3700000))
    cosine = _f(1) + y * (_f(-1 / 2) + y * (_f(1 / 24) + y * cosine))
    return _f(1) - _f(2) * sine * sine, _f(2) * sine * cosine


@inline
def _log(x: np.float32) -> np.float32:
    """The exponent comes from the bits, and the rest from the series of artanh."""
    bits = _f(x).view(np.int32)
    exponent = np.int32(np.int32(bits - 0x3F3504F3) >> 23)  # Leaves a mantissa of 0.71 to 1.41.
    mantissa = np.int32(bits - (exponent << 23)).view(np.float32)
    s = (mantissa - _f(1)) / (mantissa + _f(1))
    y = s * s
    series = s * (_f(2) + y * (_f(2 / 3) + y * (_f(2 / 5) + y * _f(2 / 7))))
    return _f(exponent) * _f(math.log(2)) + series
