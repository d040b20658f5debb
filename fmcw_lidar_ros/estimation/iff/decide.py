"""Decide among a beam's readings by their posterior odds: equation (9)."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.jit import inline, routine
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Planes,
    Singles,
    Vector,
    absolute,
    complex_of,
    imag,
    larger,
    load,
    real,
    splat,
    times_conjugate,
    total,
)
from fmcw_lidar_ros.compiled.vector_math import wrap
from fmcw_lidar_ros.estimation.iff.dechirp import frequency_at, place_of
from fmcw_lidar_ros.estimation.iff.laser import Laser
from fmcw_lidar_ros.estimation.iff.model import Model
from fmcw_lidar_ros.estimation.iff.priors import BEFORE, BEYOND, INSIDE, log_prior, zone_of
from fmcw_lidar_ros.estimation.iff.rivals import allow_for_a_jump, is_same, shared_beats
from fmcw_lidar_ros.estimation.iff.state import DOUBTFUL, Beam, Reading, is_steady, wrapped
from fmcw_lidar_ros.estimation.status import Status

VALID, EMPTY, UNUSABLE, AMBIGUOUS, SKIPPED, TOO_NEAR, TOO_FAR = map(int, Status)

DOUBT = 0.02  # A point needs odds of 50 to 1.
OPEN_DOUBT = 0.002  # Open space needs 500 to 1.
_HIDING_DOUBT = 0.1  # An echo that is 10 to 1 beyond the gate lets the search go on.
_AT_OFFSET = 3.0  # For an echo with no beat to speak of, much of which goes with the offset.
# Within these cells of a zero beat, trials gave errors of about so many: always, and at 0 dB.
_OFFSET_CELLS, _PULL, _PULL_BY_NOISE = 1.2, 0.03, 0.2
_SHARED = 0.2  # Two readings whose beats agree in this share of a beam cannot both be echoes.
# Of an echo's power. Speckle leaves pi / 4; with less, most of the beam has none.
_LEAST_STEADY = 0.4
_SPECKLED = 0.6  # The same, from which on a wider search would find no better reading.
_LONE, _MOSTLY = 0.92, 0.7  # An echo with the first share of a beam needs the second explained.
_ROUGH, _SMOOTH = 2.0, 0.8  # The misfit and the steady share of an echo that a block smears.
_RULED_SHARE = 3.0  # Times the threshold. No receiver's colour lifts noise that far.
# The correlation of neighbouring samples that noise or a faint echo may give.
_CHANCE_COLOUR = 0.12
_BEATING = 0.06  # The ripple from a second echo with 3% of the power.
_WINGS = 0.3  # Radians squared of phase noise, from which a line has wings out to 1 / delay.
_IN_BLOCKS = 0.7  # Cycles in a block. A beat that is so far off keeps a seventh of its power there.
_PROMISING = 0.6  # Of the threshold. A wrong alias may cost a reading the rest.
_LEFT_OUT_DOUBT = 0.03  # Of the score that is left out: how far that may move the rest, by the fit.
_FOLD_CELLS = 3.0  # Nearer than this, a beat's peak and its mirror image's run together.
_EXPLAINED = 0.85  # Of a steady echo's power, phase noise leaves at least this to the likelihood.
_LINE_SHARE = 0.15  # A receiver's colour puts less than this of a beam's power into one line.
# More wild samples than glitches give, without and with their skirts: a burst, maybe the echo.
_BLANKED_SHARE, _WITH_SKIRTS = 0.02, 0.06
_IN_LINE = 1.0  # Line widths. Readings that are so close have caught peaks of one line.
_FOLLOWED_LINE = 0.02  # Cycles a sample. At an SNR of 0 dB, half of such a line is followed.
_FOLLOWED_LOSS = 0.2  # Of its power, which an echo may lose to phase noise without a slip.
# Times the variance of two lasers' mean beat. It makes the deviations honest at -3 dB.
_SLIPS = 6.0
_PER_DEVIATION = 1.8  # The log-likelihood ratio of a faint chirp, for each deviation that it shows.


@routine
def beats_of(model: Model, laser: Laser, beam: Beam, reading: Reading) -> Vector:
    if not reading.has_beats:
        for probe in range(LANES):
            time = (probe + 0.5) * model.samples / LANES + reading.trigger
            if model.measured and model.ramps:  # Single samples of a measured sweep are too noisy.
                is_up = (time - model.first_turn) % model.period < model.rise
                beat = reading.delay * (model.up if is_up else model.down)
            elif abs(reading.delay) < 1:  # Single precision would lose the difference below.
                beat = 2 * laser.curvature[place_of(beam.table, time)[0]] * reading.delay
            else:
                then = frequency_at(laser, beam.table, time - reading.delay)
                beat = frequency_at(laser, beam.table, time) - then
            reading.beats[probe] = wrapped(beat + reading.doppler)
        reading.has_beats = True
    return load(reading.beats, 0)


@inline
def agreement(model: Model, one: Vector, other: Vector, tolerance: float) -> float:
    """The share of a beam in which two sets of beats agree."""
    same, mirrored = absolute(wrap(one - other)), absolute(wrap(one + other))
    return float(total(larger(same < tolerance, (mirrored < tolerance) * model.real)) / LANES)


@routine
def overlap(model: Model, laser: Laser, beam: Beam, one: Reading, other: Reading) -> float:
    """The share of a beam in which two readings claim the same signal."""
    tolerance = max(2 / model.chirp, 4 * math.sqrt(one.doppler_variance + other.doppler_variance))
    beats = beats_of(model, laser, beam, one), beats_of(model, laser, beam, other)
    return agreement(model, beats[0], beats[1], tolerance)


@routine
def rank(model: Model, laser: Laser, beam: Beam, readings: NDArray[Any], evidence: Singles) -> int:
    """Give each reading its odds, and return the number of the best."""
    weighed, top, best = readings[: beam.weighed], 0, 0
    for k, reading in enumerate(weighed):
        top = k if reading.score > weighed[top].score else top
    doubt, latest = weighed[top].misfit if beam.weighed else 1.0, 0.0
    if model.measured and beam.weighed:
        for reading in weighed:
            latest = max(latest, reading.delay * (reading.score > weighed[top].score / 3))
        left_out = 1 - _common_share(model, laser, beam, evidence[top], latest)
        doubt += _LEFT_OUT_DOUBT * left_out * max(weighed[top].score, 0.0)
    for k, reading in enumerate(weighed):
        share = _common_share(model, laser, beam, evidence[k], latest) if model.measured else 1.0
        reading.odds = reading.score * share / doubt + reading.prior
        best = k if reading.odds > weighed[best].odds else best
    has_images = model.real and model.ramps == 2 and beam.weighed > 1
    return allow_for_a_jump(model, weighed, best) if has_images else best


@inline
def _common_share(
    model: Model, laser: Laser, beam: Beam, evidence: Singles, latest: float
) -> float:
    """The share of a reading's evidence that lies where a rival as late as `latest` counts too.

    A measured sweep is not known before each of its stretches, so a later echo counts in less of a
    beam. That says nothing against it.
    """
    common, since = 0.0, 0
    for k in range(model.blocks):
        since = since + model.block if laser.joined[beam.table + k * model.block] else 0
        common += (evidence[k + 1] - evidence[k]) * (since > latest + model.block)
    return (
        min(max(common / evidence[model.blocks], 0.0), 1.0) if evidence[model.blocks] > 0 else 0.0
    )


@inline
def is_promising(model: Model, reading: Reading) -> bool:
    return reading.significance > _PROMISING * model.threshold


@routine
def favourite(model: Model, readings: NDArray[Any], best: Reading) -> int:
    """Of the readings with the best one's beats, the best of those that an FFT lidar would give."""
    number, most = 0, -math.inf
    for k, reading in enumerate(readings):
        odds = log_prior(model, reading.delay, reading.doppler) + 1e-4 * reading.score
        if odds > most and is_promising(model, reading) and shared_beats(model, best, reading) == 2:
            number, most = k, odds
    return number


