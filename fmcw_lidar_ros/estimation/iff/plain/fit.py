"""Fit: each echo's phase, with the others subtracted. See docs/algorithm.md, "Fit".

This is the paper's fit of the instantaneous frequency (section V-B), on sums of samples. The phase
of a sum of n samples has the variance 1 / (8 pi^2 n SNR), in cycles squared.
"""

import math

import numpy as np

from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff import speckle
from fmcw_lidar_ros.estimation.iff.plain.beam import Beam, Blocks, Echo, Match, Result
from fmcw_lidar_ros.estimation.iff.plain.detection import agreement, beats_of, noise_around
from fmcw_lidar_ros.estimation.iff.plain.least_squares import solve
from fmcw_lidar_ros.estimation.iff.plain.spans import (
    best_level,
    dechirp,
    energies_of,
    match_of,
    noise_of,
    score_of,
)
from fmcw_lidar_ros.estimation.iff.plain.subtraction import moving_sum, restore, track
from fmcw_lidar_ros.estimation.phases import wrap
from fmcw_lidar_ros.sensor.sweeps import Floats


def fit_echoes(beam: Beam) -> list[Result]:
    results = [_fit(beam, echo) for echo in beam.echoes if not (echo.distortion or echo.absorbed)]
    return sorted(results, key=lambda result: -result.amplitude)


def _fit(beam: Beam, echo: Echo) -> Result:
    """Generalised least squares on the echo's phase, with all other echoes subtracted."""
    s, before = beam.scales, beam.residual
    rivals = [e for e in beam.echoes if e is not echo and e.power > c.RIVAL_POWER * echo.power]
    beats = beats_of(beam, echo.delay, echo.doppler)
    shares = (
        agreement(beam, beats, beats_of(beam, e.delay, e.doppler), c.UNRESOLVED_CELLS)
        for e in rivals
    )
    unresolved = any(share > c.AGREEING_SHARE / 2 for share in shares)
    # What is left of a neighbour must not pass for this echo's own phase noise.
    crowded = bool(rivals) and echo.window >= beam.line()
    restore(beam, echo)
    delay, doppler = echo.delay, echo.doppler
    for _ in range(c.FIT_PASSES):
        blocks, match, level, span = _best_blocks(beam, delay, doppler, s.line_level * crowded)
        white = noise_of(match, level)
        power = max(match.energies[level] - white * match.spans[level], white) / blocks.used.sum()
        noise = max(white, noise_around(beam, match)) if crowded else white
        window = math.sqrt(span * min(c.TRACKING_SNR * noise / power, 2 * span))
        longest = min(window / c.BLOCKS_PER_WINDOW, s.longest_block)
        blocks = dechirp(
            beam, delay, doppler, max(blocks.length, 1 << int(math.log2(max(longest, 1))))
        )
        phase, weights, powers = _block_phases(beam, blocks, window, noise / (1 + s.real))
        step, deviation = solve(beam, blocks, phase, weights, delay)
        delay, doppler = beam.fold(delay + step[0]), doppler + step[1]
        # The step's own error is of second order in the beat that it removes.
        if (abs(step[0]) * s.rate + abs(step[1])) * max(window, blocks.length) < c.SETTLED_TURN:
            break
    beam.residual = before
    shift = _speckle_shift(beam, blocks, powers, delay, power / noise * blocks.length)
    deviation = (
        math.hypot(deviation[0], shift / s.rate),
        math.hypot(deviation[1], shift * (not s.still)),
    )
    # Short spans lose the least to phase noise.
    clear = match.energies - match.spans * white > c.CLEAR_DEVIATIONS * np.sqrt(match.spans) * white
    level = level if crowded else min([level, *np.flatnonzero(clear)])
    white = noise_of(match, level)
    excess = max(match.energies[level] - white * match.spans[level], white)
    peak = excess / blocks.used.sum() * (1 + s.real)
    unsure = echo.ambiguous or unresolved
    return Result(delay, wrap(doppler), *deviation, peak / white, math.sqrt(peak), unsure)


def _speckle_shift(beam: Beam, blocks: Blocks, powers: Floats, delay: float, snr: float) -> float:
    """The deviation of the beat, from the part of the power that is odd about the turns."""
    s = beam.scales
    cycles = (blocks.time - s.first_turn - delay / 2) / s.period
    sines = np.sin(2 * np.pi * np.outer(np.arange(speckle.HARMONICS) + 1, cycles))
    relative = powers / np.average(powers, weights=blocks.used) - 1
    squares = np.sum(np.average(sines * relative, 1, blocks.used) ** 2)
    noise = (1 / snr + 0.5 / snr**2) / len(powers)
    if s.turns <= c.WHOLE_PERIOD or squares <= speckle.EVIDENCE * noise:
        return 0.0
    return speckle.SLOPE / np.pi * math.sqrt(squares - speckle.HARMONICS * noise) / s.period


def _best_blocks(
    beam: Beam, delay: float, doppler: float, lowest: int
) -> tuple[Blocks, Match, int, float]:
    """Blocks short enough to follow an echo's phase, its best level, and that level's span."""
    blocks = dechirp(beam, delay, doppler)
    match = match_of(beam, delay, doppler, blocks)
    level = best_level(beam, match, lowest)
    span = beam.spans.lengths[level]
    while level == 0 and blocks.length > 2 << beam.scales.real:
        shorter = dechirp(beam, delay, doppler, blocks.length // 2)
        energies = energies_of(beam, *shorter[:3])
        trial = match._replace(energies=np.r_[energies.sum()], spans=np.r_[len(energies)])
        if score_of(trial, 0) <= score_of(match, 0):
            break
        blocks, match, span = shorter, trial, shorter.length
    return blocks, match, level, span


def _block_phases(beam: Beam, blocks: Blocks, window: float, noise: float) -> tuple[Floats, ...]:
    """Each block's unwrapped phase, one over its variance from noise, and its power."""
    amplitude = track(beam, blocks, window)
    sums = blocks.sums - blocks.mirror * amplitude.conj()
    used, mirror = (moving_sum(beam, v, blocks, window) for v in (blocks.used, blocks.mirror))
    used = np.maximum(used, 1.0)
    power = (np.abs(amplitude) ** 2 - noise / used) * blocks.used
    mean = max(power.sum() / blocks.used.sum(), noise / blocks.used.sum())
    power, around = (
        moving_sum(beam, v, blocks, c.LONG_WINDOW * window) for v in (power, blocks.used)
    )
    power = np.maximum(power / np.maximum(around, 1.0), c.DEEPEST_FADE * mean)
    # A moving sum can be unwrapped where a block cannot. Each block adds its part across that.
    smooth = np.unwrap(np.angle(amplitude))
    across = (sums * np.exp(-1j * smooth)).imag / np.maximum(blocks.used, 1.0) / np.sqrt(power)
    clear = np.maximum(1 - np.abs(mirror / used) ** 2, c.DEEPEST_FADE)
    weights = 8 * np.pi**2 * blocks.used * power * clear / noise
    return (smooth + across) / (2 * np.pi), weights, power
