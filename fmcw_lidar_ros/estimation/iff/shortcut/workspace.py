"""One thread's scratch memory, so that no beam allocates."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.simd import LANES, Singles, aligned, padded

# Zeros before the block sums, for sums that reach back from the first.
MARGIN = 4 * LANES


class Workspace(NamedTuple):
    real: Singles
    imag: Singles
    """The beam, centred and scaled, then zeros."""
    keep: Singles
    """1 for each sample in use."""
    sum_real: Singles
    sum_imag: Singles
    """Products of samples, then their block sums."""
    slope: Singles
    """The derivative of each block's phase by the delay."""
    steps: Singles
    spare: Singles
    other: Singles
    scores: Singles
    """Per delay of a search grid, as are the next two."""
    peaks: Singles
    turns: Singles
    spectra: NDArray[np.uint16]


def make_workspace(samples: int, delays: int, spectra: int) -> Workspace:
    per_sample = [aligned(padded(samples) + 4 * MARGIN) for _ in range(9)]
    per_delay = [aligned(2 * padded(delays) + 2 * LANES) for _ in range(3)]
    return Workspace._make([*per_sample, *per_delay, aligned(spectra // 2).view(np.uint16)])