@routine
def verdict(
    model: Model,
    laser: Laser,
    beam: Beam,
    readings: NDArray[Any],
    best: Reading,
    odds: NDArray[np.float64],
) -> int:
    """The status of an echo. `odds` has those of the rivals that were not weighed, by zone."""
    for reading in readings[: beam.weighed]:
        relative = reading.odds - best.odds + _AT_OFFSET * (_cells_from_zero(model, reading) < 1)
        if not relative > 2 * math.log(OPEN_DOUBT):
            continue
        if is_same(model, best, reading.delay, reading.doppler):
            continue
        if _beats_apart(model, best, reading) < _IN_LINE * line_width(model, best):
            continue
        is_faint = reading.significance < model.threshold
        if is_faint or overlap(model, laser, beam, best, reading) >= _SHARED:
            odds[zone_of(model, reading.delay)] += math.exp(relative)
    if model.moving:  # On a chirp that hardly shows the echo, its beat might be in any cell.
        odds[INSIDE] += (
            model.chirp if model.ramps else min(model.chirp, best.significance)
        ) * math.exp(min(-_PER_DEVIATION * best.weaker_chirp, 0.0))
    odds[INSIDE] += math.exp(min(best.swapped, 0.0))
    least = _LEAST_STEADY / (1 + line_width(model, best) / _FOLLOWED_LINE)
    if best.steady_power < least * best.power and not (is_steady(model, beam) or beam.is_crowded):
        return AMBIGUOUS
    if misses_much(model, beam, best):
        return AMBIGUOUS
    zone = zone_of(model, best.delay)
    if zone == INSIDE:
        return VALID if odds[INSIDE] + odds[BEFORE] + odds[BEYOND] < DOUBT else AMBIGUOUS
    if zone == BEFORE:
        return TOO_NEAR if odds[INSIDE] < DOUBT * (1 + odds[BEFORE]) else AMBIGUOUS
    is_open = odds[INSIDE] + odds[BEFORE] < OPEN_DOUBT * (1 + odds[BEYOND])
    return TOO_FAR if is_open else AMBIGUOUS


