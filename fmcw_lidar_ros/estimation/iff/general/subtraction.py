"""Follow an echo's amplitude and phase through the beam, and take it out."""

import math

import numpy as np

from fmcw_lidar_ros.compiled.jit import inline, outline, stage
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Row,
    absolute,
    doubles,
    lane_index,
    larger,
    load,
    singles,
    splat,
    store,
    total,
)
from fmcw_lidar_ros.compiled.vector_math import wrapped_cos_sin
from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.general import workspace as w
from fmcw_lidar_ros.estimation.iff.general.blocks import dechirp, echo_phase, row_of
from fmcw_lidar_ros.estimation.iff.general.detection import fill_beats
from fmcw_lidar_ros.estimation.iff.general.workspace import Work


@stage
def subtract(work: Work, index: int) -> None:
    """Measure an echo that is still in the beam, and take it out."""
    echo = work.echoes[index]
    fill_beats(work, echo.delay, echo.doppler, echo.beats)
    for attempt in range(c.OFFSET_ROUNDS):
        if attempt:
            add_wave(work, index, 1.0)
        _measure_wave(work, index)
        add_wave(work, index, -1.0)
        if not remove_offset(work):
            break


@inline
def wave_of(work: Work, index: int) -> Row:
    """What was subtracted for an echo: real parts, then imaginary."""
    return row_of(work.waves, 2 * index, work.sample_width)


@outline
def _measure_wave(work: Work, index: int) -> None:
    echo, wave, width = work.echoes[index], wave_of(work, index), work.sample_width
    dechirp(work, echo.delay, echo.doppler, work.block)
    track(work, echo.window, 2)
    # From the middle of one block to that of the next, the amplitude is a straight line.
    length, last = work.block, work.count - 1
    for part in range(2):
        amplitudes = singles(row_of(work.amplitudes, part, work.width))
        store(wave, part * width, amplitudes[0])
        for block in range(work.count):
            rise = (amplitudes[min(block + 1, last)] - amplitudes[block]) / length
            line = (lane_index() + 0.5) * rise + amplitudes[block]
            store(wave, part * width + block * length + length // 2, line)
    used, energy = echo_phase(work, echo.delay, echo.doppler), splat(0.0)
    for at in range(0, work.samples, LANES):
        cos, sin = wrapped_cos_sin(load(work.phase, at))
        gain = load(used, at) * (1.0 + work.real)
        a, b = load(wave, at) * gain, load(wave, width + at) * gain
        x, y = a * cos - b * sin, (a * sin + b * cos) * (1.0 - work.real)
        store(wave, at, x)
        store(wave, width + at, y)
        energy += x * x + y * y
    echo.power = total(energy) / work.kept


@stage
def add_wave(work: Work, index: int, gain: float) -> None:
    """With a gain of 1, put an echo back into the beam."""
    wave = wave_of(work, index)
    _add(work, wave, gain, row_of(wave, 1, work.sample_width), gain)


@stage
def remove_offset(work: Work) -> bool:
    """A slow beat has a mean too, so this follows each subtraction. True if it was beyond noise."""
    sum_x = sum_y = splat(0.0)
    for at in range(0, work.samples, LANES):
        sum_x, sum_y = sum_x + load(work.real_part, at), sum_y + load(work.imag_part, at)
    x, y = np.float64(total(sum_x)), np.float64(total(sum_y))
    _add(work, work.kept_part, -x / work.kept, work.kept_part, -y / work.kept)
    return x * x + y * y > work.residual


@stage
def _add(work: Work, real: Row, real_gain: float, imag: Row, imag_gain: float) -> None:
    """Change the beam, and measure its energy and the ripple of its power anew."""
    real_part, imag_part, energy, squares = work.real_part, work.imag_part, splat(0.0), splat(0.0)
    for at in range(0, work.samples, LANES):
        x = load(real_part, at) + load(real, at) * real_gain
        y = load(imag_part, at) + load(imag, at) * imag_gain
        store(real_part, at, x)
        store(imag_part, at, y)
        power = x * x + y * y
        energy, squares = energy + power, squares + power * power
    work.residual, work.dechirped_delay = total(energy), math.nan
    work.ripple = (total(squares) * work.kept / work.residual**2 - 1) / (1 + work.real)


@stage
def track(work: Work, window: float, passes: int) -> None:
    """Fill `work.amplitudes` for each block, by least squares over a moving window.

    `work.moving` is left with the window's samples and mirror image, in the rows of `work.blocks`.
    """
    blocks, moving, amplitudes, width = work.blocks, work.moving, work.amplitudes, work.width
    mirror = w.MIRROR_REAL * width
    for at in range(0, work.count, LANES):
        store(amplitudes, at, 0.0)
        store(amplitudes, width + at, 0.0)
    # Where a real beat is near zero, only a longer window tells it from its mirror image.
    for final in range(1 - work.real, 2):
        for at in range(0, work.count, LANES):
            a, b, used = (
                load(amplitudes, at),
                load(amplitudes, width + at),
                load(blocks, w.USED * width + at),
            )
            u, v = load(blocks, mirror + at), load(blocks, mirror + width + at)
            store(moving, at, load(blocks, at) - used * a - (u * a + v * b))
            store(moving, width + at, load(blocks, width + at) - used * b - (v * a - u * b))
            store(moving, w.USED * width + at, used)
            store(moving, mirror + at, u)
            store(moving, mirror + width + at, v)
        length = window if final else c.LONG_WINDOW * max(window, work.length)
        for row in range(w.MIRROR_IMAG + 1 if work.real else w.USED + 1):
            for _ in range(0 if w.SLOPE <= row <= w.TIME else passes):
                moving_sum(work, row_of(moving, row, width), length)
        for at in range(0, work.count, LANES):
            # Solve sums = used x amplitude + mirror x conjugate(amplitude).
            x, y, used = (
                load(moving, at),
                load(moving, width + at),
                load(moving, w.USED * width + at),
            )
            u = load(moving, mirror + at) * (1 - c.MIRROR_RIDGE)
            v = load(moving, mirror + width + at) * (1 - c.MIRROR_RIDGE)
            scale = (used > 0.5) / larger(absolute(used * used - (u * u + v * v)), 1e-9)
            a, b = (used * x - (u * x + v * y)) * scale, (used * y - (v * x - u * y)) * scale
            store(amplitudes, at, load(amplitudes, at) + a)
            store(amplitudes, width + at, load(amplitudes, width + at) + b)


@inline
def group_end(work: Work, group: int) -> int:
    """The block after those in which the phase is continuous."""
    return math.ceil(singles(work.breaks)[group] / work.length)


@stage
def moving_sum(work: Work, row: Row, window: float) -> None:
    """In place, and never across a break in the phase."""
    half, start = int(window / work.length / 2), 0
    for group in range(work.break_count if half else 0):
        end = group_end(work, group)
        count, totals, running = end - start, doubles(work.running_totals), 0.0
        values, reach = singles(row_of(row, 1, start)), min(half, count)
        for at in range(count):
            running += values[at]
            totals[at + 1] = running
        for at in range(count):
            values[at] = totals[min(at + reach + 1, count)] - totals[max(at - reach, 0)]
        start = end
