"""Decide whether a match is an echo. See docs/algorithm.md, "When a beam is valid".

With K spans, and the threshold of `false_alarms.py`, an echo has

    margin = (energy / noise - K) / (threshold - K) >= 1
"""

import itertools
import math

import numpy as np

from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.plain.beam import Beam, Echo, Match
from fmcw_lidar_ros.estimation.iff.plain.spans import (
    best_level,
    dechirp,
    energies_of,
    excess_of,
    in_spans,
    noise_of,
    span_energies,
    sum_blocks,
)
from fmcw_lidar_ros.estimation.phases import wrap
from fmcw_lidar_ros.sensor.sweeps import Floats


def margin(beam: Beam, match: Match, around: float = 0.0) -> float:
    """How far a match is over the threshold, in at least this much noise. An echo has 1."""
    return max(
        (match.energies[level] / max(noise_of(match, level), around) - match.spans[level])
        / (beam.spans.thresholds[level] - match.spans[level])
        for level in range(beam.scales.line_level, len(match.spans))
    )


def is_detected(beam: Beam, match: Match) -> bool:
    s = beam.scales
    around, first = noise_around(beam, match), beam.echoes[0].power if beam.echoes else 0.0
    # Nothing that subtraction leaves is nearly as strong as the first echo.
    if excess_of(match, s.line_level) < c.RIVAL_POWER * first * beam.kept.sum():
        around = max(c.LEFTOVER_NOISE * around, _pedestal(beam, match))
    elif _is_white(beam, match):
        around = 0.0
    return margin(beam, match, around) >= 1 and is_on_both_chirps(beam, match)


def _is_white(beam: Beam, match: Match) -> bool:
    """Whether the noise beside a line is no higher than chance makes it."""
    s, line = beam.scales, beam.scales.line_level
    length = max(s.block << s.noise_level >> 2, 2 << s.real)
    wide = energies_of(beam, *dechirp(beam, match.delay, match.doppler, length)[:3])
    near = match.energies[s.noise_level], match.spans[s.noise_level], c.NEAR_COLOUR
    for energy, spans, limit in (near, (wide.sum(), len(wide), c.WIDE_COLOUR)):
        freedom = max(spans - match.spans[line], 1.0)
        beside = (energy - match.energies[line]) / freedom
        if beside > noise_of(match, line) * (1 + limit / math.sqrt(freedom)):
            return False
    return True


def is_on_both_chirps(beam: Beam, match: Match) -> bool:
    """A tone on one chirp, paired with a peak of noise on the other, has energy enough too."""
    s = beam.scales
    if s.still or not s.ramp or s.samples < s.period - 1:
        return True
    level = min(best_level(beam, match, s.line_level), s.chirp_level)
    if abs(wrap(match.delay / s.turn_spacing)) > c.BRIEF_TURN / 2:
        level = s.line_level  # Longer spans would straddle the echo's own turns.
    chirps = chirp_energies(beam, match, level)
    enough = (beam.spans.thresholds[level] - match.spans[level]) / 2
    return bool(chirps.min() >= min(c.CHIRP_BALANCE * chirps.max(), enough))


def chirp_energies(beam: Beam, match: Match, level: int) -> Floats:
    """Beyond the noise and in its units, while the echo falls and while it rises."""
    s, blocks = beam.scales, dechirp(beam, match.delay, match.doppler)
    used = in_spans(beam, blocks.used, level)
    middle = in_spans(beam, blocks.time * blocks.used, level)[used > 0] / used[used > 0]
    rises = (middle - match.delay - s.first_turn) / s.period % 1 < s.rise
    excess = span_energies(beam, blocks, level) / noise_of(match, level) - 1
    return np.array([excess[~rises].sum(), excess[rises].sum()])


def noise_around(beam: Beam, match: Match) -> float:
    """The noise power beside a line, and one deviation more. Receivers' noise is not white."""
    wide, line = beam.scales.noise_level, beam.scales.line_level
    freedom = max(match.spans[wide] - match.spans[line], 1.0)
    return float((match.energies[wide] - match.energies[line]) / freedom * (1 + freedom**-0.5))


def is_broad(beam: Beam, match: Match) -> bool:
    """Whether this is an echo whose phase drifts fast. Unlike noise, its power is steady."""
    level = best_level(beam, match)
    in_line = match.energies[beam.scales.line_level] / match.energies[level]
    if in_line > c.BROAD_SHARE or match.spans[level] < c.STEADY_SPANS:
        return False
    if match.energies[level] > c.BROAD_SHARE * match.energy and ripple(beam) < c.STEADY_BEAM:
        return True
    return span_ripple(beam, match, level) < c.STEADY_RIPPLE


