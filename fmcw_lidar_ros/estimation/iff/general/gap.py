"""Test the reading of an FFT by the gap between its beats. `plain/gap.py` has the formula."""

import math

import numpy as np

from fmcw_lidar_ros.compiled.jit import inline, outline, stage
from fmcw_lidar_ros.compiled.simd import LANES, Row, singles, store
from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.general.aliases import sign_count, signed_reading
from fmcw_lidar_ros.estimation.iff.general.blocks import wrapped
from fmcw_lidar_ros.estimation.iff.general.delays import in_gate, signed
from fmcw_lidar_ros.estimation.iff.general.spans import climb, noise_of
from fmcw_lidar_ros.estimation.iff.general.turns import has_slow_beat
from fmcw_lidar_ros.estimation.iff.general.workspace import Record, Work


@outline
def judge_by_gap(work: Work, match: Record, best: Record, is_firm: bool) -> tuple[bool, bool]:
    """Whether the match has moved to the reading of an FFT; else whether that leaves a doubt."""
    delay, doppler = _slowest_near_reading(work, match)
    power = work.turns * best.share * match.energy / (match.freedom * (1 + work.real))
    noise = noise_of(match, work.line_level)
    is_slow = has_slow_beat(work, delay, doppler, work.lengths[work.line_level])
    if is_slow or not in_gate(work, delay) or abs(doppler) + work.ramp * delay >= 0.5:
        return False, False
    if power * work.alias_step < c.GAP_DOUBT * noise:  # Too weak to show its gap.
        return False, False
    _fill_energies(work, delay, doppler)
    shift = _best_shift(work, delay, 0)
    if not _holds_both_beats(work, delay, shift, power):
        return False, False
    own, longer = _energy_beside(work, delay, shift), delay + work.alias_step
    earlier = math.ceil(min(work.alias_step, work.chirp))  # It may be longer at either end.
    lead = own - _energy_beside(work, longer, _best_shift(work, longer, earlier))
    ahead = own - _best_contender(work, delay, best)
    blur, clear = power * _overlap(work), c.GAP_SHARE * power * work.alias_step
    if lead < max(clear, c.GAP_DOUBT * noise):
        return False, False
    is_ahead = ahead > (clear if is_firm else blur)
    if is_ahead and min(lead, ahead) > c.GAP_LEAD * noise:
        climb(work, match, delay, doppler, work.line_level)
        return True, False
    # An echo that is almost a period late has its gap just before the turn, as a late trigger does.
    if signed(work, best.delay) < -work.guard:
        return False, ahead > -blur
    return False, is_ahead and ahead > c.GAP_DOUBT * noise


@stage
def _best_shift(work: Work, delay: float, earlier: int) -> int:
    best, highest, most = 0, -math.inf, _windows(work)[2]
    for shift in range(-most - earlier, most + 1):
        energy = _energy_beside(work, delay, shift)
        if energy > highest:
            best, highest = shift, energy
    return best


@outline
def _holds_both_beats(work: Work, delay: float, shift: int, power: float) -> bool:
    (early, late), least = _lengths(work, delay, shift), c.FILLED_SHARE * power
    ending, starting = singles(work.ending_beat), singles(work.starting_beat)
    return ending[early] > least * early and starting[late] > least * late


@outline
def _best_contender(work: Work, delay: float, best: Record) -> float:
    """The energy beside the gap of any other alias that scores about as well as the best."""
    highest = -math.inf
    for entry in range(work.alias_count):
        other = signed(work, work.aliases[entry].delay)
        is_other = abs(other - delay) * work.rate * work.chirp > 1
        if is_other and work.aliases[entry].score > best.score - c.LEAD:
            highest = max(highest, _energy_beside(work, other, -int(np.rint(work.trigger))))
    return highest


@inline
def _slowest_near_reading(work: Work, match: Record) -> tuple[float, float]:
    best = 0.0, 1.0
    for sign in range(sign_count(work)):
        delay, doppler = signed_reading(work, signed(work, match.delay), match.doppler, sign)
        count = math.floor(delay / work.alias_step)
        doppler = wrapped(doppler - count * work.alias_shift)
        if abs(doppler) < abs(best[1]):
            best = delay - count * work.alias_step, doppler
    return best


@inline
def _overlap(work: Work) -> float:
    """The beat leaves its tone gradually, so a gap looks so many samples shorter at either end."""
    return math.sqrt(c.TONE_PHASE / work.ramp)


@inline
def _windows(work: Work) -> tuple[int, int, int]:
    """How far the sums start before and after each of the laser's turns, and reach past it."""
    most = int(c.MAX_TRIGGER_ERROR * work.chirp)
    return 2 * most, int(min(2 * most + 2 * work.alias_step, work.chirp - most)), most


@outline
def _fill_energies(work: Work, delay: float, doppler: float) -> None:
    (before, after, most), shift = _windows(work), doppler + work.offset
    for at in range(0, after + most + 1, LANES):
        store(work.ending_beat, at, 0.0)
        store(work.starting_beat, at, 0.0)
    for number in range(math.ceil((work.samples + before - work.first_turn) / work.turn_spacing)):
        turn = int(np.rint(work.first_turn + number * work.turn_spacing))
        beat = work.ramp * delay * (1 - 2 * (number & 1))
        _add_energies(work, work.ending_beat, turn - before, 1, before + most, shift - beat)
        _add_energies(work, work.starting_beat, turn + after - 1, -1, after + most, shift + beat)


@stage
def _add_energies(work: Work, row: Row, start: int, step: int, count: int, beat: float) -> None:
    """Entry n gains the energy of a beat in n samples from one on, forwards or backwards."""
    real, imag, kept = singles(work.real_part), singles(work.imag_part), singles(work.kept_part)
    turn = complex(math.cos(2 * math.pi * beat), -step * math.sin(2 * math.pi * beat))
    phasor, summed, used = 1 + 0j, 0j, 1e-9
    for taken in range(count):
        at = start + step * taken
        if 0 <= at < work.samples:
            summed += complex(real[at], imag[at]) * phasor
            phasor, used = phasor * turn, used + kept[at]
        singles(row)[taken + 1] += (summed.real**2 + summed.imag**2) * (1 + work.real) / used


@stage
def _energy_beside(work: Work, delay: float, shift: int) -> float:
    early, late = _lengths(work, delay, shift)
    return singles(work.ending_beat)[early] + singles(work.starting_beat)[late]


@inline
def _lengths(work: Work, delay: float, shift: int) -> tuple[int, int]:
    """Of both beats, beside the gap of an echo whose turns come so many samples late."""
    (before, after, most), half = _windows(work), max(abs(delay) / 2 - _overlap(work), 0.0)
    early = min(max(np.rint(before + shift + delay / 2 - half), 0), before + most)
    late = min(max(np.rint(after - shift - delay / 2 - half), 0), after + most)
    return int(early), int(late)
