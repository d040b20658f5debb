"""Fit and weigh 16 dechirped readings at once, one in each lane: equations (5) to (8)."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.jit import inline, routine
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Singles,
    absolute,
    aligned,
    choose,
    imag,
    lane,
    larger,
    load,
    padded,
    planes,
    real,
    root,
    smaller,
    splat,
    store,
    transpose,
)
from fmcw_lidar_ros.compiled.vector_math import angle, log, logarithm
from fmcw_lidar_ros.estimation.iff import likelihood
from fmcw_lidar_ros.estimation.iff.blocks import (
    Blocks,
    follow,
    make_blocks,
    measure,
    pivot_of,
    pull_in,
    remove_mirror,
    rotate,
    to_lanes,
)
from fmcw_lidar_ros.estimation.iff.dechirp import Dechirped, dechirp, frequencies, sum_into_row
from fmcw_lidar_ros.estimation.iff.fit import Fit, drift, laser_covariance, make_fit, solve
from fmcw_lidar_ros.estimation.iff.laser import Laser
from fmcw_lidar_ros.estimation.iff.model import Model
from fmcw_lidar_ros.estimation.iff.phases import BY_DELAY, BY_DOPPLER, ROWS, STEP, average, unwrap
from fmcw_lidar_ros.estimation.iff.priors import log_prior, trigger_prior
from fmcw_lidar_ros.estimation.iff.speckle import speckle_variance
from fmcw_lidar_ros.estimation.iff.state import (
    DOUBTFUL,
    LEAST_NOISE,
    Beam,
    Slots,
    is_possible,
    is_steady,
    lag_of,
    within_reach,
    wrapped,
)

_SMOOTHING_SNR = 2.5  # On either side of a block. The smoothed phase then has an SNR of 10 dB.
_MOVED = 0.1  # Cycles in a block. A reading that is so far off loses 0.15 dB of its sums.
_COLOURED = 2.0  # Deviations by which the noise beside an echo must exceed the beam's to count.
_OWN_SHARE = 0.4  # Of the power in its blocks. Narrow noise has less in any one line.
_UNEVEN = 0.028  # Of the power: what a second echo with 6% of it changes of the size.
# Over more, the steady part of a faint echo may be worth more than following its phase noise.
_MANY_BLOCKS = 256
_DRAWN = 1.5  # Cells of its proposer.
_APART_CYCLES = 0.6  # Of another echo's beat on either side of a block, which leave 7% of it.
_MAX_SNR = 1e7  # Single precision and polynomial sines allow no more.
# What a reading brings to its lane.
_DELAY, _LAG, _SPAN, _NOISE, _LATE, _APART = range(0, 6 * LANES, LANES)


class Lanes(NamedTuple):
    owners: NDArray[np.intp]
    """The slot of each lane's reading."""
    triggers: NDArray[np.float64]
    """Those for which the lanes hold the laser's own frequencies."""
    given: Singles
    rows: Dechirped
    """The block sums, reading by reading."""
    blocks: Blocks
    evidence: Singles
    evidence_rows: Singles
    steps: Singles
    fit: Fit


def make_lanes(model: Model) -> Lanes:
    size = LANES * padded(model.blocks)
    rows = Dechirped(planes(size), planes(size), aligned(size))
    owners, given = np.zeros(LANES, np.intp), aligned(6 * LANES)
    steps = aligned((model.blocks + model.segment + 1) * STEP)
    return Lanes(
        owners,
        np.full(LANES, math.nan),
        given,
        rows,
        make_blocks(model),
        aligned(LANES * padded(model.blocks + 1)),
        aligned(LANES * padded(model.blocks + 1)),
        steps,
        make_fit(model),
    )


