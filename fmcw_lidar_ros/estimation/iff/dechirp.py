"""Take a reading's phase out of a beam, and sum what is left in blocks: equation (4)."""

import math
from typing import Any, NamedTuple

import numpy as np

from fmcw_lidar_ros.compiled.jit import inline, routine
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Planes,
    Singles,
    Vector,
    absolute,
    aligned,
    conjugate,
    lane_index,
    larger,
    load,
    padded,
    planes,
    smaller,
    store,
    times_conjugate,
)
from fmcw_lidar_ros.compiled.vector_math import phasor, sum_blocks, wrap
from fmcw_lidar_ros.estimation.iff.laser import Laser
from fmcw_lidar_ros.estimation.iff.model import Model
from fmcw_lidar_ros.estimation.iff.state import Beam, wrapped

FULL: Any = np.True_  # For a plain `True`, Numba would compile `dechirp` a second time.
_RUN = 256  # Samples over which single precision carries the Doppler phase, to 1e-6 cycles.


class Dechirped(NamedTuple):
    """One beam, sample by sample."""

    values: Planes
    carrier: Planes
    """The reading's own phasor; or for real samples, what it makes of their mirror image."""
    weights: Singles
    """1 for each sample that counts."""


def make_dechirped(model: Model, spare: int) -> Dechirped:
    """`spare` more samples may be read past the beam's blocks."""
    size = padded(model.blocks) * model.block + spare + LANES
    return Dechirped(planes(size), planes(size), aligned(size))


@routine
def dechirp(
    model: Model,
    laser: Laser,
    beam: Beam,
    samples: Planes,
    kept: Singles,
    reading: tuple[float, float, float],
    result: Dechirped,
    is_full: bool,
) -> None:
    """Multiply by exp(-2 pi i [phi(t + trigger) - phi(t + trigger - delay) + doppler t]).

    `reading` is the delay, the Doppler shift and the trigger. `carrier` and `weights` are written
    only if `is_full`, and without that every sample counts.
    """
    delay, doppler, trigger = reading[0], reading[1], reading[2] + beam.late
    values, carrier, weights = result
    phases = values[0]
    now, now_back = place_of(beam.table, trigger)
    then, then_back = place_of(beam.table, trigger - delay)
    start, table, count = beam.start, beam.table, model.blocks * model.block
    ramp, step = wrap(lane_index() * wrapped(doppler)), np.float32(wrapped(LANES * doppler))
    for first in range(0, count, _RUN):
        turn, end = ramp + wrapped(doppler * first), min(first + _RUN, count)
        for at in range(first, end, LANES):
            store(
                phases, at, load(laser.phase, now + at) - _phase(laser, then + at, then_back) + turn
            )
            turn += step
    if trigger:
        for at in range(0, count, LANES):
            later = _phase(laser, now + at, now_back) - load(laser.phase, now + at)
            store(phases, at, load(phases, at) + later)
    if not is_full:
        for at in range(0, count, LANES):
            store(values, at, times_conjugate(load(samples, start + at), phasor(load(phases, at))))
        return
    for at in range(0, count, LANES):
        apart = load(laser.counted, table + at) - load(laser.stretch, then + at)
        weight = (absolute(apart) < 0.5) * load(kept, start + at)
        own = phasor(load(phases, at)) * weight
        store(weights, at, weight)
        store(carrier, at, own)
        store(values, at, times_conjugate(load(samples, start + at), own))


@routine
def sum_into_row(
    model: Model, dechirped: Dechirped, sums: Dechirped, at: int, is_full: bool
) -> None:
    """Sum the blocks of `dechirped`, which is overwritten, into `sums` from `at` on.

    The sums of the carrier are those of its conjugate's square, which is the mirror image's part.
    """
    values, carrier, weights = dechirped
    blocks, block = model.blocks, model.block
    if model.real:
        for k in range(0, blocks * block, LANES):
            own = conjugate(load(carrier, k))
            store(carrier, k, own * own)
    for part in range(2):
        sum_blocks(values[part], blocks, block, sums.values[part], at)
        if model.real:
            sum_blocks(carrier[part], blocks, block, sums.carrier[part], at)
    if is_full:
        sum_blocks(weights, blocks, block, sums.weights, at)
    else:
        for k in range(0, blocks, LANES):
            left = model.samples - (lane_index() + k) * block
            store(sums.weights, at + k, larger(smaller(left, block), 0.0))


@inline
def frequency_at(laser: Laser, table: int, time: float) -> float:
    index, back = place_of(table, time)
    return float(frequency_before(laser, index, back))


@inline
def phase_at(laser: Laser, table: int, time: float) -> float:
    index, back = place_of(table, time)
    at = np.uintp(index)
    return float(laser.phase[at] - (laser.frequency[at] - laser.curvature[at] * back) * back)


@inline
def frequency_before(laser: Laser, index: int, back: np.float32) -> np.float32:
    at = np.uintp(index)
    return np.float32(laser.frequency[at] - (back + back) * laser.curvature[at])


@inline
def frequencies(
    model: Model, laser: Laser, table: int, shift: float, row: Singles, at: int
) -> None:
    """The laser's frequency `shift` after the middle of each block, into every 16th of `row`."""
    index, back = place_of(table, shift + (model.block - 1) / 2)
    block = model.block
    for k in range(model.blocks):
        row[np.uintp(at + k * LANES)] = frequency_before(laser, index + k * block, back)


@inline
def place_of(origin: int, time: float) -> tuple[int, np.float32]:
    """The index of the first sample at or after a time, and how far back the time lies."""
    whole = math.ceil(time)
    return origin + whole, np.float32(whole - time)


@inline
def _phase(laser: Laser, at: int, back: np.float32) -> Vector:
    slope = load(laser.frequency, at) - load(laser.curvature, at) * back
    return load(laser.phase, at) - slope * back
