"""Generalised least squares on an echo's phase, with all other echoes subtracted."""

import math

import numpy as np

from fmcw_lidar_ros.compiled.jit import inline, outline, stage
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Row,
    larger,
    load,
    root,
    singles,
    splat,
    store,
    total,
)
from fmcw_lidar_ros.compiled.vector_math import angle
from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.general import workspace as w
from fmcw_lidar_ros.estimation.iff.general.blocks import dechirp, fold, row_of, wrapped
from fmcw_lidar_ros.estimation.iff.general.delays import signed
from fmcw_lidar_ros.estimation.iff.general.detection import is_unresolved, noise_around
from fmcw_lidar_ros.estimation.iff.general.least_squares import solve
from fmcw_lidar_ros.estimation.iff.general.spans import (
    best_level,
    measure_echo,
    measure_level,
    noise_of,
)
from fmcw_lidar_ros.estimation.iff.general.subtraction import add_wave, group_end, moving_sum, track
from fmcw_lidar_ros.estimation.iff.general.workspace import Record, Work
from fmcw_lidar_ros.estimation.iff.speckle import speckle_shift


@outline
def fit_echoes(work: Work) -> None:
    for index in range(work.echo_count):
        echo = work.echoes[index]
        if not work.is_lone:
            add_wave(work, index, 1.0)
        _fit(work, echo)
        echo.ambiguous |= _may_be_at_window(work, echo)
        if work.echo_count > 1:
            add_wave(work, index, -1.0)
            echo.ambiguous |= is_unresolved(work, echo)
    if work.mirrored:
        _keep_strongest(work)


@inline
def _may_be_at_window(work: Work, echo: Record) -> bool:
    """Less its mean, a still echo at the window looks the same as one just short of a period."""
    early = (work.period - echo.delay) * work.rate * work.chirp
    is_still = abs(wrapped(echo.doppler + work.offset)) * work.chirp < c.OWN_CELLS
    return work.turns > 0 and abs(early) < c.OWN_CELLS and is_still


@outline
def _keep_strongest(work: Work) -> None:
    highest = 0.0
    for index in range(work.echo_count):
        highest = max(highest, work.echoes[index].amplitude * (not work.echoes[index].absorbed))
    for index in range(work.echo_count):
        echo = work.echoes[index]
        echo.absorbed |= echo.amplitude < highest
        # On ramps, the image itself looks almost a period late. With one chirp of it, an echo
        # looks near and fast.
        delay = signed(work, echo.delay)
        is_image = -work.alias_step < delay < 0 or abs(echo.doppler) > abs(work.ramp * delay)
        echo.ambiguous |= work.ramp != 0 and is_image


@outline
def _fit(work: Work, echo: Record) -> None:
    """Fit an echo that is in the beam, and give it its deviations, SNR and amplitude."""
    crowded = False
    for index in range(work.echo_count):
        other = work.echoes[index].power
        crowded |= other != echo.power and other > c.RIVAL_POWER * echo.power
    # What is left of a neighbour must not pass for this echo's own phase noise.
    crowded &= echo.window >= work.lengths[work.line_level]
    for _ in range(c.FIT_PASSES):
        energy, noise, span, used = _best_blocks(work, echo, work.line_level * crowded)
        noise = max(noise, noise_around(work, work.matches[w.CHOSEN]) * crowded)
        snr = energy / noise / used
        window, length = math.sqrt(span * min(c.TRACKING_SNR / snr, 2 * span)), work.length
        while c.BLOCKS_PER_WINDOW * 2 * length <= window and 2 * length <= work.longest_block:
            length *= 2
        dechirp(work, echo.delay, echo.doppler, length)
        _weigh_blocks(work, window, noise / (1 + work.real), used)
        delay, doppler, echo.delay_std, echo.doppler_std = solve(
            work, _fill_segments(work), echo.delay
        )
        echo.delay, echo.doppler = fold(work, echo.delay + delay), wrapped(echo.doppler + doppler)
        if (abs(delay) * work.rate + abs(doppler)) * max(window, work.length) < c.SETTLED_TURN:
            break
    if work.turns > c.WHOLE_PERIOD:
        turn, blocks = (work.first_turn + echo.delay / 2) / length - 0.5, work.period / length
        powers, counts = _by_block(work, w.POWER), row_of(work.blocks, w.USED, work.width)
        shift = speckle_shift(powers, counts, work.count, blocks, turn, snr * length) / work.period
        echo.delay_std = math.hypot(echo.delay_std, shift / work.rate)
        echo.doppler_std = math.hypot(echo.doppler_std, shift * (not work.still))


