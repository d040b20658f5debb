"""Measure the phase steps between the blocks of a dechirped beam."""

import numpy as np

from fmcw_lidar_ros.compiled.jit import inline
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Singles,
    highest,
    lane_index,
    larger,
    load,
    root,
    smaller,
    splat,
    store,
    total,
)
from fmcw_lidar_ros.compiled.vector_math import angle, clear_after
from fmcw_lidar_ros.estimation.iff.shortcut.dechirp import block_count
from fmcw_lidar_ros.estimation.iff.shortcut.geometry import Geometry
from fmcw_lidar_ros.estimation.iff.shortcut.workspace import MARGIN, Workspace


@inline
def measure_steps(geometry: Geometry, work: Workspace) -> None:
    """Fill `work.steps` with the phase steps between blocks."""
    _angles_between(work.sum_real, work.sum_imag, block_count(geometry), work.steps)


@inline
def measure_weak_steps(
    geometry: Geometry, work: Workspace, length: int, amplitude: float, faint: bool
) -> float:
    """Like `measure_steps`, where single blocks are too noisy to unwrap. Return the deepest fade.

    The phase of a moving sum is unwrapped, and each block's part across it is added back.
    """
    blocks, half = block_count(geometry), max(1, length // geometry.block // 2 - 1)
    lowest, mean = splat(1e30), splat(0.0)
    for source, smooth in ((work.sum_real, work.spare), (work.sum_imag, work.other)):
        clear_after(work.steps, 0)
        for at in range(0, blocks + MARGIN, LANES):
            store(work.steps, MARGIN + at, load(source, at))
        for at in range(0, blocks + LANES, LANES):
            moving = splat(0.0)
            for shift in range(-half, half + 1):
                moving += load(work.steps, MARGIN + at + shift)
            store(smooth, at, moving)
    _angles_between(work.spare, work.other, blocks, work.steps)
    to_cycles = 1 / (2 * np.pi * amplitude * geometry.block)
    for at in range(0, blocks + LANES, LANES):
        x, y, index = load(work.spare, at), load(work.other, at), lane_index() + at
        power, inside = x * x + y * y, index < blocks - 0.5
        across = load(work.sum_imag, at) * x - load(work.sum_real, at) * y
        store(work.spare, at, across * to_cycles / root(power + 1e-20))
        whole = (index > half - 0.5) * (index < blocks - half - 0.5)
        lowest, mean = smaller(lowest, power + 1e30 * (1 - whole)), mean + power * inside
    # Where noise cancels a faint sum, its phase spins; an echo's does not turn that fast.
    limit = 0.25 / half if faint else 1.0
    for at in range(0, blocks, LANES):
        turn = smaller(larger(load(work.steps, at), -limit), limit)
        store(work.steps, at, turn + load(work.spare, at + 1) - load(work.spare, at))
    return -highest(0 - lowest) * blocks / total(mean)


@inline
def _angles_between(real: Singles, imag: Singles, count: int, angles: Singles) -> None:
    for at in range(0, count, LANES):
        x, y, next_x, next_y = (
            load(real, at),
            load(imag, at),
            load(real, at + 1),
            load(imag, at + 1),
        )
        store(angles, at, angle(next_x * x + next_y * y, next_y * x - next_x * y))
