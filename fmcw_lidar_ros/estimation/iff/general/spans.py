"""Add blocks up in spans that double in length from level to level, and climb to their peak."""

import numpy as np

from fmcw_lidar_ros.compiled.jit import inline, stage
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Row,
    Vector,
    evens,
    lane_index,
    larger,
    load,
    odds,
    root,
    singles,
    splat,
    store,
    total,
)
from fmcw_lidar_ros.compiled.vector_math import angle, cos_sin, derotate, logarithm, pair_sums
from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.general import workspace as w
from fmcw_lidar_ros.estimation.iff.general.blocks import dechirp, fold, row_of, wrapped
from fmcw_lidar_ros.estimation.iff.general.workspace import Record, Work


@inline
def _is_needed(work: Work, row: int, climbing: bool) -> bool:
    return row <= w.USED or (climbing if row <= w.TIME else work.real)


@stage
def fill_spans(work: Work, level: int, climbing: bool) -> None:
    """From the blocks. Each quarter of a chirp is padded to `stride` blocks, so spans pair up."""
    width, starts, stride = work.width, singles(work.piece_starts), work.stride
    for piece in range(work.pieces):
        start, left = int(starts[piece]), splat(starts[piece + 1] - starts[piece])
        for at in range(0, stride, LANES):
            blocks, spans = (
                row_of(work.blocks, 1, start + at),
                row_of(work.spans, 1, piece * stride + at),
            )
            inside, left = lane_index() < left, left - LANES
            used = load(blocks, w.USED * width) * inside
            store(spans, w.USED * width, used)
            _copy_two(blocks, spans, w.SUM_REAL, width, inside)
            if climbing:
                _copy_two(blocks, spans, w.SLOPE, width, used)
            if work.real:
                _copy_two(blocks, spans, w.MIRROR_REAL, width, inside)
    work.span_count = work.pieces * stride
    for at in range(work.span_count, (w.MIRROR_IMAG + 1) * width, width):
        store(work.spans, at, 0.0)
        store(work.spans, at + LANES, 0.0)
    for _ in range(level):
        _merge(work, climbing)


@inline
def _copy_two(blocks: Row, spans: Row, row: int, width: int, gain: Vector) -> None:
    store(spans, row * width, load(blocks, row * width) * gain)
    store(spans, (row + 1) * width, load(blocks, (row + 1) * width) * gain)


@stage
def _merge(work: Work, climbing: bool) -> None:
    """Go up one level."""
    count = work.span_count = (work.span_count + 1) >> 1
    end = (count + LANES - 1) & -LANES
    for row in range(w.MIRROR_IMAG + 1):
        if _is_needed(work, row, climbing):
            spans = row_of(work.spans, row, work.width)
            for at in range(0, end, LANES):
                store(spans, at, pair_sums(load(spans, 2 * at), load(spans, 2 * at + LANES)))
            store(spans, end, 0.0)


@inline
def energies_at(work: Work, rows: Row, at: int) -> tuple[Vector, Vector]:
    """What an echo of a free amplitude and phase explains of some sums, and their samples."""
    width = work.width
    x, y, used = load(rows, at), load(rows, width + at), load(rows, w.USED * width + at)
    if not work.real:
        return (x * x + y * y) / (used + 1e-9), used
    u = load(rows, w.MIRROR_REAL * width + at) * (1 - c.SPAN_RIDGE)
    v = load(rows, w.MIRROR_IMAG * width + at) * (1 - c.SPAN_RIDGE)
    explained = used * (x * x + y * y) - (u * (x * x - y * y) + v * x * y * 2.0)
    return explained * 2.0 / (used * used - (u * u + v * v) + 1e-9), used


@stage
def measure_level(work: Work, rows: Row, count: int, match: Record, level: int) -> None:
    """Give one level of a match the energy, number and score of these blocks or spans."""
    _sum_level(work, rows, count, match, level)
    _score_levels(match, level)


@stage
def measure(work: Work, match: Record, first: int, last: int) -> None:
    """Fill a match with the blocks' energy in the levels from `first` to `last`."""
    fill_spans(work, first, False)
    for level in range(first, last + 1):
        if level > first:
            _merge(work, False)
        _sum_level(work, work.spans, work.span_count, match, level)
    _score_levels(match, last)


@inline
def _sum_level(work: Work, rows: Row, count: int, match: Record, level: int) -> None:
    energy = spans = samples = splat(0.0)
    for at in range(0, count, LANES):
        each, used = energies_at(work, rows, at)
        energy, spans, samples = energy + each, spans + (used > 0.5), samples + used
    match.energy, match.freedom = work.energy, total(samples) * (0.5 if work.real else 1.0)
    match.energies[level], match.spans[level] = total(energy), total(spans)


@inline
def _score_levels(match: Record, last: int) -> None:
    """The log-likelihood ratio of an echo with a random amplitude in each span, over noise."""
    by_mean = max(match.freedom, 1.0) / max(match.energy, 1e-30)
    for at in range(0, last + 1, LANES):
        inside, spans = load(match.energies, at), load(match.spans, at)
        left = larger(match.energy - inside, match.energy / c.MAX_SNR)
        power, free = inside * by_mean / larger(spans, 1.0), match.freedom - spans
        noise = larger(left * by_mean / larger(free, 1.0), 1e-30)
        score = 0.0 - spans * logarithm(larger(power, 1.0)) - free * logarithm(noise)
        store(match.scores, at, score * (power > 1.0) * (free > 0.75))


@inline
def noise_of(match: Record, level: int) -> float:
    """The power, for each complex degree of freedom, that the spans of a level leave."""
    left = max(match.energy - match.energies[level], match.energy / c.MAX_SNR, 1e-30)
    return left / max(match.freedom - match.spans[level], 1.0)


