"""Pair up the beats of two surfaces in one spot.

Each ramp then has two beats, and either way of pairing them explains the ramps. So each way is
subtracted from the beam with amplitudes that change only slowly. The wrong one leaves something at
the turns, where its amplitudes jump.
"""

import math
from typing import Any

from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.jit import inline, routine
from fmcw_lidar_ros.compiled.simd import LANES, load, power, splat, store, total
from fmcw_lidar_ros.estimation.iff.dechirp import FULL, dechirp
from fmcw_lidar_ros.estimation.iff.laser import Laser
from fmcw_lidar_ros.estimation.iff.model import Model
from fmcw_lidar_ros.estimation.iff.rivals import shared_beats
from fmcw_lidar_ros.estimation.iff.state import (
    LEAST_NOISE,
    Beam,
    Reading,
    Slots,
    is_possible,
    lag_of,
    within_reach,
    wrapped,
)
from fmcw_lidar_ros.estimation.iff.subtract import longest_window, subtract
from fmcw_lidar_ros.estimation.iff.workspace import Scratch

_SAME_SPEED = 7.0  # Log odds for two surfaces moving alike, as by chance they do once in 1,000.
_CLEAR_CHIRP = 7.0  # Deviations. The highest peak of noise on a chirp has about 5.
_LEAST_PRIOR = -3.0  # Beside another surface, one that is fast or outside the gate is no surprise.
_LATE_ODDS = 12.0  # Against a trigger that is off for one surface, since it would be for both.
_AS_STRONG = 0.7  # Of a score. A reading that shares one beat with a lone echo has half.
_LEAST_SHARE = 0.55  # Of the best score. The stronger of two surfaces has over half of it.
_STRONGER = 0.3  # The same for a strong echo, whose score falls faster than its share.
_FITS = 2.0  # The misfit from which a reading may itself be made of two surfaces.
_MOST_PAIRS = 8

Echo = tuple[float, float, float]  # Its delay, Doppler shift and trigger.


@routine
def rank_pairs(model: Model, laser: Laser, slots: Slots, scratch: Scratch, beam: Beam) -> int:
    """If another echo shares just one beat with the best reading, rank anew. Returns the best."""
    weighed, is_crossed = slots.readings[beam.slot, : beam.weighed], False
    top = weighed[beam.best]
    # What is left of a subtracted echo has peaks too, which pair up with any beat.
    least = _AS_STRONG * top.score * (beam.found > 0)
    for reading in weighed:
        is_crossed |= reading.score >= least and shared_beats(model, top, reading) == 1
        reading.leader, reading.together = _leader(model, weighed, reading), -math.inf
    if not (is_crossed and _is_clear(model, top)):
        return beam.best
    # Mirror images let a wrong pair of real echoes subtract as much as the right one.
    pairs, least = 0, _LEAST_SHARE * top.score * (model.real and top.misfit < _FITS) - 1
    doubt = top.misfit  # What they leave is not white, as in `rank`.
    for i, one in enumerate(weighed):
        for j, other in enumerate(weighed[:i]):
            is_pair = one.leader == i and other.leader == j and not shared_beats(model, one, other)
            is_strong = max(one.score, other.score) > least
            if is_pair and is_strong and pairs < _MOST_PAIRS:
                first, second = (one, other) if one.power > other.power else (other, one)
                echoes = _echo(first), _echo(second)
                odds = _pair_odds(model, laser, slots, scratch, beam, echoes, doubt)
                odds += _prior(one) + _prior(other)
                if odds > one.together:
                    one.together, one.partner = odds, j
                if odds > other.together:
                    other.together, other.partner = odds, i
                pairs += 1
    if not pairs:
        return beam.best
    best = beam.best
    for reading in weighed:  # Readings with the same two beats keep their order.
        leader = weighed[reading.leader]
        reading.has_partner = leader.together > -math.inf
        reading.alone = (
            reading.odds - leader.odds + leader.together if _is_clear(model, reading) else -math.inf
        )
    for k, reading in enumerate(weighed):  # Of two surfaces, the stronger comes first.
        is_stronger = reading.score > weighed[best].score and reading.alone == weighed[best].alone
        best = k if reading.alone > weighed[best].alone or is_stronger else best
    one = weighed[weighed[best].leader]
    if one.together > -math.inf:  # The other pairing may have been weighed at other aliases only.
        other = weighed[one.partner]
        swapped = _swapped(model, one, other), _swapped(model, other, one)
        if _is_one_body(model, swapped):
            odds = _pair_odds(model, laser, slots, scratch, beam, swapped, doubt)
            weighed[best].swapped = odds + _prior(one) + _prior(other) - one.together
    odds = weighed[best].alone if weighed[best].alone > -math.inf else 0.0
    for k, reading in enumerate(weighed):
        # One that is about as strong, and whose partner was not found, may be right too.
        is_open = (
            reading.together == -math.inf
            and reading.leader == k
            and reading.score > _AS_STRONG * weighed[best].score
        )
        is_open |= k == beam.best and weighed[best].score < _STRONGER * top.score
        reading.odds = odds if is_open or k == best else reading.alone
        if k != best and weighed[reading.leader].partner == weighed[best].leader:
            reading.odds = odds if is_open else -math.inf  # It is a second surface, and no rival.
        elif k != best and not _is_clear(model, reading):
            reading.odds = reading.together  # It gives no point, but its pair is a rival.
    return best


