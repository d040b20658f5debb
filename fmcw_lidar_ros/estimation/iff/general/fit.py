"""Generalised least squares on an echo's phase, with all other echoes subtracted."""

import math

import numpy as np

from fmcw_lidar_ros.compiled.jit import inline, outline
from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.general import workspace as w
from fmcw_lidar_ros.estimation.iff.general.blocks import (
    best_level,
    dechirp,
    echo_phase,
    fold,
    measure,
    noise_of,
    score_of,
    wrapped,
)
from fmcw_lidar_ros.estimation.iff.general.detection import noise_around
from fmcw_lidar_ros.estimation.iff.general.least_squares import solve
from fmcw_lidar_ros.estimation.iff.general.subtraction import group_of, moving_sum, track
from fmcw_lidar_ros.estimation.iff.general.workspace import Record, Room, Work


@outline
def fit(work: Work, room: Room, echo: Record) -> None:
    """Fit an echo that is in the beam, and give it its deviations, SNR and amplitude."""
    s, crowded = work.state, False
    for index in range(s.echoes):
        other = work.echoes[index].power
        crowded |= other != echo.power and other > c.RIVAL_POWER * echo.power
    # What is left of a neighbour must not pass for this echo's own phase noise.
    crowded &= echo.window >= work.levels[s.line_level].length
    for _ in range(c.FIT_PASSES):
        energy, noise, span, used = _best_blocks(work, echo, s.line_level * crowded)
        echo.snr = energy / noise / used * (1 + s.real)
        noise = max(noise, noise_around(s, work.matches[w.CHOSEN]) * crowded)
        snr = energy / noise / used
        window = math.sqrt(span * min(c.TRACKING_SNR / snr, 2 * span))
        count = _fill_segments(work, room, window, noise / (1 + s.real), used)
        delay, doppler, echo.delay_std, echo.doppler_std = solve(
            s, room.segments[:count], echo.delay
        )
        echo.delay, echo.doppler = fold(s, echo.delay + delay), wrapped(echo.doppler + doppler)
        echo.amplitude = math.sqrt(energy / used * (1 + s.real))
        if (abs(delay) * s.rate + abs(doppler)) * max(window, s.length) < c.SETTLED_TURN:
            break


@outline
def _best_blocks(work: Work, echo: Record, lowest: int) -> tuple[float, float, float, float]:
    """Sum blocks that follow the echo's phase.

    Return its energy, the noise power, the best span, and how many samples count.
    """
    s, match, trial = work.state, work.matches[w.CHOSEN], work.matches[w.TRIAL]
    echo_phase(work, echo.delay, echo.doppler)
    dechirp(work, s.block)
    measure(work, match, 0, len(work.levels) - 1)
    level = best_level(match, lowest, len(work.levels))
    while level == 0 and s.length > 2 << s.real:
        dechirp(work, s.length // 2)
        measure(work, trial, 0, 0)
        if score_of(trial, 0) <= score_of(match, 0):
            dechirp(work, s.length * 2)
            break
        match.energies[0], match.spans[0] = trial.energies[0], trial.spans[0]
    noise, span = noise_of(match, level), work.levels[level].length if level else s.length
    energy = max(match.energies[level] - noise * match.spans[level], noise)
    return energy, noise, span, max(match.freedom * (1 + s.real), 1.0)


@outline
def _fill_segments(work: Work, room: Room, window: float, noise: float, samples: float) -> int:
    """Average the blocks' unwrapped phases in segments, each weighted by its power. Count them."""
    s, blocks, rows, segments = work.state, work.blocks, work.tracked, room.segments
    track(work, window, 1)
    mean = 0.0
    for at in range(s.count):
        # One complex row holds two real ones, so that one moving sum serves both.
        around, used = max(rows[w.WEIGHT, at].real, 1.0), np.float64(blocks[w.USED, at])
        power: float = (_power(rows[w.AMPLITUDE, at]) - noise / around) * used
        rows[w.LEFT, at], mean = complex(power, used), mean + power
    mean = max(mean, noise) / samples
    moving_sum(work, w.LEFT, c.LONG_WINDOW * window)
    count, smooth = 0, 0.0
    for at in range(s.count):
        amplitude, used = rows[w.AMPLITUDE, at], np.float64(blocks[w.USED, at])
        if (
            at == 0
            or at * s.length % s.segment == 0
            or group_of(work, at) != group_of(work, at - 1)
        ):
            count += count == 0 or segments[count - 1].weight > 0
            if count > len(segments):
                return len(segments)
            segment = segments[count - 1]
            segment.low, segment.group, segment.weight = at * s.length, group_of(work, at), 0.0
            segment.means[0] = segment.means[1] = segment.means[2] = 0.0
        segment = segments[count - 1]
        segment.high = (at + 1) * s.length
        if used > 0:
            power = max(
                rows[w.LEFT, at].real / max(rows[w.LEFT, at].imag, 1.0), c.DEEPEST_FADE * mean
            )
            mirror = complex(blocks[w.MIRROR_REAL, at], blocks[w.MIRROR_IMAG, at])
            sums = (
                complex(blocks[w.SUM_REAL, at], blocks[w.SUM_IMAG, at])
                - mirror * amplitude.conjugate()
            )
            # A moving sum can be unwrapped where a block cannot. A block adds its part across that.
            smooth += wrapped(math.atan2(amplitude.imag, amplitude.real) / (2 * np.pi) - smooth)
            across = (
                (sums * amplitude.conjugate()).imag
                / used
                / math.sqrt(power * _power(amplitude) + 1e-300)
            )
            clear = 1 - _power(rows[w.MIRROR, at]) / max(rows[w.WEIGHT, at].real, 1.0) ** 2
            weight = 8 * np.pi**2 * used * power * max(clear, c.DEEPEST_FADE) / noise
            segment.weight += weight
            segment.means[0] += weight * blocks[w.SLOPE, at]
            segment.means[1] += weight * (at * s.length + (s.length - 1) / 2)
            segment.means[2] += weight * (smooth + across / (2 * np.pi))
    return count - (not segments[count - 1].weight > 0)


@inline
def _power(value: complex) -> float:
    return value.real**2 + value.imag**2