@outline
def _best_blocks(work: Work, echo: Record, lowest: int) -> tuple[float, float, float, float]:
    """Sum blocks that follow the echo's phase, and give it its SNR and amplitude.

    Return its energy, the noise power, the best span, and how many samples count.
    """
    match, trial = work.matches[w.CHOSEN], work.matches[w.TRIAL]
    measure_echo(work, match, echo.delay, echo.doppler)
    level = best_level(work, match, lowest)
    while level == 0 and work.length > 2 << work.real:
        dechirp(work, echo.delay, echo.doppler, work.length // 2)
        measure_level(work, work.blocks, work.count, trial, 0)
        if trial.scores[0] <= match.scores[0]:
            dechirp(work, echo.delay, echo.doppler, work.length * 2)
            break
        match.energies[0], match.spans[0] = trial.energies[0], trial.spans[0]
        match.scores[0] = trial.scores[0]
    noise, span = noise_of(match, level), work.lengths[level] if level else work.length
    used, shortest = max(match.freedom * (1 + work.real), 1.0), lowest and level
    # Short spans lose the least to phase noise.
    while shortest < level:
        spans = match.spans[shortest]
        if match.energies[shortest] > noise * (spans + c.CLEAR_DEVIATIONS * math.sqrt(spans)):
            break
        shortest += 1
    power = _energy(match, shortest) / used * (1 + work.real)
    echo.snr, echo.amplitude = power / noise_of(match, shortest), math.sqrt(power)
    return _energy(match, level), noise, span, used


@inline
def _energy(match: Record, level: int) -> float:
    noise = noise_of(match, level)
    return max(match.energies[level] - noise * match.spans[level], noise)


@inline
def _by_block(work: Work, row: int) -> Row:
    return row_of(work.block_fit, row, work.width)


@stage
def _weigh_blocks(work: Work, window: float, noise: float, samples: float) -> None:
    """Give each block its phase, and one over that phase's variance from additive noise."""
    track(work, window, 1)
    blocks, moving, amplitudes, width = work.blocks, work.moving, work.amplitudes, work.width
    powers, counts, summed = _by_block(work, w.POWER), _by_block(work, w.AROUND), splat(0.0)
    for at in range(0, work.count, LANES):
        a, b, used = (
            load(amplitudes, at),
            load(amplitudes, width + at),
            load(blocks, w.USED * width + at),
        )
        power = (a * a + b * b - noise / larger(load(moving, w.USED * width + at), 1.0)) * used
        store(powers, at, power)
        store(counts, at, used)
        summed += power
    least = c.DEEPEST_FADE * max(total(summed), noise) / samples
    moving_sum(work, powers, c.LONG_WINDOW * window)
    moving_sum(work, counts, c.LONG_WINDOW * window)
    mirror = w.MIRROR_REAL * width
    for at in range(0, work.count, LANES):
        a, b, used = (
            load(amplitudes, at),
            load(amplitudes, width + at),
            load(blocks, w.USED * width + at),
        )
        power = larger(load(powers, at) / larger(load(counts, at), 1.0), least)
        u, v = load(blocks, mirror + at), load(blocks, mirror + width + at)
        x, y = load(blocks, at) - (u * a + v * b), load(blocks, width + at) - (v * a - u * b)
        # A moving sum can be unwrapped where a block cannot. A block adds its part across that.
        across = (y * a - x * b) / (larger(used, 1.0) * root(power * (a * a + b * b) + 1e-36))
        u, v = load(moving, mirror + at), load(moving, mirror + width + at)
        around = larger(load(moving, w.USED * width + at), 1.0)
        clear = larger(1.0 - (u * u + v * v) / (around * around), c.DEEPEST_FADE)
        store(_by_block(work, w.SMOOTH), at, angle(a, b))
        store(_by_block(work, w.ACROSS), at, across * (0.5 / np.pi))
        store(_by_block(work, w.BLOCK_WEIGHT), at, used * power * clear * (8 * np.pi**2 / noise))
        store(powers, at, power)


@stage
def _fill_segments(work: Work) -> int:
    """Average the blocks' unwrapped phases in segments, each by its weight. Count the segments."""
    segments, most, length = singles(work.segments), work.max_segments, work.length
    weights, angles = singles(_by_block(work, w.BLOCK_WEIGHT)), singles(_by_block(work, w.SMOOTH))
    slopes, frequency = (
        singles(row_of(work.blocks, w.SLOPE, work.width)),
        singles(work.laser_frequency),
    )
    count, block, smooth, before = 0, 0, 0.0, (0.0, 0.0, 0.0, 0.0)
    for group in range(work.break_count):
        joined, last = False, group_end(work, group)
        while block < last and count < most - w.MAX_BAND - LANES:
            low, boundary = block, (block * length // work.segment + 1) * work.segment
            weight = slope = time = beat = phase = 0.0
            while block < last and block * length < boundary:
                each, middle = np.float64(weights[block]), block * length + (length - 1) / 2
                if each > 0:
                    smooth = angles[block] + np.rint(smooth - angles[block])
                    sent = frequency[work.origin + min(int(middle + work.trigger), work.samples)]
                    weight, slope, time = (
                        weight + each,
                        slope + each * slopes[block],
                        time + each * middle,
                    )
                    beat += each * (sent - slopes[block])
                    phase += each * (smooth + singles(_by_block(work, w.ACROSS))[block])
                block += 1
            if not weight > 0:
                continue
            means = slope / weight, time / weight * (not work.still), beat / weight, phase / weight
            segments[w.LOW * most + count], segments[w.HIGH * most + count] = (
                low * length,
                block * length,
            )
            segments[w.WEIGHT * most + count] = weight
            if count:
                segments[w.JOINED * most + count - 1] = joined
                for column in range(4):
                    segments[(w.STEP_SLOPE + column) * most + count - 1] = (
                        means[column] - before[column]
                    )
            count, before, joined = count + 1, means, True
    return count