@inline
def enter(
    model: Model, laser: Laser, slots: Slots, beam: Beam, dechirped: Dechirped, lanes: Lanes, k: int
) -> None:
    """Dechirp a beam's next reading into lane `k`."""
    reading, blocks = slots.readings[beam.slot, beam.dechirped], lanes.blocks
    is_full = model.real or beam.blanked > 0 or not laser.is_whole
    wanted = reading.delay, reading.doppler, reading.trigger
    dechirp(model, laser, beam, slots.samples, slots.kept, wanted, dechirped, is_full)
    sum_into_row(model, dechirped, lanes.rows, k * (len(lanes.rows.weights) // LANES), is_full)
    trigger = reading.trigger + beam.late
    frequencies(model, laser, beam.table, trigger - reading.delay, blocks.echoed, k)
    if trigger != lanes.triggers[k] or laser.stride or beam.seam:
        lanes.triggers[k] = math.nan if beam.seam else trigger
        frequencies(model, laser, beam.table, trigger, blocks.sent, k)
        for block in range(model.blocks):
            joined = laser.joined[np.uintp(beam.table + block * model.block)]
            is_seam = beam.seam > 0 and abs(block * model.block - beam.seam) < model.block
            blocks.joined[np.uintp(block * LANES + k)] = joined * (not is_seam)
    lanes.owners[k], lanes.given[_DELAY + k] = beam.slot, abs(reading.delay)
    # The beat of two surfaces looks like phase noise, of which a later alias may have more. So all
    # their readings are allowed the same.
    first = slots.readings[beam.slot, 0].first_delay
    lanes.given[_LAG + k] = abs(lag_of(model, first) if beam.has_two_lines else reading.delay)
    lanes.given[_SPAN + k] = reading.span / model.block
    # Phase noise leaves the power of I/Q steady, so its ripple is all from additive noise.
    ripple = 1.0 if model.real else min(beam.ripple, 1.0)
    lanes.given[_NOISE + k] = ripple / (1 + math.sqrt(1 - ripple))
    lanes.given[_LATE + k] = reading.trigger != 0
    lanes.given[_APART + k] = (
        _APART_CYCLES / (beam.separation * model.block)
        if beam.has_two_lines and beam.separation
        else 0.0
    )
    beam.dechirped += 1


@routine
def weigh(model: Model, slots: Slots, lanes: Lanes, count: int) -> None:
    """Fit and weigh the readings in the first `count` lanes, and write down the results."""
    blocks, given, per_power = lanes.blocks, lanes.given, (1 + model.real) / model.block
    delay, lag, span = load(given, _DELAY), load(given, _LAG), 0.25 * load(given, _SPAN)
    used = to_lanes(model, lanes.rows, blocks)
    faintest = 0.5 * model.threshold / used
    echo, roughness, radial = measure(model, blocks, used)
    rest = larger(larger(1.0 - echo * per_power, radial), LEAST_NOISE)
    snr = larger(echo - 2.0 / root(used) - larger(radial - 1.0, 0.0), faintest) / rest
    longest = smaller(1.5 / likelihood.phase_walk(model, lag, snr), model.chirp / model.block / 4)
    memory = smaller(larger(_SMOOTHING_SNR / snr, load(given, _APART)), longest)
    if model.real:
        remove_mirror(model, blocks, smaller(memory, span), smaller(2.0 * span, longest))
    later = faster = splat(0.0)
    for spans in (smaller(memory, span), memory):
        by_delay, by_doppler = pull_in(model, blocks, spans)
        rotate(model, blocks, by_delay, by_doppler, splat(0.0))
        later, faster = later + by_delay, faster + by_doppler
    keep = memory / (1.0 + memory)
    follow(model, blocks, keep)
    echo, roughness, radial = measure(model, blocks, used)
    steady, weaker, size = likelihood.coherence(model, blocks, keep)
    steady = larger(steady, faintest)
    # The blocks' energy measures a strong echo best, and their coherence a weak one.
    echo = choose(echo > 8.0 / root(used), larger(echo, steady), steady)
    noise = choose(echo * per_power > 1.0, roughness, 1.0 - echo * per_power)
    noise = larger(smaller(noise, load(given, _NOISE)), 1 / _MAX_SNR)
    speckle = speckle_variance(model, blocks, echo, noise, used)

    spread = larger(radial - 2.0 * noise, 0.0) / (echo * (2 * math.pi * model.block) ** 2)
    uneven = larger(echo - size * size + 0.5 * larger(1.0 - echo * per_power, 0.0), 0.0)
    radial = choose(load(given, _APART), larger(2.0 * uneven, radial), radial)
    white = choose(radial > 2.0 * noise, radial, noise)
    unwrap(model, blocks, echo, white, roughness, delay, lanes.steps)
    freedom = average(model, delay, lanes.steps, lanes.fit.rows)
    laser_step = laser_covariance(model, delay, lanes.fit.covariance)
    solution = solve(model, lanes.fit, freedom, delay, load(given, _LATE))
    by_delay, by_doppler, trigger, delay_variance, doppler_variance, _, misfit, cost, trade = (
        solution
    )
    summed = rotate(model, blocks, by_delay, by_doppler, trigger)
    later, faster = later + by_delay, faster + by_doppler
    middle = (model.samples - 1) / 2
    phase = angle(real(summed), imag(summed)) + faster * (middle - pivot_of(model))

    rest = larger(1.0 - steady * per_power, LEAST_NOISE)
    walk = likelihood.phase_walk(model, lag, steady / rest)
    colour = roughness - 0.5 * echo * walk
    change = by_delay, by_doppler, trigger
    walk = larger(walk, drift(model, lanes.fit, lanes.steps, laser_step, change))
    if model.blocks > _MANY_BLOCKS:
        walk = likelihood.best_walk(model, blocks, steady, rest, walk, lanes.evidence)
    score = likelihood.steady(model, blocks, steady, rest, walk, lanes.evidence)
    deficit = likelihood.largest_deficit(model, lanes.evidence, echo)
    stride = slots.evidence.shape[2]
    for at in range(0, stride, LANES):
        transpose(lanes.evidence, at * LANES, LANES, lanes.evidence_rows, at, stride)
    margin = 1.0 + _COLOURED * 1.2 / root(used)
    colour = choose(colour > margin, colour, 1.0)
    fading = likelihood.fading(model, blocks, echo, colour, walk)
    coloured = used * (colour - 1.0 - logarithm(colour))
    moved = (absolute(later) + absolute(trigger)) * model.rate + absolute(faster)
    doubt = (misfit - 1.0) * root(0.5 * freedom)

    for k in range(count):
        beam = slots.beams[lanes.owners[k]]
        reading, blocks_used = slots.readings[beam.slot, beam.weighed], np.float64(lane(used, k))
        reading.phase = lane(phase, k) + reading.doppler * middle
        reading.delay = within_reach(model, reading.delay + lane(later, k))
        reading.doppler = model.offset + wrapped(reading.doppler + lane(faster, k) - model.offset)
        late = reading.trigger + lane(trigger, k)
        reading.trigger = min(max(late, -model.max_trigger), model.max_trigger)
        reading.has_moved = lane(moved, k) * model.block > _MOVED and reading.span < model.chirp * 2
        reading.power, reading.steady_power = lane(echo, k) * per_power, lane(steady, k) * per_power
        chance = max(1 - reading.power, 0.0) / math.sqrt(blocks_used) / lane(echo, k)
        changes = lane(uneven, k) / lane(echo, k)
        reading.is_uneven = max(changes, chance) > min(_UNEVEN, _UNEVEN / 4 + 3 * chance)
        reading.is_faint = chance > _UNEVEN / 2
        reading.steady_delay = reading.delay + reading.trigger * lane(trade, k)
        reading.spread, reading.deficit = lane(spread, k), lane(deficit, k)
        reading.noise, reading.beat_variance = lane(noise, k), lane(speckle, k)
        reading.delay_variance = lane(delay_variance, k)
        reading.doppler_variance = lane(doppler_variance, k)
        reading.prior = log_prior(model, reading.delay, reading.doppler) - lane(cost, k)
        if reading.trigger or reading.first_trigger:
            reading.prior += trigger_prior(
                model, reading.delay, reading.first_trigger, reading.trigger
            )
        # The noise power is fitted too, which matters once the echo is much of the beam.
        left, tint = np.float64(lane(rest, k)), np.float64(lane(colour, k))
        ratio = lane(score, k) + blocks_used * lane(steady, k) / left
        ratio += blocks_used / per_power * (1 - 1 / left - log(left))
        reading.score = max(ratio, lane(fading, k) + lane(coloured, k))
        if beam.has_two_lines and reading.steady_power > _OWN_SHARE * reading.power:
            tint = np.float64(1)  # What looks like colour is the other surface.
        is_white = tint == 1 or is_steady(model, beam)
        reading.significance = reading.score if is_white else lane(fading, k)
        if not (
            reading.score > -math.inf and is_possible(model, reading.delay, reading.first_trigger)
        ):
            reading.score = reading.significance = reading.prior = -1e9
            # The laser's tables end with the possible readings.
            reading.delay, reading.doppler = reading.first_delay, reading.first_doppler
            reading.trigger = reading.first_trigger
        is_drawn = lane(moved, k) * reading.span > _DRAWN and reading.span < model.chirp
        if is_drawn and beam.has_two_lines and beam.proposed > 1:
            # The other surface drew it away. As it was proposed, it can still be its partner.
            reading.delay, reading.doppler = reading.first_delay, reading.first_doppler
            reading.score = reading.significance = reading.trigger = reading.delay_variance = (
                reading.doppler_variance
            ) = 0.0
        reading.misfit = max(1.0, lane(roughness, k) / left / lane(margin, k))
        reading.weaker_chirp = lane(weaker, k) / max(min(lane(roughness, k), 1.0), left, tint)
        reading.doubt, reading.freedom = lane(doubt, k), lane(freedom, k)
        _keep(model, slots, beam, lanes, k, lane(by_delay, k), lane(by_doppler, k))
        beam.weighed += 1


@inline
def _keep(
    model: Model, slots: Slots, beam: Beam, lanes: Lanes, k: int, later: float, faster: float
) -> None:
    """Copy out of lane `k` what the decision may need."""
    reading, evidence = (
        slots.readings[beam.slot, beam.weighed],
        slots.evidence[beam.slot, beam.weighed],
    )
    for at in range(0, len(evidence), LANES):
        store(evidence, at, load(lanes.evidence_rows, k * len(evidence) + at))
    if reading.doubt > DOUBTFUL and reading.significance > model.threshold:
        rows = slots.rows[beam.slot, beam.weighed]
        for row in range(len(rows)):
            rows[row] = lanes.fit.rows[row * LANES + k]
        for at in range(0, len(rows), ROWS):
            by_delay, by_doppler = rows[at + BY_DELAY // LANES], rows[at + BY_DOPPLER // LANES]
            rows[at] -= later * by_delay + faster * by_doppler
