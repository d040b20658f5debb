"""Take echoes out of the beam one by one, strongest first, and settle them against each other."""

import numpy as np

from fmcw_lidar_ros.compiled.jit import outline, stage
from fmcw_lidar_ros.compiled.simd import LANES, load, store
from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.general import workspace as w
from fmcw_lidar_ros.estimation.iff.general.blocks import fold, wrapped
from fmcw_lidar_ros.estimation.iff.general.choice import choose_alias
from fmcw_lidar_ros.estimation.iff.general.delays import (
    cells_apart,
    in_gate,
    is_mirrored,
    signed,
)
from fmcw_lidar_ros.estimation.iff.general.detection import (
    carrier_of,
    fill_beats,
    is_broad,
    is_distortion,
    is_incoherent,
    is_on_both_chirps,
    is_steady,
    is_white,
    margin,
    noise_around,
    pedestal,
)
from fmcw_lidar_ros.estimation.iff.general.matches import find_matches, least_energy
from fmcw_lidar_ros.estimation.iff.general.spans import (
    best_level,
    climb,
    excess_of,
    measure_echo,
    noise_of,
)
from fmcw_lidar_ros.estimation.iff.general.subtraction import (
    add_wave,
    remove_offset,
    subtract,
    wave_of,
)
from fmcw_lidar_ros.estimation.iff.general.workspace import Record, Work


@outline
def take_next_echo(work: Work) -> bool:
    """Subtract the best new echo, or else a known one more closely. False if all is found."""
    chosen, leaking = work.matches[w.CHOSEN], -1
    count = find_matches(work)
    for index in range(count):
        if not _stands_out(work, work.matches[index]):
            continue
        work.matches[w.CHOSEN] = work.matches[index]
        ambiguous = not chosen.is_whole and choose_alias(work, chosen)
        carrier = carrier_of(work, chosen) if work.echo_count else -1
        if carrier >= 0:
            leaking = carrier if leaking < 0 else leaking
            continue
        broad = is_broad(work, chosen)
        around = _noise_to_beat(work, chosen)
        beyond = chosen.energies[work.line_level] - chosen.spans[work.line_level] * around
        work.suspect |= beyond > c.SUSPECT_SHARE * chosen.energy
        if broad or (margin(work, chosen, around) >= 1 and is_on_both_chirps(work, chosen)):
            return _take(work, chosen, ambiguous, broad, count) and _may_hold_more(work, count)
    # Phase noise of a known echo may be all that the search saw.
    if leaking < 0 and count:
        for index in range(work.echo_count):
            echo = work.echoes[index]
            loose = echo.window >= work.lengths[work.line_level]
            if loose and (leaking < 0 or echo.power > work.echoes[leaking].power):
                leaking = index
    if leaking < 0 or work.retries == c.MAX_RETRIES:
        return False
    work.retries += 1
    _subtract_closer(work, leaking)
    return True


@outline
def _noise_to_beat(work: Work, match: Record) -> float:
    """The noise beside a match, or 0 where the beam's mean holds."""
    around = noise_around(work, match)
    # Nothing that subtraction leaves is nearly as strong as the first echo.
    is_rival = excess_of(match, work.line_level) > c.RIVAL_POWER * work.echoes[0].power * work.kept
    if work.echo_count and not is_rival:
        beats = work.echoes[work.echo_count].beats  # `carrier_of` has left the match's there.
        return max(c.LEFTOVER_NOISE * around, pedestal(work, beats))
    if work.whitened:
        around = min(around, c.WHITENED_NOISE * noise_of(match, work.noise_level))
    if match.energies[work.chirp_level] > c.OBVIOUS_SHARE * match.energy and is_steady(work):
        return 0.0
    in_doubt = margin(work, match, around) < 1 <= margin(work, match, 0.0)
    return 0.0 if in_doubt and is_white(work, match) else around


@stage
def _stands_out(work: Work, match: Record) -> bool:
    """Once an echo is known, most matches are its phase noise. This spares trying their aliases."""
    return (
        not work.echo_count
        or margin(work, match, noise_around(work, match)) >= c.PROMISING
        or is_broad(work, match)
    )


@stage
def _may_hold_more(work: Work, count: int) -> bool:
    """With enough echoes, search again only if another match has outlasted the subtraction."""
    floor, left = least_energy(work), work.matches[w.TRIAL]
    for index in range(count if floor else 0):
        measure_echo(work, left, work.matches[index].delay, work.matches[index].doppler)
        if excess_of(left, work.line_level) > floor:
            return True
    return not floor


