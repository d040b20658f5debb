"""The estimator's steps in order: clean, propose, dechirp, fit, weigh, decide, subtract.

Several beams are in progress at once, so that their readings fill the lanes of a vector. No beam's
result depends on which others those are.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.fft import Fft
from fmcw_lidar_ros.compiled.jit import inline, lean_kernel
from fmcw_lidar_ros.compiled.simd import LANES
from fmcw_lidar_ros.estimation.iff import decide
from fmcw_lidar_ros.estimation.iff.clean import (
    clean,
    normalize,
    read,
)
from fmcw_lidar_ros.estimation.iff.dechirp import FULL, dechirp, phase_at
from fmcw_lidar_ros.estimation.iff.decide import (
    AMBIGUOUS,
    EMPTY,
    UNUSABLE,
    VALID,
)
from fmcw_lidar_ros.estimation.iff.fit import Fit
from fmcw_lidar_ros.estimation.iff.laser import Laser
from fmcw_lidar_ros.estimation.iff.lateness import is_late, may_be_late
from fmcw_lidar_ros.estimation.iff.lines import blend_variance, split
from fmcw_lidar_ros.estimation.iff.model import Model
from fmcw_lidar_ros.estimation.iff.neighbours import propose_from_neighbours
from fmcw_lidar_ros.estimation.iff.noise_models import refit
from fmcw_lidar_ros.estimation.iff.pairs import rank_pairs
from fmcw_lidar_ros.estimation.iff.ramps import propose_from_ramps
from fmcw_lidar_ros.estimation.iff.results import count_points, report
from fmcw_lidar_ros.estimation.iff.rivals import propose_rivals
from fmcw_lidar_ros.estimation.iff.slopes import propose_from_slopes
from fmcw_lidar_ros.estimation.iff.slow_part import check_baseline
from fmcw_lidar_ros.estimation.iff.source import Receiver, Source
from fmcw_lidar_ros.estimation.iff.state import (
    DOUBTFUL,
    FREE,
    GATE,
    MAX_FOUND,
    NEIGHBOURS,
    Beam,
    Reading,
    Slots,
    forget_readings,
    propose,
    wrapped,
)
from fmcw_lidar_ros.estimation.iff.subtract import is_left_over, subtract, window_for
from fmcw_lidar_ros.estimation.iff.tracks import propose_from_tracks
from fmcw_lidar_ros.estimation.iff.trigger import (
    has_hole,
    may_be_far_off,
    may_be_off,
    propose_triggers,
)
from fmcw_lidar_ros.estimation.iff.weigh import Lanes, enter, weigh
from fmcw_lidar_ros.estimation.iff.workspace import Proposers, Scratch

# What a beam does next.
WAIT, SEARCH, CONCLUDE, FINISH = range(4)
_TRACE_RIPPLE = 0.68  # Of that of noise. A beam with less holds an echo, if not one in the gate.
_TRACE_POWER = 0.3  # That echo then has over half of the power, so a reading with less is not it.
_PAIRINGS = 4  # Two surfaces give four pairs of beats, and each may be proposed at two delays.


@lean_kernel
def estimate_beams(
    models: NDArray[Any],
    laser: Laser,
    receiver: Receiver,
    proposers: Proposers,
    slots: Slots,
    lanes: Lanes,
    scratch: Scratch,
    source: Source,
    may_search: bool,
    results: NDArray[Any],
) -> None:
    """Estimate `source.rows` into `results`. Without `may_search`, only strong echoes are found."""
    model, row = models[0], 0
    while True:
        count = 0
        for beam in slots.beams:
            readings = slots.readings[beam.slot]
            while count < LANES:
                if beam.dechirped < beam.proposed:
                    enter(model, laser, slots, beam, scratch.dechirped, lanes, count)
                    count += 1
                    continue
                if beam.weighed < beam.proposed or (beam.stage == FREE and row == len(source.rows)):
                    break
                if beam.stage == FREE:
                    _begin(model, laser, source, beam, row)
                    row += 1
                    read(model, source, beam, slots.samples)
                    ahead = source.counts[source.rows[min(row, len(source.rows) - 1)]]
                    if not clean(model, receiver, beam, slots.samples, slots.kept, ahead):
                        beam.status, step = UNUSABLE, FINISH
                        beam.has_baseline = beam.ripple >= 0  # One may put I and Q on a line.
                    elif proposers.neighbours.lags and beam.ripple < receiver.steady_ripple:
                        buffers = scratch.dechirped.values, scratch.spare
                        propose_from_neighbours(
                            model, proposers.neighbours, beam, slots.samples, readings, *buffers
                        )
                        step = WAIT
                    else:
                        step = SEARCH
                else:
                    step = _review(
                        model, laser, proposers, slots, scratch, beam, source.is_mirrored[beam.row]
                    )
                if step == CONCLUDE:
                    step = _conclude(
                        model, laser, slots, scratch, lanes.fit, proposers.trigger, source, beam
                    )
                if step == SEARCH and may_search:
                    _search(model, laser, proposers, slots, scratch, beam)
                elif step != WAIT:
                    report(
                        model,
                        beam,
                        slots.echoes[beam.slot],
                        step == SEARCH,
                        results[source.places[beam.row]],
                    )
                    beam.stage = FREE
        if not count:
            return
        weigh(model, slots, lanes, count)


@inline
def _begin(model: Model, laser: Laser, source: Source, beam: Beam, row: int) -> None:
    late = source.late[source.places[row]] if len(source.late) else 0.0
    beam.late, beam.seam = wrapped(late), int(np.rint(late)) % model.samples
    beam.row, beam.table = row, laser.origin + row * laser.stride
    beam.found, beam.status = 0, EMPTY
    beam.is_rough = beam.has_baseline = beam.may_be_drift = False
    _start_over(beam)


@inline
def _start_over(beam: Beam) -> None:
    forget_readings(beam)
    beam.stage, beam.tried_triggers, beam.has_two_lines = NEIGHBOURS, 0, False
    beam.separation, beam.is_crowded, beam.splits, beam.pairings = 0.0, False, 0, 0


@inline
def _dechirp(
    model: Model, laser: Laser, slots: Slots, scratch: Scratch, beam: Beam, reading: Reading
) -> None:
    wanted, is_full = (reading.delay, reading.doppler, reading.trigger), not laser.is_whole
    dechirp(model, laser, beam, slots.samples, slots.kept, wanted, scratch.dechirped, is_full)


@inline
def _search(
    model: Model, laser: Laser, proposers: Proposers, slots: Slots, scratch: Scratch, beam: Beam
) -> None:
    """Search the range gate; or if that has been done, the rest of the reach."""
    ramps, tracks, readings = proposers.ramps, proposers.tracks, slots.readings[beam.slot]
    beam.stage, separation = beam.stage + 1, beam.separation
    if ramps.in_gate:
        anchors = ramps.in_gate if beam.stage == GATE else len(ramps.noise)
        room = scratch.buffer, scratch.spectra, scratch.peaks
        propose_from_ramps(model, ramps, beam, slots.samples, readings, anchors, *room)
    else:
        ends = (0, tracks.in_gate) if beam.stage == GATE else (tracks.in_gate, tracks.anchors)
        space = scratch.dechirped, scratch.buffer, scratch.spectra
        propose_from_tracks(model, tracks, laser, slots, beam, ends, *space)
    if beam.splits:  # The whole beam's spectrum resolves more than a search's windows.
        beam.separation = separation
    beam.pairings = min(max(beam.proposed, _PAIRINGS), 2 * _PAIRINGS)


@inline
def _review(
    model: Model,
    laser: Laser,
    proposers: Proposers,
    slots: Slots,
    scratch: Scratch,
    beam: Beam,
    is_mirrored: bool,
) -> int:
    """With all its readings weighed, propose what might beat the best, or say what comes next."""
    readings, ramps, tracks = slots.readings[beam.slot], proposers.ramps, proposers.tracks
    beam.best = decide.rank(model, laser, beam, readings, slots.evidence[beam.slot])
    if beam.weighed and may_be_far_off(model, beam, readings[beam.best]):
        best = readings[beam.best]
        best.tried_slopes = True
        _dechirp(model, laser, slots, scratch, beam, best)
        room = scratch.dechirped.values, scratch.spare
        propose_from_slopes(model, laser, beam, readings, best, *room)
        if beam.proposed > beam.weighed:
            return WAIT
    is_explained = beam.weighed > 0 and decide.explains(beam, readings[beam.best])
    if beam.stage == NEIGHBOURS and not is_explained:
        return SEARCH
    if (
        beam.weighed
        and not beam.has_two_lines
        and decide.shows_two_surfaces(model, beam, readings[beam.best])
    ):
        forget_readings(beam)
        beam.has_two_lines, beam.stage = True, beam.stage - 1
        return SEARCH
    best = readings[beam.best]
    if model.ramps == 1 and beam.weighed and decide.may_be_blend(model, beam, best):
        _dechirp(model, laser, slots, scratch, beam, best)
        split(model, proposers.trigger, beam, readings, scratch)
    for k, reading in enumerate(readings[: beam.weighed]):
        if not decide.is_promising(model, reading):
            continue
        if reading.has_moved:
            reading.has_moved, span = False, max(1.5 * reading.span, model.chirp)
            propose(model, beam, readings, reading.delay, reading.doppler, reading.trigger, span)
        elif beam.has_two_lines and k < beam.pairings and not reading.has_rivals:
            reading.has_rivals, evidence = True, slots.evidence[beam.slot, k]
            propose_rivals(
                model, beam, readings, reading, evidence, False, scratch.picks, scratch.odds
            )
    if beam.proposed > beam.weighed:
        return WAIT
    if beam.has_two_lines and model.moving and not (is_mirrored or beam.blanked):
        beam.best = rank_pairs(model, laser, slots, scratch, beam)
    best, evidence = readings[beam.best], slots.evidence[beam.slot, beam.best]
    is_trace = beam.ripple < _TRACE_RIPPLE * (1 + model.real)
    if beam.weighed and decide.is_promising(model, best):
        is_trace &= best.power < _TRACE_POWER
        is_trace |= not decide.is_whole(model, readings[: beam.weighed], best, evidence)
        propose_rivals(model, beam, readings, best, evidence, is_trace, scratch.picks, scratch.odds)
        if beam.proposed == beam.weighed and may_be_off(model, best):
            propose_triggers(model, proposers.trigger, slots, beam, scratch.buffer, scratch.spectra)
        if beam.proposed > beam.weighed:
            return WAIT
    can_go_on = ramps.in_gate < len(ramps.noise) or tracks.in_gate < tracks.anchors
    return SEARCH if beam.stage == GATE and can_go_on and is_trace else CONCLUDE


@inline
def _conclude(
    model: Model,
    laser: Laser,
    slots: Slots,
    scratch: Scratch,
    fit: Fit,
    fft: Fft,
    source: Source,
    beam: Beam,
) -> int:
    """Decide on the best reading. If another echo is wanted, subtract this one and search again."""
    readings, echoes = slots.readings[beam.slot], slots.echoes[beam.slot]
    best = readings[beam.best]
    beam.is_rough |= decide.is_rough(model, beam, best)
    if not decide.is_echo(model, beam, slots.samples, best):
        if not beam.found and not decide.is_noise(model, beam, best):
            beam.status = AMBIGUOUS
            beam.is_rough |= beam.ripple < _TRACE_RIPPLE * (1 + model.real)
        if beam.weighed and (best.score > model.threshold or beam.status == AMBIGUOUS):
            best.status = AMBIGUOUS
            check_baseline(model, beam, slots.samples, best)
        return FINISH
    wanted = best.delay, best.doppler, best.trigger
    middle = (model.samples - 1) / 2 + best.trigger + beam.late
    best.phase += phase_at(laser, beam.table, middle) - phase_at(
        laser, beam.table, middle - best.delay
    )
    if best.doubt > DOUBTFUL:
        refit(model, best, slots.rows[beam.slot, beam.best], fit)
    best.beat_variance += decide.fold_variance(model, best) + decide.slip_variance(model, best)
    best.beat_variance += decide.spread_variance(model, beam, best)
    is_blend = decide.is_beating(model, beam, best) and (beam.has_two_lines or not best.is_faint)
    if is_blend:
        _dechirp(model, laser, slots, scratch, beam, best)
        best.beat_variance += blend_variance(model, fft, scratch)
    best.status = decide.verdict(model, laser, beam, readings, best, scratch.odds)
    if decide.is_chance(model, best) and decide.is_noise(model, beam, best):
        return FINISH
    check_baseline(model, beam, slots.samples, best)
    if best.status == VALID and has_hole(model, slots, beam):
        best.status = AMBIGUOUS
    if best.status == VALID and may_be_late(model, laser, beam, best):
        _dechirp(model, laser, slots, scratch, beam, best)
        room = scratch.dechirped.values, scratch.spare, scratch.buffer, scratch.spectra
        # Never open space: a laser that is not as stated can mimic a late echo.
        best.status = AMBIGUOUS if is_late(model, fft, best, *room) else VALID
    if is_blend and best.status == VALID:  # Shorter blocks would follow the beat of two surfaces.
        beam.is_rough = False
    if beam.found or best.status != VALID or model.max_echoes > 1:
        decide.beats_of(model, laser, beam, best)
    echoes[beam.found] = best
    echo = echoes[beam.found]
    window = window_for(model, beam, echo)
    echo.power, echo.steady_power = best.power * beam.scale**2, best.steady_power * beam.scale**2
    echo.noise, echo.span = best.noise * beam.scale**2, window
    if beam.found or beam.has_two_lines:
        for each in echoes[: beam.found + 1]:  # Its blocks held the later echoes too.
            each.power, each.noise = each.steady_power, min(each.noise, echo.noise)
    if beam.found and is_left_over(model, echo, echoes[: beam.found]):
        echo.status = EMPTY
    beam.found += 1
    is_enough = count_points(echoes[: beam.found]) >= (
        1 if source.is_mirrored[beam.row] else model.max_echoes
    )
    may_hide = echo.status == AMBIGUOUS and not decide.is_likely_beyond(model, best, scratch.odds)
    if is_enough or may_hide or beam.is_crowded or beam.found == MAX_FOUND:
        return FINISH
    dechirp(model, laser, beam, slots.samples, slots.kept, wanted, scratch.dechirped, FULL)
    subtract(model, beam, slots.samples, scratch.dechirped, scratch.spare, window)
    _start_over(beam)
    ahead = source.counts[0, :0]
    return SEARCH if normalize(model, beam, slots.samples, slots.kept, ahead) > 0 else FINISH
