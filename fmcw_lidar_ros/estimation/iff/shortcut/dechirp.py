"""Remove a guessed echo's phase from a beam, and sum what is left in blocks."""

import math
from typing import NamedTuple

import numpy as np

from fmcw_lidar_ros.compiled.jit import inline, routine
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Singles,
    aligned,
    lane_index,
    load,
    padded,
    splat,
    store,
    total,
)
from fmcw_lidar_ros.compiled.vector_math import cos_sin, derotate, wrap
from fmcw_lidar_ros.estimation.iff.shortcut.geometry import Geometry, sent_phase
from fmcw_lidar_ros.estimation.iff.shortcut.workspace import PIECE, Workspace, sum_products
from fmcw_lidar_ros.sensor.sensor import Sensor, sweep_of

# Frequencies are rounded to this step, so that float32 adds up their phase over a piece exactly.
_FREQUENCY_STEP = 2.0**-18


class LaserTables(NamedTuple):
    """The laser at every sample time that a beam or its echo can refer to."""

    phase: Singles
    frequency: Singles
    curvature: Singles
    """Half the chirp rate over the sample before."""
    means: Singles
    """The frequency over blocks, in a row for each sample of a block that the first starts at."""
    origin: int
    """The index of sample 0."""
    earliest: float
    latest: float
    """The delays that the tables cover."""


def make_laser(sensor: Sensor, geometry: Geometry) -> LaserTables:
    margin = min(0.5 / geometry.rate, geometry.period / 4)
    earliest, latest = geometry.first - margin, geometry.last + margin
    origin = padded(max(0, math.ceil(latest)) + 1)
    size = origin + padded(geometry.samples) + max(0, math.ceil(-earliest)) + 1
    sample, per_second = np.arange(size, dtype=np.float64) - origin, sensor.sample_rate
    phase = sent_phase(sensor, sample)
    frequency = sweep_of(sensor).frequency(sample / per_second + sensor.trigger_delay) / per_second
    # The parabola passes through the sample before, unless the delays are far shorter than that.
    back = min(1.0, max(latest, -earliest))
    curvature = (sent_phase(sensor, sample - back) - phase + back * frequency) / back**2
    block = geometry.block
    starts = np.arange(block)[:, np.newaxis] + block * np.arange(size // block + 2 * LANES + 1)
    means = np.diff(sent_phase(sensor, starts - origin - (1 + back) / 2)) / block
    return LaserTables(
        aligned(size, phase - np.round(phase)),
        aligned(size, frequency),
        aligned(size, curvature),
        means.astype(np.float32),
        origin,
        earliest,
        latest,
    )


@routine
def dechirp(
    geometry: Geometry, laser: LaserTables, work: Workspace, delay: float, doppler: float
) -> tuple[float, float, float]:
    """Fill the block sums and their slopes. Return the guess as rounded, and the blocks' energy.

    The energy is the sample count for a perfect echo of power 1, and the block count for noise.
    """
    delay = min(delay if delay > laser.earliest else laser.earliest, laser.latest)
    doppler = np.rint((doppler - np.rint(doppler)) / _FREQUENCY_STEP) * _FREQUENCY_STEP
    whole = math.floor(delay)
    part, late = splat(delay - whole), laser.origin - whole
    advance = splat(LANES * doppler - np.rint(LANES * doppler))
    for first in range(0, geometry.samples, PIECE):
        count = min(PIECE, geometry.samples - first)
        now, then = laser.origin + first, late + first
        ramp = wrap(lane_index() * doppler + (first * doppler - np.rint(first * doppler)))
        for at in range(0, count, LANES):
            midway = load(laser.frequency, then + at) - part * load(laser.curvature, then + at)
            sent = load(laser.phase, now + at) - load(laser.phase, then + at)
            cos, sin = cos_sin(part * midway + sent + ramp)
            ramp += advance
            x, y = derotate(load(work.real, first + at), load(work.imag, first + at), cos, sin)
            store(work.product_real, at, x)
            store(work.product_imag, at, y)
        sum_products(work, first, count, geometry.block)
    energy = splat(0.0)
    means = (late & (geometry.block - 1)) * laser.means.shape[1] + int(late / geometry.block)
    for at in range(0, block_count(geometry), LANES):
        x, y = load(work.sum_real, at), load(work.sum_imag, at)
        energy += x * x + y * y
        store(work.slope, at, load(laser.means, means + at))
    return delay, doppler, total(energy) / geometry.block


@inline
def block_count(geometry: Geometry) -> int:
    return math.ceil(geometry.samples / geometry.block)
