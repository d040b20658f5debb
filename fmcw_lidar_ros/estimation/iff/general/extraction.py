"""Take echoes out of the beam one by one, strongest first, and settle them against each other."""

import math

import numpy as np

from fmcw_lidar_ros.compiled.jit import outline, stage
from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.general import workspace as w
from fmcw_lidar_ros.estimation.iff.general.aliases import (
    cells_apart,
    choose_alias,
    in_gate,
    is_mirrored,
    signed,
)
from fmcw_lidar_ros.estimation.iff.general.blocks import (
    best_level,
    dechirp,
    echo_phase,
    excess_of,
    fold,
    measure,
    refine,
    score_of,
    span_energy,
    wrapped,
)
from fmcw_lidar_ros.estimation.iff.general.detection import (
    carrier_of,
    is_broad,
    is_distortion,
    is_on_both_chirps,
    is_steady,
    margin,
    noise_around,
    pedestal,
    power_of_beam,
)
from fmcw_lidar_ros.estimation.iff.general.search import add_candidates
from fmcw_lidar_ros.estimation.iff.general.subtraction import add_wave, remove_offset, subtract
from fmcw_lidar_ros.estimation.iff.general.workspace import Record, Room, Work


@outline
def take_next_echo(work: Work, room: Room) -> bool:
    """Subtract the best new echo, or else a known one more closely. False if all is found."""
    s, chosen, leaking = work.state, work.matches[w.CHOSEN], -1
    count = _search(work, room)
    for index in range(count):
        if not _stands_out(work, work.matches[index]):
            continue
        work.matches[w.CHOSEN] = work.matches[index]
        ambiguous = choose_alias(work, chosen)
        carrier = carrier_of(work, chosen)
        if carrier >= 0:
            leaking = carrier if leaking < 0 else leaking
            continue
        broad = is_broad(work, chosen)
        around = noise_around(s, chosen) * (c.LEFTOVER_NOISE if s.echoes else 1)
        if s.echoes:  # `carrier_of` has left the match's beats in the next free entry.
            around = max(around, pedestal(work, work.echoes[s.echoes].beats))
        share = chosen.energies[s.chirp_level] / chosen.energy
        if not s.echoes and share > c.OBVIOUS_SHARE and is_steady(work):
            around = 0.0
        s.suspect |= share - chosen.spans[s.chirp_level] / chosen.freedom > c.SUSPECT_SHARE
        if broad or (margin(work, chosen, around) >= 1 and is_on_both_chirps(work, chosen)):
            _take(work, chosen, ambiguous, broad, count)
            return _may_hold_more(work, count)
    # Phase noise of a known echo may be all that the search saw.
    if leaking < 0 and count:
        for index in range(s.echoes):
            echo = work.echoes[index]
            loose = echo.window >= work.levels[s.line_level].length
            if loose and (leaking < 0 or echo.power > work.echoes[leaking].power):
                leaking = index
    if leaking < 0 or s.retries == c.MAX_RETRIES:
        return False
    s.retries += 1
    _subtract_closer(work, leaking)
    return True


@stage
def _stands_out(work: Work, match: Record) -> bool:
    """Once an echo is known, most matches are its phase noise. This spares trying their aliases."""
    s = work.state
    return (
        not s.echoes
        or margin(work, match, noise_around(s, match)) >= c.PROMISING
        or is_broad(work, match)
    )


@stage
def _may_hold_more(work: Work, count: int) -> bool:
    """With enough echoes, search again only if another match has outlasted the subtraction."""
    s, floor, left = work.state, _least_energy(work), work.matches[w.TRIAL]
    for index in range(count if floor else 0):
        echo_phase(work, work.matches[index].delay, work.matches[index].doppler)
        dechirp(work, s.block)
        measure(work, left, 0, s.line_level)
        if excess_of(left, s.line_level) > floor:
            return True
    return not floor


