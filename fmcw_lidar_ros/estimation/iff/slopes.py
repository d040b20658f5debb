"""Propose a delay and a trigger from the frequency that a reading leaves along the beam.

A trigger that is off by d leaves d times the laser's chirp rate less the echo's. That can be far
more than the blocks of a reading follow, but products of neighbouring sums still show it.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.jit import routine
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Planes,
    imag,
    load,
    power,
    real,
    root,
    store,
    times_conjugate,
)
from fmcw_lidar_ros.compiled.vector_math import angle, sum_blocks
from fmcw_lidar_ros.estimation.iff.dechirp import frequency_at
from fmcw_lidar_ros.estimation.iff.laser import Laser
from fmcw_lidar_ros.estimation.iff.model import Model
from fmcw_lidar_ros.estimation.iff.state import Beam, Reading, propose

_SUM, _SUMS = 2, 8  # Samples in a sum, which passes a quarter of the band; sums in a run.
_DEVIATIONS = 4.0  # By which the trigger must move.


@routine
def propose_from_slopes(
    model: Model,
    laser: Laser,
    beam: Beam,
    readings: NDArray[Any],
    best: Reading,
    values: Planes,
    sums: Planes,
) -> None:
    """`values` is the beam without the best reading's phase, and is overwritten."""
    length = _SUM * _SUMS
    runs = (model.samples - _SUM) // length
    for part in range(2):
        sum_blocks(values[part], runs * _SUMS + 1, _SUM, sums[part], 0)
    for at in range(0, runs * _SUMS, LANES):
        store(values, at, times_conjugate(load(sums, at + 1), load(sums, at)))
    for part in range(2):
        sum_blocks(values[part], runs, _SUMS, sums[part], 0)
    for at in range(0, runs, LANES):
        turn = load(sums, at)
        store(sums[0], at, angle(real(turn), imag(turn)) * (1 / _SUM))
        store(sums[1], at, root(power(turn)))
    # Weighted least squares of the frequency y on 1, the echo's chirp rate t and the beat's d.
    w = y = t = d = yy = yt = yd = tt = td = dd = 0.0
    start = best.trigger + beam.late + 0.5
    sent, echoed = (
        frequency_at(laser, beam.table, start),
        frequency_at(laser, beam.table, start - best.delay),
    )
    for k in range(runs):
        time, left, weight = (
            start + (k + 1) * length,
            np.float64(sums[0, k]),
            np.float64(sums[1, k]),
        )
        now, then = (
            frequency_at(laser, beam.table, time),
            frequency_at(laser, beam.table, time - best.delay),
        )
        rate = (then - echoed) / length
        slope, sent, echoed = (now - sent) / length - rate, now, then
        w, y, t, d = w + weight, y + weight * left, t + weight * rate, d + weight * slope
        yy, yt, yd = yy + weight * left**2, yt + weight * left * rate, yd + weight * left * slope
        tt, td, dd = tt + weight * rate**2, td + weight * rate * slope, dd + weight * slope**2
    free = model.moving / w
    yy, yt, yd = yy - y * y * free, yt - y * t * free, yd - y * d * free
    tt, td, dd = tt - t * t * free, td - t * d * free, dd - d * d * free
    yy, yd, dd = yy - yt * yt / tt, yd - yt * td / tt, dd - td * td / tt
    trigger = yd / dd
    if abs(trigger) > _DEVIATIONS * math.sqrt((yy - trigger * yd) / (runs * dd)):
        later = (yt - td * trigger) / tt
        doppler = best.doppler + (y - t * later - d * trigger) * free
        propose(
            model, beam, readings, best.delay + later, doppler, best.trigger + trigger, model.block
        )
