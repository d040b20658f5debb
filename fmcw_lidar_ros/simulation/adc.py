"""A 16-bit converter with automatic gain."""

import math

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.intrinsics import widen_loops
from fmcw_lidar_ros.compiled.jit import lean_kernel

FULL_SCALE = 32767
GAIN = 16.0  # Counts for an amplitude equal to the noise's, so that rounding adds 0.003 dB.
_HEADROOM = 1.5  # On a beam's RMS amplitude: two equal echoes peak at 1.41 times that.


@lean_kernel
def quantize(values: NDArray[np.float32], offset: float, counts: NDArray[np.int16]) -> None:
    """Fill `counts` from `values`, both (beams, 2 x samples), and add `offset` counts.

    The gain backs off for a beam that would overdrive the ADC.
    """
    widen_loops()
    limit, shift = np.float32(FULL_SCALE), np.float32(offset)
    for beam in range(len(values)):
        row, out, energy = values[beam], counts[beam], np.float32(0)
        for n in range(len(row)):
            energy += row[n] * row[n]
        peak = _HEADROOM * math.sqrt(2 * energy / len(row)) + 1
        gain = np.float32(min(GAIN, (FULL_SCALE - abs(offset)) / peak))
        for n in range(len(row)):
            out[n] = np.int32(np.rint(min(max(row[n] * gain + shift, -limit), limit)))