@stage
def _may_hide_outside(work: Work, count: int) -> bool:
    """Whether what shows in the gate may be a trace of a stronger echo outside it."""
    s = work.state
    # On a measured sweep that search is dear. Where the turns are brief, a trace is on one chirp.
    brief = s.ramp and s.reference_delay and s.far < c.BRIEF_TURN * s.chirp
    if count and not (brief and is_on_both_chirps(work, work.matches[0])):
        return True
    if not is_steady(work):
        return False
    found = 0.0
    for index in range(count):
        match = work.matches[index]
        found = max(found, excess_of(match, best_level(match, 0, len(work.levels))) / match.energy)
    # One echo with a share s of the power lowers the ripple by s squared.
    return found < c.BROAD_SHARE * math.sqrt(1 - power_of_beam(work)[1])


@outline
def _search(work: Work, room: Room) -> int:
    """Fill `work.matches` with the promising ones, best first, and count them."""
    s, floor, count, levels = work.state, _least_energy(work), 0, len(work.levels)
    energy = power_of_beam(work)[0]
    for outside in range(2 if energy > max(floor, s.kept / c.MAX_SNR) else 0):
        if outside and not _may_hide_outside(work, count):
            break
        s.guesses = 0
        for side in range(1 + outside):
            near, far = (
                (s.far, s.last) if side else (s.first, s.near) if outside else (s.near, s.far)
            )
            add_candidates(work, room, near, far, energy / s.samples)
        for index in range(s.guesses):
            guess, match = work.guesses[index], work.matches[w.TRIAL]
            if guess.score < c.CANDIDATE_SHARE * work.guesses[0].score and not s.echoes:
                break
            refine(work, match, guess.delay, guess.doppler, s.search_level, levels - 1)
            loud = excess_of(match, s.line_level)
            if loud >= floor and margin(work, match, 0.0) >= c.PROMISING:
                match.rank = score_of(match, best_level(match, s.line_level, levels))
                match.rank += c.LEAD_FROM_OUTSIDE * in_gate(s, match.delay)
                at = count
                while at and work.matches[at - 1].rank < match.rank:
                    work.matches[at] = work.matches[at - 1]
                    at -= 1
                work.matches[at], count = match, count + 1
    return count


@stage
def _least_energy(work: Work) -> float:
    """Once there are enough echoes, look only for one that might have traded a chirp."""
    s, least = work.state, 0.0
    for index in range(s.echoes):
        power, stronger = work.echoes[index].power, 0
        for other in range(s.echoes):
            echo = work.echoes[other]
            stronger += echo.power >= power and not echo.distortion and in_gate(s, echo.delay)
        least = max(least, power * (stronger >= s.max_echoes))
    return c.RIVAL_POWER * least * s.kept


@outline
def _take(work: Work, match: Record, ambiguous: bool, broad: bool, count: int) -> None:
    s, echo, levels = work.state, work.echoes[work.state.echoes], len(work.levels)
    echo.delay, echo.doppler, echo.ambiguous = fold(s, match.delay), match.doppler, ambiguous
    echo.window = work.levels[best_level(match, 0, levels) if broad else s.line_level].length / (
        1 + broad
    )
    subtract(work, s.echoes)
    echo.spent = False
    echo.distortion = is_distortion(work, echo)
    s.echoes += 1
    # A rival that goes with the echo is another reading of it. One that stays is an echo.
    level = best_level(match, s.line_level, levels)
    for index in range(0 if s.ramp else count):
        rival = work.matches[index]
        lead = score_of(match, level) - score_of(rival, best_level(rival, s.line_level, levels))
        close = lead < c.LEAD or rival.energies[level] > (1 - c.CLOSE_SHARE) * match.energies[level]
        possible = in_gate(s, rival.delay) and not is_mirrored(s, rival.delay)
        if close and possible and cells_apart(s, rival, match) > c.OWN_CELLS:
            echo_phase(work, rival.delay, rival.doppler)
            dechirp(work, s.block)
            echo.ambiguous |= (
                span_energy(work, level)[0] < c.ALIAS_REMAINDER * rival.energies[level]
            )


