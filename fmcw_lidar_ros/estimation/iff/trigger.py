"""Propose readings whose trigger is off, where the best one leaves a hole at a turn.

Between the laser's turn and the echo's, the beat changes at the difference of the two chirp rates.
A beam that starts late has that chirp off in frequency, by this rate times the lateness. The hole's
ends tell the lateness and the delay roughly, which settles the aliases of both.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.fft import LEAST_LONG, Fft, long_spectrum
from fmcw_lidar_ros.compiled.jit import inline, routine
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Planes,
    Singles,
    lane_index,
    load,
    power,
    splat,
    store,
    total,
)
from fmcw_lidar_ros.compiled.vector_math import find_peak, phasor
from fmcw_lidar_ros.estimation.iff.decide import explains, favourite
from fmcw_lidar_ros.estimation.iff.model import Model
from fmcw_lidar_ros.estimation.iff.priors import TRIGGER_ODDS
from fmcw_lidar_ros.estimation.iff.rivals import alias_of
from fmcw_lidar_ros.estimation.iff.state import NEIGHBOURS, Beam, Reading, Slots, propose, wrapped

_LEAST_DEFICIT = 8.0  # In log likelihood. With less, a trigger could not win against its prior.
_MOST_MISFIT = 3.0  # A hole itself makes a strong echo misfit by more.
_STRONG = 0.25  # Of a beam's power. Products of sums of two samples are mostly noise below that.
_STRONG_RIPPLE = 0.6  # That of an echo at 2 dB.
_FIRST_READINGS = 12
_LONG = 0.7  # Of the step between aliases, which is how long a wrong one misfits.
_FADED = 0.3  # Of an echo's power. A hole that has lost more is a fade of speckle.
_HOLES = 3  # That are filled for one echo.
_LONGEST = 3 * LEAST_LONG // 4  # Samples of a hole that are transformed.


@inline
def may_be_off(model: Model, best: Reading) -> bool:
    """Whether `propose_triggers` could have anything to propose."""
    is_suspect = best.deficit > _LEAST_DEFICIT or best.trigger != 0 or model.real
    return is_suspect and model.ramps == 2 and model.max_trigger > 0


@inline
def may_be_far_off(model: Model, beam: Beam, best: Reading) -> bool:
    """Whether a reading lacks much of a strong echo, with turns that a late trigger could move."""
    is_lacking = best.power > _STRONG and best.deficit > _LEAST_DEFICIT * _MOST_MISFIT
    if beam.stage == NEIGHBOURS:
        is_lacking |= beam.ripple < _STRONG_RIPPLE and not explains(beam, best)
    is_new = not best.tried_slopes and beam.proposed < _FIRST_READINGS
    return is_lacking and is_new and model.max_trigger > 0 and best.delay > 2 * model.block


@inline
def has_hole(model: Model, slots: Slots, beam: Beam) -> bool:
    """Whether the best reading has aliases, and misses power that the beam holds near a turn.

    Only the turns tell aliases apart, so the right one may be a reading that was never proposed.
    """
    best = slots.readings[beam.slot, beam.best]
    is_aliased = best.delay * model.rate > 0.5 and model.max_trigger > 0
    is_alone = not (beam.has_two_lines or beam.found)
    if not (is_aliased and is_alone and best.deficit > _LEAST_DEFICIT * _MOST_MISFIT):
        return False
    _, _, start, end = _find_hole(model, best, slots.evidence[beam.slot, beam.best])
    start, end, held = start & -LANES, min(end, model.samples) & -LANES, splat(0.0)
    for at in range(beam.start + start, beam.start + end, LANES):
        held += power(load(slots.samples, at))
    is_long = end - start > max(model.block, _LONG * model.alias_step or 2 * model.block)
    return bool(is_long and total(held) > (end - start) * (1 - _FADED * best.power))


@routine
def propose_triggers(
    model: Model, fft: Fft, slots: Slots, beam: Beam, buffer: Planes, spectra: Singles
) -> None:
    """If the best reading misfits a turn, try other triggers for it and for the nearest alias.

    `fft` has 256 points.
    """
    readings, evidence = slots.readings[beam.slot], slots.evidence[beam.slot]
    best = readings[beam.best]
    hole = _find_hole(model, best, evidence[beam.best])
    nearest = favourite(model, readings[: beam.weighed], best)
    # A late trigger turns a near echo into a mirror image, or into the alias before zero.
    apart = best.delay if model.real else model.period - best.delay
    is_unlikely = best.prior < readings[nearest].prior - TRIGGER_ODDS * model.real
    is_upset = is_unlikely and apart < model.alias_step
    if not (
        hole[2] < hole[3]
        or best.trigger
        or is_upset
        or (model.real and best.delay > model.period / 2)
    ):
        return
    for number in (beam.best, nearest):
        reading = readings[number]
        if reading.tried_trigger:
            continue
        reading.tried_trigger, hole = True, _find_hole(model, reading, evidence[number])
        if hole[2] < hole[3] and beam.tried_triggers < _HOLES:
            beam.tried_triggers += 1
            _fill_hole(model, fft, beam, slots.samples, readings, reading, hole, buffer, spectra)
        # The fit finds the trigger from the jump of phase at a turn, but for whole cycles.
        cycle = model.alias_step / max(abs(reading.delay), 1e-9) * (1.0 if reading.trigger else 0.5)
        most = 3 + 2 * (not reading.trigger) if is_upset and number == nearest else 1
        for cycles in range(-most, most + 1, 1 + (not reading.trigger)):
            trigger = reading.trigger + cycles * cycle
            if cycles and (reading.trigger or reading.delay < model.alias_step):
                propose(model, beam, readings, reading.delay, reading.doppler, trigger, model.chirp)


@routine
def _find_hole(model: Model, reading: Reading, evidence: Singles) -> tuple[float, int, int, int]:
    """The run of blocks near a turn in which a reading most lacks its echo, by Kadane's method.

    Returns the turn, 1 if it ends the `up` ramp, and the run's first sample and its end. The two
    are equal if there is no hole.
    """
    block, lag = model.block, reading.delay - model.period * (reading.delay > 0.75 * model.period)
    due = 0.5 * max(evidence[model.blocks] / model.blocks, reading.power * block / (1 + model.real))
    best, most = (0.0, 0, 0, 0), _LEAST_DEFICIT * min(reading.misfit, _MOST_MISFIT)
    if not reading.deficit > most:
        return best
    for number in range(2 * math.ceil(model.samples / model.period) + 2):
        turn = model.first_turn + number // 2 * model.period + number % 2 * model.rise
        if not block < turn < model.samples - block:
            continue
        first = max(int((turn + min(lag, 0.0) - model.max_trigger) / block), 0)
        last = min(math.ceil((turn + max(lag, 0.0) + 2 * model.max_trigger) / block), model.blocks)
        start, deficit = first, 0.0
        for k in range(first, last):
            if deficit <= 0:
                start, deficit = k, 0.0
            deficit += due - (evidence[k + 1] - evidence[k])
            if deficit > most:
                best, most = (turn, number % 2, start * block, (k + 1) * block), deficit
    return best


@inline
def _fill_hole(
    model: Model,
    fft: Fft,
    beam: Beam,
    samples: Planes,
    readings: NDArray[Any],
    best: Reading,
    hole: tuple[float, int, int, int],
    buffer: Planes,
    spectra: Singles,
) -> None:
    turn, is_top, start, end = hole
    change, step = (model.down - model.up) * (1 if is_top else -1), model.alias_step
    count = min(min(end, model.samples) - start, _LONGEST)
    for at in range(0, LEAST_LONG, LANES):
        time = lane_index() + at
        chirp = phasor(time * time * (-0.5 * change)) * (time < count)
        store(buffer, at, load(samples, beam.start + start + min(at, count)) * chirp)
    long_spectrum(fft, buffer, spectra, 0)
    _, place, offset = find_peak(spectra, 0, LEAST_LONG)
    at_turn = (place + offset) / LEAST_LONG - change * (start - turn)
    up, down = best.doppler + model.up * best.delay, best.doppler + model.down * best.delay
    for signs in range(1 + 3 * model.real):
        beats = -up if signs & 1 else up, -down if signs & 2 else down
        trigger = wrapped(at_turn - beats[1 - is_top]) / change
        base = alias_of(model, beats[0], beats[1], model.up)
        delay = _nearest(base, step, end - turn + trigger - model.block / 2)
        delay += step * (delay < 0)
        for each in (delay, delay - step, delay + step):
            if abs(each - delay) < model.block and each > 0:
                propose(
                    model, beam, readings, each, beats[0] - model.up * each, trigger, model.chirp
                )
        # A trigger that is off by more than half an alias is allowed only for the nearest.
        delay = base % step
        for rough in (turn - start - model.block / 2, turn - end + delay + model.block / 2):
            later = _nearest(trigger, 1 / abs(change), rough)
            if later != trigger:
                propose(
                    model, beam, readings, delay, beats[0] - model.up * delay, later, model.chirp
                )


@inline
def _nearest(value: float, step: float, wanted: float) -> float:
    return value + step * np.rint((wanted - value) / step)