@inline
def _cells_from_zero(model: Model, reading: Reading) -> float:
    return (abs(reading.delay) * model.rate + abs(wrapped(reading.doppler))) * model.chirp


@inline
def line_width(model: Model, reading: Reading) -> float:
    """That of an echo's spectrum, at half its height; or 0 within the coherence length."""
    is_incoherent = 4 * math.pi**2 * model.diffusion * reading.delay > 1
    return 4 * math.pi * model.diffusion * is_incoherent


@inline
def _beats_apart(model: Model, one: Reading, other: Reading) -> float:
    return abs(one.delay - other.delay) * model.rate + abs(wrapped(one.doppler - other.doppler))


@inline
def slip_variance(model: Model, reading: Reading) -> float:
    """What each chirp's beat gains where the phase of a broad line is not followed.

    Each step of the laser is undone a delay later, but a slipped cycle stays.
    """
    lost = max(1 - reading.steady_power / reading.power - _FOLLOWED_LOSS, 0.0)
    return _SLIPS * lost * line_width(model, reading) / (2 * math.pi * model.chirp)


@inline
def is_chance(model: Model, best: Reading) -> bool:
    """Noise that passes the threshold is mostly ambiguous, so that status needs a little more."""
    return best.status == AMBIGUOUS and best.significance < model.threshold + math.log(2)


@inline
def is_likely_beyond(model: Model, best: Reading, odds: NDArray[np.float64]) -> bool:
    """Whether an echo would not hide another, though it is too doubtful to stand for open space."""
    is_beyond = zone_of(model, best.delay) == BEYOND
    return bool(is_beyond and odds[INSIDE] + odds[BEFORE] < _HIDING_DOUBT * (1 + odds[BEYOND]))