@outline
def _subtract_closer(work: Work, index: int) -> None:
    echo, match, levels = work.echoes[index], work.matches[w.TRIAL], len(work.levels)
    add_wave(work, index, 1.0)
    echo_phase(work, echo.delay, echo.doppler)
    dechirp(work, work.state.block)
    measure(work, match, 0, levels - 1)
    echo.window = min(echo.window, work.levels[best_level(match, 0, levels)].length) / 2
    subtract(work, index)


@stage
def settle(work: Work, first: int, end: int) -> None:
    """Each echo was chosen with the weaker ones still in the beam. Choose again without."""
    s, match = work.state, work.matches[w.CHOSEN]
    for index in range(first, end):
        echo = work.echoes[index]
        add_wave(work, index, 1.0)
        refine(work, match, echo.delay, echo.doppler, s.line_level, len(work.levels) - 1)
        if s.ramp:
            echo.ambiguous = choose_alias(work, match)
        echo.delay, echo.doppler = fold(s, match.delay), match.doppler
        subtract(work, index)


@outline
def drop_spent(work: Work) -> None:
    """Mark each echo that no longer passes the threshold: it was part of one found later."""
    s, match = work.state, work.matches[w.CHOSEN]
    for index in range(s.echoes):
        echo = work.echoes[index]
        add_wave(work, index, 1.0)
        echo_phase(work, echo.delay, echo.doppler)
        dechirp(work, s.block)
        measure(work, match, 0, len(work.levels) - 1)
        echo.spent = margin(work, match, 0.0) < 1
        add_wave(work, index, -1.0)


@outline
def pair_chirps(work: Work, one: int, other: int) -> None:
    """Two echoes of like strength may have traded the beats of their falling chirps."""
    s, a, b, spare = work.state, work.echoes[one], work.echoes[other], work.state.echoes
    if (
        min(a.power, b.power) < c.RIVAL_POWER * max(a.power, b.power)
        or a.distortion
        or b.distortion
    ):
        return
    before = _pair_score(work, a, b)
    middle, apart = (
        (signed(s, a.delay) + signed(s, b.delay)) / 2,
        wrapped(b.doppler - a.doppler) / 2,
    )
    beat = s.ramp * (signed(s, b.delay) - signed(s, a.delay)) / 2
    add_wave(work, one, 1.0)
    add_wave(work, other, 1.0)
    for index in range(2):
        echo, sign = work.echoes[spare + index], 2.0 * index - 1
        echo.delay, echo.doppler = (
            fold(s, middle + sign * apart / s.ramp),
            a.doppler + apart + sign * beat,
        )
        echo.window, echo.distortion = b.window if index else a.window, False
        subtract(work, spare + index)
    settle(work, spare, spare + 2)
    lead = _pair_score(work, work.echoes[spare], work.echoes[spare + 1]) - before
    for index in range(2):
        place = other if index else one
        if lead > 0:
            work.echoes[place] = work.echoes[spare + index]
            for part in range(2):
                for at in range(s.samples):
                    work.waves[2 * place + part, at] = work.waves[2 * (spare + index) + part, at]
        else:
            add_wave(work, spare + index, 1.0)
            add_wave(work, place, -1.0)
        work.echoes[place].ambiguous |= abs(lead) < c.LEAD
    remove_offset(work)


@stage
def _pair_score(work: Work, one: Record, other: Record) -> float:
    s = work.state
    together = abs(wrapped(one.doppler - other.doppler)) * s.chirp < 1
    left = np.log(power_of_beam(work)[0] + 1e-30)
    return c.SAME_VELOCITY_BONUS * together - s.kept / (1 + s.real) * left
