"""Settle several echoes against each other."""

import numpy as np

from fmcw_lidar_ros.compiled.jit import outline, stage
from fmcw_lidar_ros.compiled.simd import LANES, load, store
from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.general import workspace as w
from fmcw_lidar_ros.estimation.iff.general.blocks import fold, wrapped
from fmcw_lidar_ros.estimation.iff.general.choice import choose_alias
from fmcw_lidar_ros.estimation.iff.general.delays import signed
from fmcw_lidar_ros.estimation.iff.general.detection import margin
from fmcw_lidar_ros.estimation.iff.general.spans import climb, measure_echo
from fmcw_lidar_ros.estimation.iff.general.subtraction import (
    add_wave,
    remove_offset,
    subtract,
    wave_of,
)
from fmcw_lidar_ros.estimation.iff.general.workspace import Record, Work


@outline
def settle_echoes(work: Work) -> None:
    if work.echo_count < 2:
        return
    _choose_again(work, 0, work.echo_count)
    if work.ramp and not (work.still or work.mirrored):
        for one in range(work.echo_count):
            for other in range(one + 1, work.echo_count):
                _pair_chirps(work, one, other)
    _drop_absorbed(work)


@stage
def _choose_again(work: Work, first: int, end: int) -> None:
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
def _drop_absorbed(work: Work) -> None:
    """Mark each echo that no longer passes the threshold: it was part of one found later."""
    match = work.matches[w.CHOSEN]
    for index in range(work.echo_count):
        echo = work.echoes[index]
        add_wave(work, index, 1.0)
        measure_echo(work, match, echo.delay, echo.doppler)
        echo.absorbed = margin(work, match, 0.0) < 1
        add_wave(work, index, -1.0)


@outline
def _pair_chirps(work: Work, one: int, other: int) -> None:
    """Two echoes of like strength may have traded the beats of their falling chirps."""
    a, b, traded = work.echoes[one], work.echoes[other], work.echo_count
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
        echo, sign = work.echoes[traded + index], 2.0 * index - 1
        echo.delay, echo.doppler = (
            fold(work, middle + sign * apart / work.ramp),
            a.doppler + apart + sign * beat,
        )
        echo.window, echo.distortion = b.window if index else a.window, False
        subtract(work, traded + index)
    _choose_again(work, traded, traded + 2)
    lead = _pair_score(work, work.echoes[traded], work.echoes[traded + 1]) - before
    for index in range(2):
        place = other if index else one
        if lead > 0:
            work.echoes[place] = work.echoes[traded + index]
            for at in range(0, 2 * work.sample_width, LANES):
                store(wave_of(work, place), at, load(wave_of(work, traded + index), at))
        else:
            add_wave(work, traded + index, 1.0)
            add_wave(work, place, -1.0)
        work.echoes[place].ambiguous |= abs(lead) < c.LEAD
    remove_offset(work)


@stage
def _pair_score(work: Work, one: Record, other: Record) -> float:
    together = abs(wrapped(one.doppler - other.doppler)) * work.chirp < 1
    left = np.log(work.residual + 1e-30)
    return c.SAME_VELOCITY_BONUS * together - work.kept / (1 + work.real) * left
