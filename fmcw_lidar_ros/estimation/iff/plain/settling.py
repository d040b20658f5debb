"""Settle several echoes against each other. See docs/algorithm.md, "Settle"."""

import itertools
import math

import numpy as np

from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.plain.aliases import choose_alias
from fmcw_lidar_ros.estimation.iff.plain.beam import Beam, Echo
from fmcw_lidar_ros.estimation.iff.plain.detection import margin
from fmcw_lidar_ros.estimation.iff.plain.spans import measure, refine
from fmcw_lidar_ros.estimation.iff.plain.subtraction import restore, subtract
from fmcw_lidar_ros.estimation.phases import wrap


def settle_echoes(beam: Beam) -> None:
    if len(beam.echoes) > 1:
        _choose_again(beam, beam.echoes)
        _pair_chirps(beam)
        for echo in beam.echoes:
            echo.absorbed = _is_absorbed(beam, echo)


def _choose_again(beam: Beam, echoes: list[Echo]) -> None:
    """Each echo was chosen with the weaker ones still in the beam. Choose again without."""
    s = beam.scales
    for echo in echoes:
        restore(beam, echo)
        match = refine(beam, echo.delay, echo.doppler, s.line_level)
        if s.alias_step:
            match, echo.ambiguous = choose_alias(beam, match)
        echo.delay, echo.doppler = beam.fold(match.delay), match.doppler
        subtract(beam, echo)


def _is_absorbed(beam: Beam, echo: Echo) -> bool:
    """Whether an echo no longer passes the threshold: it was part of one found later."""
    before = beam.residual
    restore(beam, echo)
    match = measure(beam, echo.delay, echo.doppler)
    beam.residual = before
    return margin(beam, match) < 1


def _pair_chirps(beam: Beam) -> None:
    """Two echoes of like strength may have traded the beats of their falling chirps."""
    s = beam.scales
    if s.still or not s.ramp:
        return
    for one, other in itertools.combinations(range(len(beam.echoes)), 2):
        pair = [beam.echoes[one], beam.echoes[other]]
        weaker, stronger = sorted(echo.power for echo in pair)
        if weaker < c.RIVAL_POWER * stronger or any(echo.distortion for echo in pair):
            continue
        before, score = beam.residual, _pair_score(beam, pair)
        delays = [beam.signed(echo.delay) for echo in pair]
        middle, shift = sum(delays) / 2, pair[0].doppler
        apart = wrap(pair[1].doppler - shift) / 2
        beat = s.ramp * (delays[1] - delays[0]) / 2
        traded = [
            Echo(
                beam.fold(middle + sign * apart / s.ramp), shift + apart + sign * beat, beam.line()
            )
            for sign in (-1, 1)
        ]
        for echo in pair:
            restore(beam, echo)
        for echo in traded:
            subtract(beam, echo)
        _choose_again(beam, traded)
        lead = _pair_score(beam, traded) - score
        if lead > 0:
            beam.echoes[one], beam.echoes[other] = pair = traded
        else:
            beam.residual = before
        for echo in pair:
            echo.ambiguous |= abs(lead) < c.LEAD


def _pair_score(beam: Beam, pair: list[Echo]) -> float:
    s = beam.scales
    together = abs(wrap(pair[0].doppler - pair[1].doppler)) * s.chirp < 1
    left = math.log(np.sum(np.abs(beam.residual) ** 2) + 1e-30)
    return float(c.SAME_VELOCITY_BONUS * together - beam.kept.sum() / (1 + s.real) * left)