@inline
def _is_clear(model: Model, reading: Reading) -> bool:
    return reading.significance > model.threshold and reading.weaker_chirp > _CLEAR_CHIRP


@inline
def _prior(reading: Reading) -> float:
    return max(reading.prior, _LEAST_PRIOR) - _LATE_ODDS * (reading.first_trigger != 0)


@routine
def _leader(model: Model, readings: NDArray[Any], reading: Reading) -> int:
    """The best of the readings that have the same two beats."""
    best, most = 0, -math.inf
    for k, other in enumerate(readings):
        if other.odds > most and shared_beats(model, reading, other) == 2:
            best, most = k, other.odds
    return best


@inline
def _echo(reading: Reading) -> Echo:
    return reading.delay, reading.doppler, reading.first_trigger


@inline
def _swapped(model: Model, one: Reading, other: Reading) -> Echo:
    """The echo next to `one` that has its beat on the `up` ramp, and the other's on the `down`."""
    later = other.delay - one.delay
    later = lag_of(model, later) if model.wraps else later
    shift = wrapped(other.doppler - one.doppler + model.down * later) / (model.down - model.up)
    delay = within_reach(model, one.delay + shift)
    if not is_possible(model, delay, 0.0):
        return _echo(one)
    return delay, one.doppler - model.up * shift, one.first_trigger


@routine
def _pair_odds(
    model: Model,
    laser: Laser,
    slots: Slots,
    scratch: Scratch,
    beam: Beam,
    echoes: tuple[Echo, Echo],
    doubt: float,
) -> float:
    """The log likelihood of what two echoes leave, as noise, and the odds of their speeds."""
    samples, kept, left = slots.samples, scratch.kept, splat(0.0)
    for at in range(0, model.samples, LANES):
        store(kept, at, load(samples, beam.start + at))
    window = longest_window(model, beam.separation)
    for echo in echoes:
        dechirp(model, laser, beam, samples, slots.kept, echo, scratch.dechirped, FULL)
        subtract(model, beam, samples, scratch.dechirped, scratch.spare, window)
    for at in range(0, model.samples, LANES):
        left += power(load(samples, beam.start + at))
        store(samples, beam.start + at, load(kept, at))
    cost = model.samples / (1 + model.real) * math.log(total(left) / model.samples + LEAST_NOISE)
    return _SAME_SPEED * _is_one_body(model, echoes) - cost / doubt


@inline
def _is_one_body(model: Model, echoes: tuple[Echo, Echo]) -> bool:
    """Whether their Doppler shifts lie within a cell of each other."""
    return abs(wrapped(echoes[0][1] - echoes[1][1])) * model.chirp < 1
