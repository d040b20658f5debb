"""One thread's scratch memory, so that no beam allocates."""

from typing import NamedTuple

from fmcw_lidar_ros.compiled.jit import inline
from fmcw_lidar_ros.compiled.simd import LANES, Singles, address, aligned, padded, store
from fmcw_lidar_ros.compiled.vector_math import TILE, sum_blocks

# Samples whose products are formed and summed at once, so that they stay in the cache.
PIECE = 2048


class Workspace(NamedTuple):
    real: Singles
    imag: Singles
    """The beam, centred and scaled, then zeros."""
    keep: Singles
    """1 for each sample in use."""
    product_real: Singles
    product_imag: Singles
    """Of neighbouring samples, or of the beam and the opposite of an echo's phase, in one piece."""
    sum_real: Singles
    sum_imag: Singles
    """Their block sums."""
    slope: Singles
    """The derivative of each block's phase by the delay."""
    steps: Singles
    residuals: Singles
    """What the fit leaves of those, after a vector of zeros."""
    jumps: Singles
    drift_sums: Singles
    powers: Singles
    factors: Singles
    """Of a background's waveforms."""
    scores: Singles
    """Per delay of a search grid, as are the next two."""
    peaks: Singles
    dopplers: Singles


def make_workspace(samples: int, delays: int) -> Workspace:
    per_sample = [aligned(padded(samples) + 2 * TILE) for _ in range(14)]
    per_delay = [aligned(padded(delays) + 5 * LANES) for _ in range(3)]
    return Workspace._make([*per_sample, *per_delay])


@inline
def sum_products(work: Workspace, start: int, count: int, block: int) -> None:
    """Sum so many products into the blocks from sample `start` on."""
    for at in range((count + LANES - 1) & -LANES, (count + TILE - 1) & -TILE, LANES):
        store(work.product_real, at, 0.0)
        store(work.product_imag, at, 0.0)
    first = 4 * (start // block)
    sum_blocks(address(work.product_real), address(work.sum_real) + first, count, block)
    sum_blocks(address(work.product_imag), address(work.sum_imag) + first, count, block)
