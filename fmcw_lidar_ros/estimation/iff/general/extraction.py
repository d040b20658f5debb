"""Take echoes out of the beam one by one, strongest first."""

from fmcw_lidar_ros.compiled.jit import outline, stage
from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.general import workspace as w
from fmcw_lidar_ros.estimation.iff.general.blocks import fold, wrapped
from fmcw_lidar_ros.estimation.iff.general.choice import choose_alias
from fmcw_lidar_ros.estimation.iff.general.delays import cells_apart, in_gate, is_mirrored
from fmcw_lidar_ros.estimation.iff.general.detection import (
    carrier_of,
    fill_beats,
    is_broad,
    is_distortion,
    is_incoherent,
    is_on_both_chirps,
    is_white,
    margin,
    noise_around,
    pedestal,
)
from fmcw_lidar_ros.estimation.iff.general.matches import least_energy
from fmcw_lidar_ros.estimation.iff.general.spans import (
    best_level,
    excess_of,
    measure_echo,
    noise_of,
)
from fmcw_lidar_ros.estimation.iff.general.subtraction import add_wave, subtract
from fmcw_lidar_ros.estimation.iff.general.workspace import Record, Work


@outline
def choose_echo(work: Work) -> bool:
    """Choose the best match that is an echo, at its best alias. False if none is."""
    chosen, work.leaking = work.matches[w.CHOSEN], -1
    for index in range(work.match_count):
        if not _stands_out(work, work.matches[index]):
            continue
        work.matches[w.CHOSEN] = work.matches[index]
        work.is_ambiguous = not chosen.fills_turns and choose_alias(work, chosen)
        carrier = carrier_of(work, chosen) if work.echo_count else -1
        if carrier >= 0:
            work.leaking = carrier if work.leaking < 0 else work.leaking
            continue
        around = _noise_to_beat(work, chosen)
        beyond = chosen.energies[work.line_level] - chosen.spans[work.line_level] * around
        work.has_signal |= beyond > c.SIGNAL_SHARE * chosen.energy
        if is_broad(work, chosen):
            return True
        if margin(work, chosen, around) >= 1 and is_on_both_chirps(work, chosen):
            return True
    return False


@outline
def take_echo(work: Work) -> bool:
    """Subtract the chosen match as an echo. False if no other can matter."""
    match, echo = work.matches[w.CHOSEN], work.echoes[work.echo_count]
    echo.delay, echo.doppler = fold(work, match.delay), match.doppler
    echo.ambiguous, echo.absorbed, echo.distortion = work.is_ambiguous > 0, False, False
    echo.window = work.lengths[work.line_level]
    if is_broad(work, match) or is_incoherent(work, echo):
        echo.window = work.lengths[best_level(work, match, 0)] / 2
    work.is_lone = work.match_count == 1 and not work.mirrored and _is_lone(work, echo)
    if work.is_lone:
        work.echo_count = 1
        return False
    subtract(work, work.echo_count)
    echo.distortion = is_distortion(work, echo)
    work.echo_count += 1
    echo.ambiguous |= not work.ramp and _has_other_reading(work, match)
    return work.echo_count < work.max_echoes + c.EXTRA_COMPONENTS and _may_hold_more(work)


@outline
def subtract_closer(work: Work) -> bool:
    """Phase noise of a known echo may be all that the search saw. False if it cannot be."""
    leaking = work.leaking
    for index in range(work.echo_count if leaking < 0 and work.match_count else 0):
        is_loose = work.echoes[index].window >= work.lengths[work.line_level]
        if is_loose and (leaking < 0 or work.echoes[index].power > work.echoes[leaking].power):
            leaking = index
    if leaking < 0 or work.retries == c.MAX_RETRIES:
        return False
    work.retries += 1
    echo, match = work.echoes[leaking], work.matches[w.TRIAL]
    add_wave(work, leaking, 1.0)
    measure_echo(work, match, echo.delay, echo.doppler)
    echo.window = min(echo.window, work.lengths[best_level(work, match, 0)]) / 2
    subtract(work, leaking)
    return True


@outline
def _noise_to_beat(work: Work, match: Record) -> float:
    """The noise beside a match, or 0 where the beam's mean holds."""
    around = noise_around(work, match)
    # Nothing that subtraction leaves is nearly as strong as the first echo.
    is_rival = excess_of(match, work.line_level) > c.RIVAL_POWER * work.echoes[0].power * work.kept
    if work.echo_count and not is_rival:
        return max(c.LEFTOVER_NOISE * around, pedestal(work, match.beats))
    if work.whitened:
        around = min(around, c.WHITENED_NOISE * noise_of(match, work.noise_level))
    in_doubt = margin(work, match, around) < 1 <= margin(work, match, 0.0)
    return 0.0 if in_doubt and is_white(work, match) else around


@stage
def _stands_out(work: Work, match: Record) -> bool:
    """Once an echo is known, most matches are its phase noise. This spares trying their aliases."""
    return (
        not work.echo_count
        or margin(work, match, noise_around(work, match)) >= c.FOLLOW_UP_MARGIN
        or is_broad(work, match)
    )


@stage
def _may_hold_more(work: Work) -> bool:
    """With enough echoes, search again only if another match has outlasted the subtraction."""
    floor, left = least_energy(work), work.matches[w.TRIAL]
    for index in range(work.match_count if floor else 0):
        measure_echo(work, left, work.matches[index].delay, work.matches[index].doppler)
        if excess_of(left, work.line_level) > floor:
            return True
    return not floor


@outline
def _has_other_reading(work: Work, match: Record) -> bool:
    """A rival that went with the echo is another reading of it. One that stays is an echo."""
    level, left = best_level(work, match, work.line_level), work.matches[w.TRIAL]
    for index in range(work.match_count):
        rival = work.matches[index]
        lead = match.scores[level] - rival.scores[best_level(work, rival, work.line_level)]
        close = lead < c.LEAD or rival.energies[level] > (1 - c.CLOSE_SHARE) * match.energies[level]
        possible = in_gate(work, rival.delay) and not is_mirrored(work, rival.delay)
        if close and possible and cells_apart(work, rival, match) > c.OWN_CELLS:
            measure_echo(work, left, rival.delay, rival.doppler)
            if left.energies[level] < c.ALIAS_REMAINDER * rival.energies[level]:
                return True
    return False


@stage
def _is_lone(work: Work, echo: Record) -> bool:
    """Whether the one match of the first search can be fitted without being subtracted."""
    if work.echo_count or work.max_echoes > 1 or not in_gate(work, echo.delay):
        return False
    fill_beats(work, echo.delay, echo.doppler, echo.beats)
    slow = 0  # Such a beat has a mean, which has passed for the receiver's offset.
    for index in range(w.BEATS):
        slow += abs(wrapped(echo.beats[index])) * work.chirp < c.PEDESTAL_CELLS
    return slow < w.BEATS // 4
