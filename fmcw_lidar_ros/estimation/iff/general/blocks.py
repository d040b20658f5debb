"""Remove a guessed echo's phase from the beam, and sum what is left in blocks."""

import math

import numpy as np

from fmcw_lidar_ros.compiled.jit import inline, stage
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Row,
    absolute,
    lane_index,
    larger,
    load,
    singles,
    smaller,
    splat,
    store,
    total,
)
from fmcw_lidar_ros.compiled.vector_math import TILE, derotate, sum_blocks, wrap, wrapped_cos_sin
from fmcw_lidar_ros.estimation.iff.general import workspace as w
from fmcw_lidar_ros.estimation.iff.general.workspace import Work


@inline
def wrapped(cycles: float) -> float:
    return cycles - np.rint(cycles)


@inline
def row_of(rows: Row, index: int, width: int) -> Row:
    """The address of one of several rows."""
    return rows + 4 * index * width


@stage
def fold(work: Work, delay: float) -> float:
    """The same delay within those that are searched, or else the nearest of them."""
    low = work.first - work.guard
    if work.last - work.first >= work.period:
        delay -= work.period * np.floor((delay - low) / work.period)
    return min(delay if delay > low else low, work.last + work.guard)


@stage
def echo_phase(work: Work, delay: float, doppler: float) -> Row:
    """Fill `work.phase`, and return which samples count for this echo."""
    delay, shift, phase = fold(work, delay), wrapped(doppler + work.offset), work.phase
    whole = math.floor(delay)
    now = work.origin + int(np.rint(work.trigger))
    late, part = now - whole, splat(delay - whole)
    sent, frequency, bend = work.laser_phase, work.laser_frequency, work.laser_bend
    lanes, advance = wrap(lane_index() * shift), splat(wrapped(LANES * shift))
    for first in range(0, work.samples, TILE):  # Single precision would drift in a longer sum.
        ramp = lanes + wrapped(first * shift)
        for at in range(first, min(first + TILE, work.samples), LANES):
            # A parabola between two samples, with the laser's frequency at the later one.
            midway = load(frequency, late + at) - part * load(bend, late + at)
            beat = load(sent, now + at) - load(sent, late + at)
            store(phase, at, wrap(part * midway + beat + ramp))
            ramp += advance
    # A fraction of a sample turns the phase by that fraction of the beat.
    fraction = wrapped(work.trigger)
    for at in range(0, work.samples if fraction else 0, LANES):
        earlier, later = load(frequency, late + at - 1), load(frequency, late + at)
        beat = load(frequency, now + at) - (later + part * (earlier - later))
        store(phase, at, wrap(load(phase, at) + beat * fraction))
    if not work.masked:
        return work.kept_part
    stretches, kept, used = work.laser_stretch, work.kept_part, work.used
    for at in range(0, work.samples, LANES):
        stretch = load(stretches, now + at)
        same = (absolute(stretch - load(stretches, late + at - 1)) < 0.5) * (stretch > 0.5)
        store(used, at, load(kept, at) * same)
    return used


@stage
def dechirp(work: Work, delay: float, doppler: float, length: int) -> None:
    """Fill `work.blocks` with blocks of this length, unless it holds them."""
    if delay != work.dechirped_delay or doppler != work.dechirped_doppler:
        remove_phase(work, echo_phase(work, delay, doppler))
        work.dechirped_delay, work.dechirped_doppler = delay, doppler
    elif length == work.length:
        return
    fill_blocks(work, length)
    delay, slope = fold(work, delay), singles(row_of(work.blocks, w.SLOPE, work.width))
    middle = work.origin + work.trigger + (length - 1) / 2 - delay
    whole, frequency = math.floor(middle), singles(work.laser_frequency)
    part, last = np.float32(middle - whole), whole + work.samples - 1 - length // 2
    for block in range(work.count):
        at = min(whole + block * length, last)
        slope[block] = frequency[at] + part * (frequency[at + 1] - frequency[at])
    # The middle of a block that is cut short may lie on another ramp.
    counts = singles(row_of(work.blocks, w.USED, work.width))
    used = singles(work.used if work.masked else work.kept_part)
    for block in range(work.count if work.masked or work.kept < work.samples else 0):
        if 0 < counts[block] < length:
            slopes, late = 0.0, work.origin - int(np.rint(delay - work.trigger))
            for at in range(block * length, min((block + 1) * length, work.samples)):
                slopes += used[at] * frequency[late + at]
            slope[block] = slopes / counts[block]


@stage
def remove_phase(work: Work, used: Row) -> None:
    """Fill the products of the beam with `work.phase`, and those of the mirror image."""
    real, imag, phase, width = work.real_part, work.imag_part, work.phase, work.sample_width
    products, mirror, energy = work.products, work.mirror_products, splat(0.0)
    work.dechirped_delay = math.nan
    if not (work.real or work.masked):
        for at in range(0, work.samples, LANES):
            cos, sin = wrapped_cos_sin(load(phase, at))
            x, y = derotate(load(real, at), load(imag, at), cos, sin)
            store(products, at, x)
            store(products, width + at, y)
        work.energy = work.residual
        return
    for at in range(0, work.samples, LANES):
        cos, sin = wrapped_cos_sin(load(phase, at))
        cos, sin = cos * load(used, at), sin * load(used, at)
        x, y = derotate(load(real, at), load(imag, at), cos, sin)
        store(products, at, x)
        store(products, width + at, y)
        store(mirror, at, cos * cos - sin * sin)
        store(mirror, width + at, cos * sin * -2.0)
        energy += x * x + y * y
    work.energy = total(energy)


@stage
def fill_blocks(work: Work, length: int) -> None:
    """Sum the products, and count and time the samples of each block."""
    blocks, width, samples = work.blocks, work.width, work.samples
    for part in range(2):
        products = row_of(work.products, part, work.sample_width)
        sum_blocks(products, row_of(blocks, w.SUM_REAL + part, width), samples, length)
        if work.real:
            products = row_of(work.mirror_products, part, work.sample_width)
            sum_blocks(products, row_of(blocks, w.MIRROR_REAL + part, width), samples, length)
    work.length, work.count = length, (samples + length - 1) // length
    whole = work.kept == samples and not work.masked
    for at in range(0, work.count + LANES, LANES):
        start = (lane_index() + at) * length
        store(blocks, w.TIME * width + at, start + (length - 1) / 2)
        store(blocks, w.USED * width + at, smaller(larger(samples - start, 0.0), length))
    if not whole:
        used = work.used if work.masked else work.kept_part
        sum_blocks(used, row_of(blocks, w.USED, width), samples, length)