@outline
def _take(work: Work, match: Record, ambiguous: bool, broad: bool, count: int) -> bool:
    """Add an echo. False if it is known to be the only one that matters."""
    echo = work.echoes[work.echo_count]
    echo.delay, echo.doppler, echo.ambiguous = fold(work, match.delay), match.doppler, ambiguous
    broad |= is_incoherent(work, echo)
    echo.window = work.lengths[best_level(work, match, 0) if broad else work.line_level] / (
        1 + broad
    )
    echo.spent = echo.distortion = False
    work.lone = count == 1 and not work.mirrored and _is_lone(work, echo)
    if work.lone:
        work.echo_count = 1
        return False
    subtract(work, work.echo_count)
    echo.distortion = is_distortion(work, echo)
    work.echo_count += 1
    # A rival that goes with the echo is another reading of it. One that stays is an echo.
    level = best_level(work, match, work.line_level)
    for index in range(0 if work.ramp else count):
        rival = work.matches[index]
        lead = match.scores[level] - rival.scores[best_level(work, rival, work.line_level)]
        close = lead < c.LEAD or rival.energies[level] > (1 - c.CLOSE_SHARE) * match.energies[level]
        possible = in_gate(work, rival.delay) and not is_mirrored(work, rival.delay)
        if close and possible and cells_apart(work, rival, match) > c.OWN_CELLS:
            left = work.matches[w.TRIAL]
            measure_echo(work, left, rival.delay, rival.doppler)
            echo.ambiguous |= left.energies[level] < c.ALIAS_REMAINDER * rival.energies[level]
    return True


@stage
def _is_lone(work: Work, echo: Record) -> bool:
    """Whether the one match of the first search can be fitted without being subtracted."""
    if work.echo_count or work.max_echoes > 1 or not in_gate(work, echo.delay):
        return False
    fill_beats(work, echo.delay, echo.doppler, echo)
    slow = 0  # Such a beat has a mean, which has passed for the receiver's offset.
    for index in range(w.BEATS):
        slow += abs(wrapped(echo.beats[index])) * work.chirp < c.PEDESTAL_CELLS
    return slow < w.BEATS // 4


@outline
def _subtract_closer(work: Work, index: int) -> None:
    echo, match = work.echoes[index], work.matches[w.TRIAL]
    add_wave(work, index, 1.0)
    measure_echo(work, match, echo.delay, echo.doppler)
    echo.window = min(echo.window, work.lengths[best_level(work, match, 0)]) / 2
    subtract(work, index)


@stage
def settle(work: Work, first: int, end: int) -> None:
    """Each echo was chosen with the weaker ones still in the beam. Choose again without."""
    match = work.matches[w.CHOSEN]
    for index in range(first, end):
        echo = work.echoes[index]
        add_wave(work, index, 1.0)
        climb(work, match, echo.delay, echo.doppler, work.line_level)
        if work.alias_step:
            echo.ambiguous = choose_alias(work, match)
        echo.delay, echo.doppler = fold(work, match.delay), match.doppler
        subtract(work, index)


@outline
def drop_spent(work: Work) -> None:
    """Mark each echo that no longer passes the threshold: it was part of one found later."""
    match = work.matches[w.CHOSEN]
    for index in range(work.echo_count):
        echo = work.echoes[index]
        add_wave(work, index, 1.0)
        measure_echo(work, match, echo.delay, echo.doppler)
        echo.spent = margin(work, match, 0.0) < 1
        add_wave(work, index, -1.0)


@outline
def pair_chirps(work: Work, one: int, other: int) -> None:
    """Two echoes of like strength may have traded the beats of their falling chirps."""
    a, b, spare = work.echoes[one], work.echoes[other], work.echo_count
    if (
        min(a.power, b.power) < c.RIVAL_POWER * max(a.power, b.power)
        or a.distortion
        or b.distortion
    ):
        return
    before = _pair_score(work, a, b)
    middle, apart = (
        (signed(work, a.delay) + signed(work, b.delay)) / 2,
        wrapped(b.doppler - a.doppler) / 2,
    )
    beat = work.ramp * (signed(work, b.delay) - signed(work, a.delay)) / 2
    add_wave(work, one, 1.0)
    add_wave(work, other, 1.0)
    for index in range(2):
        echo, sign = work.echoes[spare + index], 2.0 * index - 1
        echo.delay, echo.doppler = (
            fold(work, middle + sign * apart / work.ramp),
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
            for at in range(0, 2 * work.sample_width, LANES):
                store(wave_of(work, place), at, load(wave_of(work, spare + index), at))
        else:
            add_wave(work, spare + index, 1.0)
            add_wave(work, place, -1.0)
        work.echoes[place].ambiguous |= abs(lead) < c.LEAD
    remove_offset(work)


@stage
def _pair_score(work: Work, one: Record, other: Record) -> float:
    together = abs(wrapped(one.doppler - other.doppler)) * work.chirp < 1
    left = np.log(work.residual + 1e-30)
    return c.SAME_VELOCITY_BONUS * together - work.kept / (1 + work.real) * left
