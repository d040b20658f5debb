"""Remove a guessed echo's phase from the beam, and measure what is left in blocks and spans."""

import math

import numpy as np

from fmcw_lidar_ros.compiled.jit import inline, stage
from fmcw_lidar_ros.compiled.simd import LANES, absolute, lane_index, load, splat, store, total
from fmcw_lidar_ros.compiled.vector_math import clear_after, cos_sin, sum_blocks, wrap
from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.general import workspace as w
from fmcw_lidar_ros.estimation.iff.general.workspace import Record, Work


@inline
def wrapped(cycles: float) -> float:
    return cycles - np.rint(cycles)


@inline
def fold(s: Record, delay: float) -> float:
    """The same delay within those that are searched, or else the nearest of them."""
    low = s.first - s.guard
    if s.last - s.first >= s.period:
        delay -= s.period * np.floor((delay - low) / s.period)
    return min(delay if delay > low else low, s.last + s.guard)


@stage
def echo_phase(work: Work, delay: float, doppler: float) -> None:
    """Fill the echo's rows of `work.samples`."""
    s, laser, rows = work.state, work.laser, work.samples
    delay, shift = fold(s, delay), wrapped(doppler + s.offset)
    whole = math.floor(delay)
    part, ramp = splat(delay - whole), wrap(lane_index() * shift)
    for at in range(0, s.samples, LANES):
        now, late = s.origin + at, s.origin + at - whole
        bend = part * load(laser[w.BEND], late)
        midway = load(laser[w.FREQUENCY], late) - bend
        sent = load(laser[w.PHASE], now) - load(laser[w.PHASE], late)
        store(rows[w.ECHO_PHASE], at, wrap(part * midway + (sent + ramp + wrapped(shift * at))))
        store(rows[w.ECHO_SLOPE], at, midway - bend)
        stretch = load(laser[w.STRETCH], now)
        same = (absolute(stretch - load(laser[w.STRETCH], late - 1)) < 0.5) * (stretch > 0.5)
        store(rows[w.ECHO_USED], at, load(rows[w.KEPT], at) * same)


@stage
def dechirp(work: Work, length: int) -> None:
    """Fill `work.blocks` from the beam and the echo's rows, in blocks of this length."""
    s, rows, blocks = work.state, work.samples, work.blocks
    energy = 0.0
    for at in range(0, s.samples, LANES):
        used = load(rows[w.ECHO_USED], at)
        cos, sin = cos_sin(load(rows[w.ECHO_PHASE], at))
        x, y = load(rows[w.REAL], at) * used, load(rows[w.IMAG], at) * used
        store(blocks[w.SUM_REAL], at, x * cos + y * sin)
        store(blocks[w.SUM_IMAG], at, y * cos - x * sin)
        if s.real:
            store(blocks[w.MIRROR_REAL], at, (cos * cos - sin * sin) * used)
            store(blocks[w.MIRROR_IMAG], at, cos * sin * used * -2.0)
        store(blocks[w.USED], at, used)
        store(blocks[w.SLOPE], at, load(rows[w.ECHO_SLOPE], at) * used)
        energy += total(x * x + y * y)  # In doubles: a strong echo leaves a millionth of it.
    for row in range(w.SLOPE + 1):
        if s.real or row not in (w.MIRROR_REAL, w.MIRROR_IMAG):
            clear_after(blocks[row], s.samples)
            sum_blocks(blocks[row], s.samples, length)
    s.length, s.count, s.energy = length, (s.samples + length - 1) // length, energy
    for at in range(0, s.count, LANES):
        store(blocks[w.SLOPE], at, load(blocks[w.SLOPE], at) / (load(blocks[w.USED], at) + 1e-30))


@inline
def solve_amplitude(sums: complex, mirror: complex, used: float, ridge: float) -> complex:
    """Solve sums = used x amplitude + mirror x conjugate(amplitude)."""
    mirror *= 1 - ridge
    size = used * used - mirror.real**2 - mirror.imag**2 + 1e-9
    return (used * sums - mirror * sums.conjugate()) * (1 / size)


@inline
def energy_between(work: Work, low: int, high: int) -> tuple[float, float]:
    """What an echo of a free amplitude and phase explains of some blocks, and their samples."""
    blocks, sums, mirror, used = work.blocks, 0j, 0j, 0.0
    for at in range(np.uint64(low), np.uint64(high)):
        sums += complex(blocks[w.SUM_REAL, at], blocks[w.SUM_IMAG, at])
        mirror += complex(blocks[w.MIRROR_REAL, at], blocks[w.MIRROR_IMAG, at])
        used += blocks[w.USED, at]
    amplitude = solve_amplitude(sums, mirror, used, c.SPAN_RIDGE)
    return (amplitude.conjugate() * sums).real * (1 + work.state.real), used


@stage
def span_energy(work: Work, level: int) -> tuple[float, float, float]:
    """The energy in a level's spans, how many hold samples, and the ripple of their power.

    The spans of level 0 are the blocks, whatever their length.
    """
    edges = work.edges[work.levels[level].start : work.levels[level].end + 1]
    energy = spans = powers = squares = 0.0
    for span in range(len(edges) - 1 if level else work.state.count):
        low, high = (edges[span], edges[span + 1]) if level else (span, span + 1)
        each, used = energy_between(work, low, high)
        if used > 0:
            energy, spans = energy + each, spans + 1
            powers, squares = powers + each / used, squares + (each / used) ** 2
    return energy, spans, squares * spans / (powers * powers + 1e-300) - 1


