"""Propose the readings that share the best one's beats: its aliases and mirror images.

Equation (3) lists them. Two aliases predict the same beat, except for some samples after each turn
of the sweep. The best reading's own evidence in those samples is thus a likelihood ratio against
the alias, from part of the data. An alias that this rules out need not be dechirped.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.jit import inline, routine
from fmcw_lidar_ros.compiled.simd import Singles
from fmcw_lidar_ros.estimation.iff.model import Model
from fmcw_lidar_ros.estimation.iff.priors import TRIGGER_ODDS, log_prior, zone_of
from fmcw_lidar_ros.estimation.iff.state import (
    Beam,
    Reading,
    is_possible,
    lag_of,
    propose,
    was_proposed,
    within_reach,
    wrapped,
)

# Log odds from which a rival is dechirped, and the same where its bound says less: if the best
# reading misses parts of the beam, or may be a mirror image.
_WORTH_WEIGHING, _WORTH_WITH_GAPS = -12.0, -14.0
_NEGLIGIBLE = -16.0  # Hundreds of such rivals could not cast doubt on open space.
_HOPELESS = -25.0  # The aliases past one with such a likelihood ratio only add to its samples.
_LATE_ODDS = TRIGGER_ODDS + 3  # With the Occam factor that a fitted trigger usually has.
ALIKE = 1.0  # Over the root of the chirp rate: how long two chirps that part stay half in phase.
_MISFITS = 1.5  # From here on, a reading leaves something unexplained.
_AS_LATE = 2.0  # Samples. The fit finds a trigger from so near.
_SETTLED = 0.8  # Of the best reading's steady power.
_THINNING = 6  # From so many aliases away, each stands for as many more as are skipped after it.
_MIRRORED_CYCLES = 2.0  # A curved sweep tells an echo from its mirror image if they part by this.
_JUMP_ODDS = 12.0  # Against a jump of phase at a turn: what a proposed trigger costs at most.
_TIE = 1e-3  # Of their own odds, so that the readings of one alias keep their order.


@inline
def alias_of(model: Model, up: float, down: float, rate: float) -> float:
    """A delay that gives these beats on the two ramps; or if nothing moves, `up` at `rate`."""
    return (up - down) / (model.up - model.down) if model.moving else (up - model.offset) / rate


@routine
def propose_rivals(
    model: Model,
    beam: Beam,
    readings: NDArray[Any],
    best: Reading,
    evidence: Singles,
    has_gaps: bool,
    picks: NDArray[np.float64],
    unweighed: NDArray[np.float64],
) -> None:
    """Propose the likeliest new rivals. `unweighed` gets the odds of all new ones, by zone."""
    picks[:], unweighed[:] = -math.inf, 0
    delay, doppler, trigger, step = best.delay, best.doppler, best.trigger, model.alias_step
    lag = lag_of(model, delay)
    # With a trigger to suit, the mirror image is exact.
    if model.real and lag < 0 and (trigger or best.misfit > _MISFITS):
        _consider(
            model, beam, readings, best, (-lag, -doppler, trigger - lag), 0.0, 1, picks, unweighed
        )
    fold = step * np.rint((lag - trigger) / step) if step else 0.0  # Where the beat folds.
    if model.real and trigger and lag > 0 and abs(trigger + fold - lag) < _AS_LATE:
        rival = 2 * fold - lag, -doppler - 2 * fold * model.up, 0.0
        _consider(model, beam, readings, best, rival, 0.0, 1, picks, unweighed)
    if model.real and not model.ramps:
        if model.rate * lag * lag < _MIRRORED_CYCLES:
            rival = -lag, -doppler, trigger
            _consider(model, beam, readings, best, rival, 0.0, 1, picks, unweighed)
        if has_gaps:  # In short windows, a still echo's beat looks like a Doppler shift.
            rival = math.hypot(lag, (doppler - model.offset) / model.rate), model.offset, 0.0
            _consider(model, beam, readings, best, rival, 0.0, 1, picks, unweighed)
    up, down = doppler + model.up * delay, doppler + model.down * delay
    # A turn that starts from a beat's mirror image differs throughout, if a block resolves the two.
    parting = (abs(wrapped(2 * up)) * model.block > 1) + 2 * (
        abs(wrapped(2 * down)) * model.block > 1
    )
    # Each choice of signs has a row of aliases with a steady trigger, and one with the best's.
    for row in range((8 if trigger else 4) if model.ramps else 0):
        signs, moved = row & 3, trigger * (row >= 4)
        if signs and not (model.real and (model.moving or signs == 3)):
            continue
        own = delay if moved or abs(best.steady_delay - delay) > step else best.steady_delay
        up, down = doppler + model.up * own, doppler + model.down * own
        beats = -up if signs & 1 else up, -down if signs & 2 else down
        base = alias_of(model, beats[0], beats[1], model.up) if signs else own
        base += np.rint((delay - base) / step) * step
        for side in (1, -1):
            number = int(side < 0 or not (signs or (row == 0 and trigger != 0)))
            while number * step < model.period / 2 + step:
                rival, count = base + side * number * step, 1 + number // _THINNING
                if not (model.wraps or is_possible(model, rival, 0.0)):
                    if number:
                        break
                    number = 1
                    continue
                ratio = 0.0
                if model.ramps == 2 and not model.measured:
                    ratio = absence(model, evidence, rival - moved, delay - trigger, 3)
                    if signs & parting:
                        shared, turns = _shared_lag(model, rival, delay), signs & parting
                        turns = turns if shared > 0 else turns >> 1 | (turns & 1) << 1
                        ratio += absence(model, evidence, -trigger, shared - trigger, turns)
                    ratio /= best.misfit
                if ratio < _HOPELESS and number:
                    break
                shift = beats[0] - model.up * rival
                known = _consider(
                    model,
                    beam,
                    readings,
                    best,
                    (rival, shift, moved),
                    ratio,
                    count,
                    picks,
                    unweighed,
                )
                if known < _HOPELESS and model.measured and number:
                    break
                number += count
    if model.ramps != 1 or model.measured:  # On one nominal ramp, no samples could tell.
        least = _WORTH_WITH_GAPS if has_gaps or model.real else _WORTH_WEIGHING
        for pick in picks:
            if pick[0] > least:
                propose(model, beam, readings, pick[1], pick[2], pick[3], model.chirp)


@inline
def allow_for_a_jump(model: Model, weighed: NDArray[Any], best: int) -> int:
    """Let no reading beat a likelier one with its beats by more than the turns can show.

    If the phase may jump at a turn, the two differ only for a delay after it, where a real sample
    tells at most its SNR. A fitted trigger is such a jump already. Returns the new best.
    """
    top = weighed[best]
    prior, turns = log_prior(model, top.delay, top.doppler), 2 * model.samples / model.period
    odds = top.odds - _JUMP_ODDS * (not top.trigger)
    for k, reading in enumerate(weighed):
        likelier = log_prior(model, reading.delay, reading.doppler) - prior
        apart = max(abs(reading.delay), abs(top.delay)) - ALIKE / math.sqrt(model.rate)
        least = odds + likelier - turns * max(apart, 0.0) * top.power / top.noise
        is_low = likelier > 0 and reading.odds < least and shared_beats(model, top, reading) == 2
        if is_low and not is_same(model, top, reading.delay, reading.doppler):
            reading.odds = least + _TIE * (reading.odds - least)
            best = k if reading.odds > weighed[best].odds else best
    return best


@inline
def _shared_lag(model: Model, one: float, other: float) -> float:
    """How long after a turn, or if negative before it, two echoes are both in the turn."""
    one, other = lag_of(model, one), lag_of(model, other)
    return max(min(one, other), 0.0) + min(max(one, other), 0.0)


@routine
def absence(model: Model, evidence: Singles, one: float, other: float, turns: int) -> float:
    """The log-likelihood ratio of no echo over the reading, between two times after each turn.

    `turns` has a bit for the ends of `up` ramps and one for their starts. A part of a block only
    shows in the whole block's deficit, so a short stretch counts for less.
    """
    early, late, block = min(one, other), max(one, other), model.block
    per_block = 1 / block
    usual, ratio = evidence[model.blocks] / model.samples, 0.0
    alike = ALIKE / math.sqrt(model.rate)
    turn = model.first_turn - model.period * math.ceil(late / model.period)
    while turn + early < model.samples:
        for kind in range(1 + (model.rise < model.period)):
            at = turn + kind * model.rise
            start, end = max(at + early, 0.0), min(at + late, float(model.samples))
            if end > start and turns >> 1 - kind & 1:
                first, last = int(start * per_block), math.ceil(end * per_block)
                beside = min(last * block, model.samples) - first * block - (end - start)
                deficit = evidence[first] - evidence[last] + usual * beside
                ratio += deficit * max(end - start - alike, 0.0) / (end - start + block)
        turn += model.period
    return ratio


@routine
def _consider(
    model: Model,
    beam: Beam,
    readings: NDArray[Any],
    best: Reading,
    rival: tuple[float, float, float],
    ratio: float,
    count: int,
    picks: NDArray[np.float64],
    unweighed: NDArray[np.float64],
) -> float:
    """Count a rival, and keep it among the `picks` if it is likely. Returns 0.

    If it has been weighed already, returns its log odds instead.
    """
    if ratio < _HOPELESS:
        return 0.0
    delay, trigger = within_reach(model, rival[0]), rival[2]
    doppler = model.offset + wrapped(rival[1] - model.offset) * model.moving
    if not is_possible(model, delay, trigger):
        return 0.0
    odds = ratio + log_prior(model, delay, doppler) - _LATE_ODDS * (trigger != 0) - best.prior
    if odds < _NEGLIGIBLE and not model.measured:
        return 0.0
    apart = (model.alias_step or math.inf) / 2
    for reading in readings[: beam.proposed]:
        is_as_late = reading.trigger != 0 and abs(reading.trigger - trigger) <= _AS_LATE
        is_steady = not (reading.first_trigger or abs(reading.first_delay - delay) > apart)
        is_found = (is_as_late if trigger else is_steady) and is_same(
            model, reading, delay, doppler
        )
        # A mirror image may keep a reading that started elsewhere from settling.
        is_found &= not model.real or reading.steady_power > _SETTLED * best.steady_power
        if is_found or was_proposed(model, reading, delay, doppler, trigger):
            return reading.odds - best.odds
    unweighed[zone_of(model, delay)] += count * math.exp(odds - max(ratio, 0.0))
    worst = picks[int(picks[1, 0] < picks[0, 0])]
    if odds > worst[0]:
        worst[0], worst[1], worst[2], worst[3] = odds, delay, doppler, trigger
    return 0.0


@inline
def is_same(model: Model, reading: Reading, delay: float, doppler: float) -> bool:
    """Whether a point for one is right for the other: within a cell, or four deviations."""
    cell = min(0.8 / (model.rate * model.chirp), (model.alias_step or math.inf) / 4)
    later, faster = delay - reading.delay, wrapped(doppler - reading.doppler)
    later = lag_of(model, later) if model.wraps else later
    is_near = later * later <= max(cell * cell, 16 * reading.delay_variance)
    return is_near and faster * faster <= max(4 / model.chirp**2, 16 * reading.doppler_variance)


@routine
def shared_beats(model: Model, one: Reading, other: Reading) -> int:
    """On how many of the two ramps the readings have the same beat."""
    shared, first, second = 0, one.delay, other.delay
    if model.wraps:
        first, second = lag_of(model, first), lag_of(model, second)
    for rate in (model.up, model.down):
        a, b = one.doppler + rate * first, other.doppler + rate * second
        apart = min(abs(wrapped(a - b)), abs(wrapped(a + b)) if model.real else 1.0)
        shared += apart < max(
            4 / model.chirp, 8 * math.sqrt(one.doppler_variance + other.doppler_variance)
        )
    return shared