@inline
def is_whole(model: Model, readings: NDArray[Any], best: Reading, evidence: Singles) -> bool:
    """Whether a reading has most of the echo that any sees, in all but one eighth of the beam."""
    gaps = 0
    for part in range(8):
        gaps += evidence[(part + 1) * model.blocks // 8] <= evidence[part * model.blocks // 8]
    seen = 0.0
    for reading in readings:
        seen = max(seen, reading.power)
    return gaps <= 1 and best.steady_power > _SPECKLED * seen


@inline
def explains(beam: Beam, reading: Reading) -> bool:
    """Whether a reading holds all of a beam's steady power, so that no other can have as much."""
    return reading.steady_power > _EXPLAINED * math.sqrt(1 - beam.ripple)


@inline
def misses_much(model: Model, beam: Beam, reading: Reading) -> bool:
    """Whether the beam's ripple shows a lone echo, of which a reading has only a part."""
    share = math.sqrt(max(1 + model.real - beam.ripple, 0.0) / (1 + 0.5 * model.real))
    return share > _LONE and reading.power < _MOSTLY * share


@inline
def is_rough(model: Model, beam: Beam, best: Reading) -> bool:
    """Whether the beam has an echo whose phase its blocks cannot follow."""
    if not beam.weighed or beam.has_two_lines or beam.found:
        return False
    is_lost = best.misfit > _ROUGH and best.steady_power < _SMOOTH * best.power
    is_lost &= is_steady(model, beam) or best.significance > model.threshold
    return (is_lost and best.doubt > DOUBTFUL) or misses_much(model, beam, best)


@inline
def is_noise(model: Model, beam: Beam, best: Reading) -> bool:
    """Whether noise explains a beam in which no reading passes the threshold."""
    has_line = beam.weighed > 0 and best.power > _LINE_SHARE + model.threshold / model.samples
    return not (
        has_line
        or is_steady(model, beam)
        or beam.wild > _BLANKED_SHARE
        or beam.blanked > _WITH_SKIRTS
    )


@inline
def is_beating(model: Model, beam: Beam, reading: Reading) -> bool:
    """Whether the power varies as that of two echoes does, in the samples and in the blocks."""
    return beam.ripple > 0.5 * model.real + _BEATING and reading.is_uneven


@inline
def may_be_blend(model: Model, beam: Beam, reading: Reading) -> bool:
    """Whether a strong reading's power beats, and the lines found so far do not explain that."""
    is_apart = beam.has_two_lines and beam.separation > 0
    is_explained = is_apart and reading.steady_power > _LEAST_STEADY * reading.power
    is_open = not (is_explained or beam.is_crowded) and beam.splits < 2
    return is_open and is_beating(model, beam, reading) and reading.power > _LINE_SHARE


@inline
def spread_variance(model: Model, beam: Beam, reading: Reading) -> float:
    """What a beat may be off by, if it is a blend of several that were not told apart.

    They make the echo's size change, at about the frequency by which they differ.
    """
    is_unsure = reading.misfit > _ROUGH or reading.trigger != 0
    spread = max(reading.spread, beam.has_two_lines * (beam.separation / 4) ** 2 * is_unsure)
    return spread * (
        is_beating(model, beam, reading)
        and model.moving
        and (reading.trigger != 0 or not reading.has_partner)
    )


@inline
def fold_variance(model: Model, reading: Reading) -> float:
    """What a real beat near zero or half the sample rate adds to the variance of each chirp's.

    It is hard to part from its mirror image there. So within a few cells, or if the fit shows
    trouble, it is known only to lie about as near. In I/Q, an echo with hardly a beat gives up a
    part of itself to the receiver's offset.
    """
    variance = 0.0
    if not model.real and _cells_from_zero(model, reading) < _OFFSET_CELLS:
        pull = _PULL + _PULL_BY_NOISE * math.sqrt(min(reading.noise / reading.power, 1.0))
        variance = (pull / model.chirp) ** 2
    if model.real and model.ramps:
        for rate in (model.up, model.down):
            apart = abs(wrapped(2 * (reading.doppler + rate * reading.delay))) / 2
            is_near = apart * model.block < 0.25 and reading.doubt > DOUBTFUL
            variance += (
                (is_near or apart * model.chirp < _FOLD_CELLS) * (apart**2 + model.chirp**-2) / 8
            )
    return variance


@routine
def is_echo(model: Model, beam: Beam, samples: Planes, best: Reading) -> bool:
    """Whether the best reading passes the threshold, in noise as strong as the beam's may be there.

    A spectrum whose neighbouring samples have the correlation r rises to about 1 + 2 |r|.
    """
    if not (beam.weighed and best.significance > model.threshold):
        return False
    if best.significance > _RULED_SHARE * model.threshold or best.significance < best.score:
        return True
    product = complex_of(splat(0.0), splat(0.0))
    for at in range(beam.start, beam.start + model.samples, LANES):
        product += times_conjugate(load(samples, at + 1), load(samples, at))
    correlation = math.hypot(total(real(product)), total(imag(product))) / model.samples
    return best.significance > model.threshold * (1 + 2 * (correlation - _CHANCE_COLOUR))


@inline
def shows_two_surfaces(model: Model, beam: Beam, best: Reading) -> bool:
    """Whether a second peak is an echo, and not a part of one that a bend or phase noise spreads.

    Two echoes make the power beat: that of the samples, and if they are close, that of the blocks.
    """
    if not beam.separation or beam.ripple < 0.5 * model.real + _BEATING:
        return False
    if beam.separation < _IN_LINE * 2 * line_width(model, best):
        return False
    has_wings = 4 * math.pi**2 * model.diffusion * best.delay > _WINGS
    if has_wings and beam.separation * best.delay < 1 and best.power < _LINE_SHARE:
        return False
    is_bent = model.ramps == 1 and not (model.straight or model.measured)  # See `lines`.
    is_apart = model.ramps > 0 and beam.separation * model.block > _IN_BLOCKS
    return is_apart or (best.is_uneven and not is_bent)
