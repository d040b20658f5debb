"""The laser's phase, from the frequency that its reference shows."""

import math

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.jit import lean_kernel
from fmcw_lidar_ros.sensor.sweeps import Floats


def integrate_sweep(
    measured: Floats, stretch: NDArray[np.int16], delay: float, origin: int, size: int
) -> tuple[Floats, Floats]:
    """The phase and the frequency at `size` samples, with one beam's first sample at `origin`.

    `delay` is the interferometer's, in samples. Outside the beam the frequency is held.
    """
    phase, frequency = np.empty(size), np.empty(size)
    stop = origin + len(measured)
    frequency[origin:stop] = measured
    _restore_curvature(measured, stretch, float(delay), frequency[origin:stop])
    frequency[:origin], frequency[stop:] = measured[0], measured[-1]
    _integrate(frequency, phase)
    return phase, frequency


@lean_kernel
def _restore_curvature(
    measured: Floats, stretch: NDArray[np.int16], delay: float, frequency: Floats
) -> None:
    """The interferometer averages over its delay, which flattens a curved sweep by parts in 1e5."""
    step = math.ceil(delay)
    middle, after, later, out = (
        measured[step:],
        measured[2 * step :],
        stretch[2 * step :],
        frequency[step:],
    )
    weight = delay * delay / (24 * step * step)
    for at in range(len(after)):
        unbroken = (stretch[at] == later[at]) & (stretch[at] > 0)
        out[at] -= weight * unbroken * (measured[at] - 2 * middle[at] + after[at])


@lean_kernel
def _integrate(frequency: Floats, phase: Floats) -> None:
    so_far = 0.0
    for at in range(len(frequency)):
        so_far += frequency[at]
        phase[at] = so_far - frequency[at] / 2