@stage
def excess_of(match: Record, level: int) -> float:
    """The energy in the spans of a level, beyond that of the noise."""
    return match.energies[level] - noise_of(match, 0) * match.spans[level]


@inline
def power_of(work: Work, match: Record) -> float:
    """That of the echo in a sample."""
    return excess_of(match, work.line_level) / (match.freedom * (1 + work.real))


@stage
def best_level(work: Work, match: Record, lowest: int) -> int:
    best = lowest
    for level in range(lowest + 1, work.levels):
        if match.scores[level] > match.scores[best]:
            best = level
    return best


@stage
def refine(work: Work, match: Record, delay: float, doppler: float, first: int, last: int) -> None:
    """Climb to the peak of the energy in spans, from level `first` up to at most `last`.

    Each level steps to where the two halves of each span agree in phase. It keeps the steps up to
    its best level, but at least up to a line, since a neighbour would pull shorter spans.
    """
    dechirp(work, delay, doppler, work.block)
    lowest = max(first - 1, 1)
    fill_spans(work, lowest - 1, True)
    delay_delay = delay_doppler = doppler_doppler = by_delay = by_doppler = 0.0
    moved = kept = (0.0, 0.0)
    best = highest_line = -1.0
    for level in range(lowest, last + 1):
        sums = _compare_halves(work)
        delay_delay, delay_doppler = delay_delay + sums[0], delay_doppler + sums[1]
        doppler_doppler, by_delay, by_doppler = (
            doppler_doppler + sums[2],
            by_delay + sums[3],
            by_doppler + sums[4],
        )
        if level < first:  # Halves alone miss the delay of an echo that turns in their middle.
            _merge(work, True)
            continue
        least = c.STEP_RIDGE * sums[5] * min(work.lengths[level], work.chirp) ** 2 + 1e-30
        a, d = delay_delay + least * work.rate**2, doppler_doppler + least
        size = max(a * d - delay_doppler**2, 1e-300)
        step = (
            (d * by_delay - delay_doppler * by_doppler) / size,
            (a * by_doppler - delay_doppler * by_delay) / size,
        )
        by_delay = by_doppler = 0.0
        moved = moved[0] + step[0], moved[1] + step[1]
        _rotate(work, work.spans, work.span_count, step[0], step[1])
        _merge(work, True)
        measure_level(work, work.spans, work.span_count, match, level)
        score = match.scores[level]
        if level <= work.line_level or score > highest_line:
            kept, highest_line = moved, score
        best = max(best, score)
        if score < c.COHERENCE_LOST * best and level >= work.line_level:
            break
    match.delay, match.doppler = fold(work, delay) + kept[0], wrapped(doppler + kept[1])
    _rotate(work, work.blocks, work.count, kept[0], kept[1])
    work.length = 0  # The blocks are no longer those of the products.


@stage
def _compare_halves(work: Work) -> tuple[float, ...]:
    """The normal equations for the phase steps within pairs of spans, and the sum of weights."""
    spans, width, moving = work.spans, work.width, 1.0 - work.still
    aa = ab = bb = ay = by = weights = splat(0.0)
    for at in range(0, work.span_count, 2 * LANES):
        (x, u), (y, v) = _halves(spans, at), _halves(spans, width + at)
        early, late = _halves(spans, w.USED * width + at)
        weight = root((x * x + y * y) * (u * u + v * v)) / (early + late + 1e-9)
        turn = angle(*derotate(u, v, x, y))
        early, late = 1.0 / (early + 1e-9), 1.0 / (late + 1e-9)
        before, after = _halves(spans, w.SLOPE * width + at)
        slope = after * late - before * early
        before, after = _halves(spans, w.TIME * width + at)
        time = (after * late - before * early) * moving
        aa, ab, bb = (
            aa + weight * slope * slope,
            ab + weight * slope * time,
            bb + weight * time * time,
        )
        ay, by, weights = ay + weight * slope * turn, by + weight * time * turn, weights + weight
    return (
        np.float64(total(aa)),
        np.float64(total(ab)),
        np.float64(total(bb)),
        np.float64(total(ay)),
        np.float64(total(by)),
        np.float64(total(weights)),
    )


@inline
def _halves(row: Row, at: int) -> tuple[Vector, Vector]:
    first, second = load(row, at), load(row, at + LANES)
    return evens(first, second), odds(first, second)


@stage
def _rotate(work: Work, rows: Row, count: int, delay: float, doppler: float) -> None:
    """Remove the phase of a further delay and Doppler shift from the blocks or the spans."""
    width = work.width
    for at in range(0, count, LANES):
        turn = load(rows, w.SLOPE * width + at) * delay + load(rows, w.TIME * width + at) * doppler
        if rows == work.spans:
            turn /= load(rows, w.USED * width + at) + 1e-9
        cos, sin = cos_sin(turn)
        x, y = derotate(load(rows, at), load(rows, width + at), cos, sin)
        store(rows, at, x)
        store(rows, width + at, y)
        if work.real:
            place = w.MIRROR_REAL * width + at
            cos, sin = cos * cos - sin * sin, cos * sin * 2.0
            x, y = derotate(load(rows, place), load(rows, place + width), cos, sin)
            store(rows, place, x)
            store(rows, place + width, y)


@stage
def climb(work: Work, match: Record, delay: float, doppler: float, first: int) -> None:
    """Refine as far up as it gains, and measure every level."""
    refine(work, match, delay, doppler, first, work.levels - 1)
    measure(work, match, 0, work.levels - 1)


@stage
def measure_echo(work: Work, match: Record, delay: float, doppler: float) -> None:
    """Measure every level just there."""
    dechirp(work, delay, doppler, work.block)
    measure(work, match, 0, work.levels - 1)