@stage
def measure(work: Work, match: Record, first: int, last: int) -> None:
    """Fill a match with the blocks' energy in the levels from `first` to `last`."""
    used = splat(0.0)
    for at in range(0, work.state.count, LANES):
        used += load(work.blocks[w.USED], at)
    match.energy, match.freedom = work.state.energy, total(used) / (1 + work.state.real)
    for level in range(first, last + 1):
        match.energies[level], match.spans[level], _ = span_energy(work, level)


@stage
def noise_of(match: Record, level: int) -> float:
    """The power, for each complex degree of freedom, that the spans of a level leave."""
    left = max(match.energy - match.energies[level], match.energy / c.MAX_SNR, 1e-30)
    return left / max(match.freedom - match.spans[level], 1.0)


@stage
def excess_of(match: Record, level: int) -> float:
    """The energy in the spans of a level, beyond that of the noise."""
    return match.energies[level] - noise_of(match, 0) * match.spans[level]


@stage
def score_of(match: Record, level: int) -> float:
    """The log-likelihood ratio of an echo with a random amplitude in each span, over noise."""
    spans, mean = match.spans[level], match.energy / max(match.freedom, 1.0)
    if not match.energies[level] > spans * mean > 0 or match.freedom < spans + 1:
        return 0.0
    inside = spans * math.log(match.energies[level] / spans / mean)
    return -inside - (match.freedom - spans) * math.log(noise_of(match, level) / mean)


@stage
def best_level(match: Record, lowest: int, levels: int) -> int:
    best, highest = lowest, -1.0
    for level in range(lowest, levels):
        score = score_of(match, level)
        if score > highest:
            best, highest = level, score
    return best


@stage
def refine(work: Work, match: Record, delay: float, doppler: float, first: int, last: int) -> None:
    """Climb to the peak of the energy in spans, from level `first` up to at most `last`.

    Spans shorter than a line are never the last that it climbs on, as a neighbour would pull it.
    The match gets every level's energy, or just that one's if the two are the same.
    """
    s, best = work.state, 0.0
    match.delay, match.doppler = fold(s, delay), doppler
    echo_phase(work, delay, doppler)
    dechirp(work, s.block)
    for level in range(first, last + 1):
        for _ in range(c.NEWTON_STEPS if last >= s.line_level else 0):
            _newton_step(work, match, level)
        measure(work, match, level, level)
        score = score_of(match, level)
        best = max(best, score)
        if score < c.COHERENCE_LOST * best and level >= s.line_level:
            break
    match.doppler = wrapped(match.doppler)
    if first < last or last == len(work.levels) - 1:
        measure(work, match, 0, len(work.levels) - 1)


@inline
def _newton_step(work: Work, match: Record, level: int) -> None:
    s, blocks = work.state, work.blocks
    weights = by_delay = by_doppler = delay_delay = delay_doppler = doppler_doppler = 0.0
    for span in range(work.levels[level].start, work.levels[level].end):
        sums = slope_sums = time_sums = 0j
        used = slopes = times = slope_slope = slope_time = time_time = 0.0
        low = work.edges[span]
        for at in range(np.uint64(low), np.uint64(work.edges[span + 1])):
            value, count = (
                complex(blocks[w.SUM_REAL, at], blocks[w.SUM_IMAG, at]),
                blocks[w.USED, at],
            )
            slope, time = np.float64(blocks[w.SLOPE, at]), (np.float64(at) - low) * s.block
            sums, slope_sums, time_sums = (
                sums + value,
                slope_sums + slope * value,
                time_sums + time * value,
            )
            used, slopes, times = used + count, slopes + count * slope, times + count * time
            slope_slope, time_time = slope_slope + count * slope**2, time_time + count * time**2
            slope_time += count * slope * time
        if used > 0:
            mean = sums.conjugate() * (1 / used)
            power = mean.real**2 + mean.imag**2
            weights += used * power
            by_delay += (mean * slope_sums).imag / (2 * np.pi)
            by_doppler += (mean * time_sums).imag / (2 * np.pi)
            delay_delay += power * max(slope_slope - slopes * slopes / used, 0.0)
            delay_doppler += power * (slope_time - slopes * times / used)
            doppler_doppler += power * (time_time - times * times / used)
    if s.still:
        by_doppler = delay_doppler = doppler_doppler = 0.0
    least = weights * s.block**2 + 1e-30  # A span of one block has no curvature at all.
    a = delay_delay + c.NEWTON_RIDGE * (delay_delay + least * s.rate**2)
    d = doppler_doppler + c.NEWTON_RIDGE * (doppler_doppler + least)
    size = max(a * d - delay_doppler**2, 1e-300)
    delay = (d * by_delay - delay_doppler * by_doppler) / size
    doppler = (a * by_doppler - delay_doppler * by_delay) / size
    turn = math.sqrt(max(delay * by_delay + doppler * by_doppler, 0.0) / max(weights, 1e-30))
    scale = c.MAX_NEWTON_TURN / max(turn, c.MAX_NEWTON_TURN)
    delay, doppler = delay * scale, doppler * scale
    match.delay, match.doppler = match.delay + delay, match.doppler + doppler
    for at in range(0, s.count, LANES):
        time = (lane_index() + at) * s.block + (s.block - 1) / 2
        cos, sin = cos_sin(load(blocks[w.SLOPE], at) * delay + time * doppler)
        for row in range(w.SUM_REAL, w.MIRROR_REAL + s.real, 2):
            x, y = load(blocks[row], at), load(blocks[row + 1], at)
            store(blocks[row], at, x * cos + y * sin)
            store(blocks[row + 1], at, y * cos - x * sin)
            cos, sin = cos * cos - sin * sin, cos * sin * 2.0
