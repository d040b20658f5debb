"""Refine: coherent sums of the beam less an echo's phase. See docs/algorithm.md, "Refine".

With one span, this is the paper's matched filter (section V-A). With K spans of n samples each,

    energy = sum over spans of |sum of x exp(-2 pi j phase)|^2 / n
    score  = -K ln(energy / (K mean)) - (N - K) ln(noise / mean)

where `mean` is the power of the beam's N samples, and `noise` that of what the spans leave.
"""

import math

import numpy as np

from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.plain.beam import Beam, Blocks, Match, Samples
from fmcw_lidar_ros.estimation.phases import wrap
from fmcw_lidar_ros.sensor.sweeps import Floats


def dechirp(beam: Beam, delay: float, doppler: float, block: int = 0) -> Blocks:
    delay = beam.fold(delay)
    return sum_blocks(beam, *beam.phase(delay, doppler), delay, block or beam.scales.block)


def sum_blocks(beam: Beam, phase: Floats, used: Floats, delay: float, block: int) -> Blocks:
    carrier = np.exp(-2j * np.pi * phase) * used
    starts = np.arange(0, beam.scales.samples, block)
    middle = beam.time[starts] + (block - 1) / 2
    count = np.add.reduceat(used, starts)
    # The middle of a block that is cut short may lie on another ramp.
    slope = np.add.reduceat(beam.frequency(beam.time - delay) * used, starts) / (count + 1e-9)
    slope = np.where(count < block, slope, beam.frequency(middle - delay))
    return Blocks(
        np.add.reduceat(beam.residual * carrier, starts),
        np.add.reduceat(carrier**2, starts) * beam.scales.real,
        count,
        slope,
        middle,
        beam.frequency(np.floor(middle)) - slope,
        np.searchsorted(beam.laser.breaks, starts, "right"),
        float(np.sum(np.abs(beam.residual) ** 2 * used)),
        block,
    )


def in_spans(beam: Beam, values: Samples, level: int) -> Samples:
    """An even number of them, so that they pair up. Some may be empty."""
    numbers = beam.spans.numbers(level)
    sums = np.zeros(numbers[-1] // 2 * 2 + 2, values.dtype)
    np.add.at(sums, numbers, values)
    return sums


def span_energies(beam: Beam, blocks: Blocks, level: int) -> Floats:
    return energies_of(
        beam,
        *(in_spans(beam, values, level) for values in (blocks.sums, blocks.mirror, blocks.used)),
    )


def energies_of(beam: Beam, sums: Samples, mirror: Samples, used: Floats) -> Floats:
    """What an echo with a free amplitude and phase explains of each sum that has samples."""
    energy = (amplitude_of(sums, mirror, used, c.SPAN_RIDGE).conj() * sums).real
    return np.asarray(energy[used > 0] * (1 + beam.scales.real))


def refine(beam: Beam, delay: float, doppler: float, first: int, last: int = 0) -> Match:
    """Climb to the peak of the energy in spans, from level `first` up to at most `last`.

    Each level steps to where the two halves of each span agree in phase.
    """
    s, delay, best, highest = beam.scales, beam.fold(delay), 0.0, 0.0
    start = blocks = dechirp(beam, delay, doppler)
    curvature, gradient, moved = np.zeros((2, 2)), np.zeros(2), np.zeros(2)
    kept = moved
    for level in range(max(first - 1, 1), (last or len(beam.spans.lengths) - 1) + 1):
        used = in_spans(beam, blocks.used, level - 1) + 1e-9
        early, late = in_spans(beam, blocks.sums, level - 1).reshape(-1, 2).T
        weights = np.abs(early * late) / (used[::2] + used[1::2])
        means = [
            in_spans(beam, v * blocks.used, level - 1) / used for v in (blocks.slope, blocks.time)
        ]
        steps = np.diff(means)[:, ::2] * [[1], [not s.still]]
        curvature += (steps * weights) @ steps.T
        gradient += (steps * weights) @ np.angle(late * early.conj()) / (2 * np.pi)
        if level < first:
            continue
        least = c.STEP_RIDGE * weights.sum() * min(beam.spans.lengths[level], s.chirp) ** 2
        ridge = np.diag([s.rate**2, 1]) * (least + 1e-30)
        if weights.any():  # An echo may be so late that no sample of a measured sweep counts.
            moved = moved + np.linalg.solve(curvature + ridge, gradient)
        gradient = np.zeros(2)
        blocks = _rotated(start, moved)
        score = score_of(match_of(beam, delay, doppler, blocks), level)
        if level <= s.line_level or score > highest:
            kept, highest = moved, score
        best = max(best, score)
        if score < c.COHERENCE_LOST * best and level >= s.line_level:
            break
    return match_of(beam, delay + kept[0], wrap(doppler + kept[1]), _rotated(start, kept))


def measure(beam: Beam, delay: float, doppler: float) -> Match:
    return match_of(beam, beam.fold(delay), doppler, dechirp(beam, delay, doppler))


def match_of(beam: Beam, delay: float, doppler: float, blocks: Blocks) -> Match:
    levels = [span_energies(beam, blocks, level) for level in range(len(beam.spans.lengths))]
    energies, spans = np.array([(each.sum(), len(each)) for each in levels]).T
    freedom = blocks.used.sum() / (1 + beam.scales.real)
    return Match(delay, doppler, energies, spans, blocks.energy, freedom)


def best_level(beam: Beam, match: Match, lowest: int = 0) -> int:
    return max(range(lowest, len(match.spans)), key=lambda level: score_of(match, level))


def _rotated(blocks: Blocks, step: Floats) -> Blocks:
    """Without the phase of a further delay and Doppler shift."""
    turn = np.exp(-2j * np.pi * (step[0] * blocks.slope + step[1] * blocks.time))
    return blocks._replace(sums=blocks.sums * turn, mirror=blocks.mirror * turn**2)


def amplitude_of(sums: Samples, mirror: Samples, used: Samples, ridge: float) -> Samples:
    """Solve sums = used x amplitude + mirror x conjugate(amplitude)."""
    mirror = mirror * (1 - ridge)
    return np.asarray((used * sums - mirror * sums.conj()) / (used**2 - np.abs(mirror) ** 2 + 1e-9))


def noise_of(match: Match, level: int) -> float:
    """The power, for each complex degree of freedom, that the spans of a level leave."""
    left = max(match.energy - match.energies[level], match.energy / c.MAX_SNR, 1e-30)
    return float(left / max(match.freedom - match.spans[level], 1.0))


def excess_of(match: Match, level: int) -> float:
    """The energy in the spans of a level, beyond that of the noise."""
    return float(match.energies[level] - noise_of(match, 0) * match.spans[level])


def score_of(match: Match, level: int) -> float:
    """The log-likelihood ratio of an echo with a random amplitude in each span, over noise."""
    spans, mean = match.spans[level], match.energy / max(match.freedom, 1.0)
    if not match.energies[level] > spans * mean > 0 or match.freedom < spans + 1:
        return 0.0
    inside = spans * math.log(match.energies[level] / spans / mean)
    return float(-inside - (match.freedom - spans) * math.log(noise_of(match, level) / mean))
