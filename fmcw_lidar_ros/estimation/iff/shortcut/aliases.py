"""Doubt an echo's alias: only the turns speak for it, and a trigger that is off spoils them."""

import math

from fmcw_lidar_ros.compiled.jit import inline
from fmcw_lidar_ros.compiled.simd import LANES, lane_index, load, splat, total
from fmcw_lidar_ros.estimation.iff.shortcut.geometry import Geometry
from fmcw_lidar_ros.estimation.iff.shortcut.plan import Plan
from fmcw_lidar_ros.estimation.iff.shortcut.workspace import Workspace

# A block's amplitude may lack this share for clipping or imbalance, so many deviations of noise,
# and so many times the mean loss to phase noise. Under 1% of flawless beams lack more.
_BLOCK_LOSS, _BLOCK_DEVIATIONS, _WORST_PHASE_NOISE = 0.05, 3.5, 8.0
_SPLIT = 2  # The samples in which two aliases differ may fall in so many blocks.


@inline
def may_be_alias(plan: Plan, work: Workspace, delay: float, snr: float) -> bool:
    """Whether a block contradicts an echo, or noise would hide that it is a near one's alias."""
    geometry, length = plan.geometry, plan.geometry.block
    step = 0.5 / geometry.rate
    # Aliases that lie further apart leave too many blocks faint. A gate with one alias has chosen.
    if step / length > plan.faint_blocks or (delay < step and geometry.far < delay + step):
        return False
    noise = _BLOCK_DEVIATIONS / math.sqrt(2 * length * snr)
    phase_noise = (2 * math.pi) ** 2 * geometry.diffusion * length / 6
    loss = _BLOCK_LOSS + noise + _WORST_PHASE_NOISE * phase_noise
    if is_next_alias(geometry, delay) and step / length / _SPLIT < loss:
        return True
    return _leaves_signal(plan, work, length**2 * snr / (1 + snr) * max(1 - loss, 0.0) ** 2)


@inline
def is_next_alias(geometry: Geometry, delay: float) -> bool:
    """Whether a delay lies one alias past an FFT's reach, or one before it."""
    return 0.5 <= delay * geometry.rate < 1 or (geometry.period - delay) * geometry.rate < 0.5


@inline
def _leaves_signal(plan: Plan, work: Workspace, least: float) -> bool:
    """Whether a block's sum has less than this energy, although its samples hold the signal."""
    length = plan.geometry.block
    blocks, faint = plan.geometry.samples // length, splat(0.0)
    for at in range(0, blocks, LANES):
        x, y = load(work.sum_real, at), load(work.sum_imag, at)
        faint += (x * x + y * y < least) * (lane_index() + at < blocks - 0.5)
    # Speckle and blanking make a block faint too, but then its samples are.
    for block in range(blocks if total(faint) else 0):
        energy, power, used = work.sum_real[block] ** 2 + work.sum_imag[block] ** 2, 0.0, 0.0
        for at in range(block * length, (block + 1) * length if energy < least else 0):
            power += work.real[at] ** 2 + work.imag[at] ** 2
            used += plan.kept.weights[at]
        if energy * length**2 < least * power * used:
            return True
    return False
