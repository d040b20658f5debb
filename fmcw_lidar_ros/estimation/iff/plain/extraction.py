"""Take echoes out of the beam one by one, strongest first."""

from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.plain.aliases import choose_alias
from fmcw_lidar_ros.estimation.iff.plain.beam import Beam, Echo, Match
from fmcw_lidar_ros.estimation.iff.plain.detection import (
    carrier_of,
    is_broad,
    is_detected,
    is_distortion,
    line_cells,
    margin,
    noise_around,
)
from fmcw_lidar_ros.estimation.iff.plain.matches import least_energy
from fmcw_lidar_ros.estimation.iff.plain.spans import (
    best_level,
    dechirp,
    excess_of,
    measure,
    score_of,
    span_energies,
)
from fmcw_lidar_ros.estimation.iff.plain.subtraction import restore, subtract


def choose_echo(beam: Beam, matches: list[Match]) -> tuple[Match, bool] | None:
    """The best match that is an echo, at its best alias, and whether another is as good."""
    beam.leaking = None
    for match in matches:
        faint = margin(beam, match, noise_around(beam, match)) < c.FOLLOW_UP_MARGIN
        if beam.echoes and faint and not is_broad(beam, match):
            continue
        best, ambiguous = choose_alias(beam, match)
        if carrier := carrier_of(beam, best):
            beam.leaking = beam.leaking or carrier
        elif is_broad(beam, best) or is_detected(beam, best):
            return best, ambiguous
    return None


def take_echo(beam: Beam, match: Match, ambiguous: bool, rivals: list[Match]) -> bool:
    """Subtract a match as an echo. False if no other can matter."""
    s = beam.scales
    broad = is_broad(beam, match) or line_cells(beam, match.delay) > 0
    window = beam.spans.lengths[best_level(beam, match)] / 2 if broad else beam.line()
    echo = Echo(beam.fold(match.delay), match.doppler, window, ambiguous)
    subtract(beam, echo)
    echo.distortion = is_distortion(beam, echo)
    beam.echoes.append(echo)
    # A rival that goes with the echo is another reading of it. One that stays is an echo.
    level = best_level(beam, match, s.line_level)
    for rival in [] if s.ramp else rivals:
        lead = score_of(match, level) - score_of(rival, best_level(beam, rival, s.line_level))
        apart = beam.cells_apart(rival[:2], match[:2]) > c.OWN_CELLS
        close = rival.energies[level] > (1 - c.CLOSE_SHARE) * match.energies[level]
        possible = beam.in_gate(rival.delay) and not beam.is_mirrored(rival.delay)
        if (close or lead < c.LEAD) and possible and apart:
            left = span_energies(beam, dechirp(beam, rival.delay, rival.doppler), level).sum()
            echo.ambiguous |= left < c.ALIAS_REMAINDER * rival.energies[level]
    return len(beam.echoes) < s.max_echoes + c.EXTRA_COMPONENTS and _may_hold_more(beam, rivals)


def subtract_closer(beam: Beam, matches: list[Match]) -> bool:
    """Phase noise of a known echo may be all that the search saw. False if it cannot be."""
    loose = [echo for echo in beam.echoes if matches and echo.window >= beam.line()]
    echo = beam.leaking or max(loose, key=lambda echo: echo.power, default=None)
    if echo is None or beam.retries == c.MAX_RETRIES:
        return False
    beam.retries += 1
    restore(beam, echo)
    match = measure(beam, echo.delay, echo.doppler)
    echo.window = min(echo.window, beam.spans.lengths[best_level(beam, match)]) / 2
    subtract(beam, echo)
    return True


def _may_hold_more(beam: Beam, matches: list[Match]) -> bool:
    """With enough echoes, search again only if another match has outlasted the subtraction."""
    floor, line = least_energy(beam), beam.scales.line_level
    left = (measure(beam, m.delay, m.doppler) for m in matches)
    return not floor or any(excess_of(match, line) > floor for match in left)