def span_ripple(beam: Beam, match: Match, level: int) -> float:
    """The variance of the power in a level's spans, over its squared mean."""
    blocks = dechirp(beam, match.delay, match.doppler)
    used, energies = in_spans(beam, blocks.used, level), span_energies(beam, blocks, level)
    return float(np.sum(energies**2 / used[used > 0]) * used.sum() / energies.sum() ** 2 - 1)


def ripple(beam: Beam) -> float:
    """The variance of the beam's power, over that of noise. An echo is steadier."""
    power = np.abs(beam.residual[beam.kept > 0]) ** 2
    return float(power.var() / power.mean() ** 2 / (1 + beam.scales.real))


def is_steady(beam: Beam) -> bool:
    return ripple(beam) < 1 - c.RIPPLE_DEVIATIONS / math.sqrt(beam.kept.sum())


def beats_of(beam: Beam, delay: float, doppler: float) -> Floats:
    """The mean beat frequency in each of 16 parts of the beam."""
    phase, _ = beam.phase(beam.fold(delay), doppler)
    part = int(min(beam.scales.samples, beam.scales.period) / 17)
    return np.diff(phase[part // 2 :: part][:17]) / part


def agreement(beam: Beam, one: Floats, other: Floats, cells: float) -> float:
    """The share of two echoes' beats that are within so many cells of each other."""
    apart = np.abs(wrap(one - other))
    if beam.scales.real:
        apart = np.minimum(apart, np.abs(wrap(one + other)))
    return float(np.mean(apart * beam.scales.chirp < cells))


def carrier_of(beam: Beam, match: Match) -> Echo | None:
    """The known echo of which a match is a sideband, from phase noise, speckle or a bend."""
    s, beats = beam.scales, beats_of(beam, match.delay, match.doppler)
    level = min(best_level(beam, match, s.line_level), s.chirp_level)
    excess = match.energies[level] - noise_of(match, level) * match.spans[level]
    faint = excess < c.LINE_CONTRAST * noise_around(beam, match)
    cells = c.PEDESTAL_CELLS if faint else c.OWN_CELLS
    own, used = beam.phase(beam.fold(match.delay), match.doppler)
    for echo in beam.echoes:
        known, within = (
            beats_of(beam, echo.delay, echo.doppler),
            max(cells, line_cells(beam, echo.delay)),
        )
        if agreement(beam, beats, known, within) > c.AGREEING_SHARE:
            return echo
        if faint:
            twice = 2 * beam.phase(echo.delay, echo.doppler)[0]
            for twin in [twice - own, twice + own][: 1 + s.real]:
                energy = span_energies(beam, sum_blocks(beam, twin, used, 0.0, s.block), level)
                if np.sum(energy - noise_of(match, level)) > c.SIDEBAND_MIRROR * excess:
                    return echo
    return None


def line_cells(beam: Beam, delay: float) -> float:
    """How far the linewidth spreads an echo from well beyond the coherence length; else 0."""
    s = beam.scales
    is_incoherent = s.diffusion * abs(beam.signed(beam.fold(delay))) > c.INCOHERENT
    return is_incoherent * c.OWN_LINEWIDTHS * 2 * np.pi * s.diffusion * s.chirp


def _pedestal(beam: Beam, match: Match) -> float:
    """The noise power that the known echoes' phase noise has left along a match's beats."""
    beats, noise = beats_of(beam, match.delay, match.doppler), 0.0
    for echo, sign in itertools.product(beam.echoes, (1, -1)[: 1 + beam.scales.real]):
        apart = np.abs(wrap(beats - sign * beats_of(beam, echo.delay, echo.doppler))) + 1e-12
        spectrum = np.minimum(echo.delay**2, 2 / (2 * np.pi * apart) ** 2)
        noise += echo.power * np.mean(spectrum * (1 - np.sinc(apart * echo.window) ** 2) ** 2)
    return 4 * np.pi**2 * beam.scales.diffusion * noise


def is_distortion(beam: Beam, echo: Echo) -> bool:
    """Whether its beat is a multiple of a far stronger echo's, or the sum of two."""
    beats = beats_of(beam, echo.delay, echo.doppler)
    strong = [
        (beats_of(beam, other.delay, other.doppler), line_cells(beam, other.delay))
        for other in beam.echoes
        if echo.power < c.DISTORTION_POWER * other.power and not other.distortion
    ]
    orders = c.REAL_HARMONICS if beam.scales.real else c.IQ_HARMONICS
    products = [
        (order * each, max(c.DISTORTION_CELLS, abs(order) * line) if order else c.OWN_CELLS)
        for each, line in strong
        for order in orders
    ]
    for (a, _), (b, _) in itertools.permutations(strong, 2):
        products += [(a + b, c.DISTORTION_CELLS), (a - b, c.DISTORTION_CELLS)]
    return any(agreement(beam, beats, *product) > c.AGREEING_SHARE for product in products)
