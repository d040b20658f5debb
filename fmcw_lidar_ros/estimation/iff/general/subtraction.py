"""Follow an echo's amplitude and phase through the beam, and take it out."""

import numpy as np

from fmcw_lidar_ros.compiled.jit import inline, outline, stage
from fmcw_lidar_ros.compiled.simd import LANES, load, store, total
from fmcw_lidar_ros.compiled.vector_math import cos_sin
from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.general import workspace as w
from fmcw_lidar_ros.estimation.iff.general.blocks import dechirp, echo_phase, solve_amplitude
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


@outline
def _measure_wave(work: Work, index: int) -> None:
    s, rows, echo = work.state, work.samples, work.echoes[index]
    echo_phase(work, echo.delay, echo.doppler)
    dechirp(work, s.block)
    track(work, echo.window, 2)
    real, imag, amplitude = (
        work.waves[2 * index],
        work.waves[2 * index + 1],
        work.tracked[w.AMPLITUDE],
    )
    for sample in range(s.samples):
        place = min(max((sample - (s.block - 1) / 2) / s.block, 0.0), s.count - 1.0)
        at = min(int(place), s.count - 2)
        value = amplitude[at] + (place - at) * (amplitude[at + 1] - amplitude[at])
        real[sample], imag[sample] = value.real, value.imag
    energy = 0.0
    for at in range(0, s.samples, LANES):
        cos, sin = cos_sin(load(rows[w.ECHO_PHASE], at))
        gain = load(rows[w.ECHO_USED], at) * (1.0 + s.real)
        a, b = load(real, at) * gain, load(imag, at) * gain
        x, y = a * cos - b * sin, (a * sin + b * cos) * (1.0 - s.real)
        store(real, at, x)
        store(imag, at, y)
        energy += total(x * x + y * y)
    echo.power = energy / s.kept


@stage
def add_wave(work: Work, index: int, gain: float) -> None:
    """With a gain of 1, put an echo back into the beam."""
    for part in range(2):
        beam, wave = work.samples[w.REAL + part], work.waves[2 * index + part]
        for at in range(0, work.state.samples, LANES):
            store(beam, at, load(beam, at) + load(wave, at) * gain)


@stage
def remove_offset(work: Work) -> bool:
    """A slow beat has a mean too, so this follows each subtraction. True if it was beyond noise."""
    s, removed, left = work.state, 0.0, 0.0
    for part in range(2):
        beam, mean = work.samples[w.REAL + part], 0.0
        for at in range(0, s.samples, LANES):
            mean += total(load(beam, at)) / s.kept
        for at in range(0, s.samples, LANES):
            centred = load(beam, at) - load(work.samples[w.KEPT], at) * mean
            store(beam, at, centred)
            left += total(centred * centred) / s.kept
        removed += mean**2 * s.kept
    return removed > left


@stage
def track(work: Work, window: float, passes: int) -> None:
    """The echo's complex amplitude in each block, by least squares over a moving window."""
    s, blocks, rows = work.state, work.blocks, work.tracked
    for at in range(s.count):
        rows[w.AMPLITUDE, at] = 0
    # Where a real beat is near zero, only a longer window tells it from its mirror image.
    for final in range(1 - s.real, 2):
        for at in range(s.count):
            known, used = rows[w.AMPLITUDE, at], np.float64(blocks[w.USED, at])
            sums = complex(blocks[w.SUM_REAL, at], blocks[w.SUM_IMAG, at])
            mirror = complex(blocks[w.MIRROR_REAL, at], blocks[w.MIRROR_IMAG, at])
            rows[w.LEFT, at] = sums - used * known - mirror * known.conjugate()
            rows[w.MIRROR, at], rows[w.WEIGHT, at] = mirror, used
        for each in range(3 * passes):
            moving_sum(
                work, w.LEFT + each % 3, window if final else c.LONG_WINDOW * max(window, s.length)
            )
        for at in range(s.count):
            left, mirror, used = rows[w.LEFT, at], rows[w.MIRROR, at], rows[w.WEIGHT, at].real
            rows[w.AMPLITUDE, at] += solve_amplitude(left, mirror, used, c.MIRROR_RIDGE)


@inline
def group_of(work: Work, block: int) -> float:
    return work.laser[w.GROUP, block * work.state.length]


@stage
def moving_sum(work: Work, row: int, window: float) -> None:
    """In place, and never across a break in the phase."""
    count, half = work.state.count, int(window / work.state.length / 2)
    values, running = work.tracked[row], work.tracked[w.RUNNING]
    for at in range(count):
        running[at + 1] = running[at] + values[at]
    start = end = 0
    for at in range(count):
        if at == end:
            start = at
            while end < count and group_of(work, end) == group_of(work, at):
                end += 1
        values[at] = running[min(at + half + 1, end)] - running[max(at - half, start)]
