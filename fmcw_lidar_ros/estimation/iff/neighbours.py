"""Propose a strong echo in I/Q from the products of neighbouring samples, on any sweep.

Without the laser's own step, such a product is exp(2 pi i [doppler - a(t - delay)]), where a is the
laser's frequency. That is one template, shifted by the delay and turned by the Doppler shift.
These products are the paper's measure of the instantaneous frequency, equation (2).
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.jit import inline, routine
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Planes,
    complex_of,
    lane,
    lane_index,
    load,
    padded,
    planes,
    power,
    splat,
    store,
    times_conjugate,
    times_i,
)
from fmcw_lidar_ros.compiled.vector_math import angle, find_highest, sum_blocks, vertex
from fmcw_lidar_ros.estimation.iff.model import Model, power_of_two
from fmcw_lidar_ros.estimation.iff.ramps import has_ramps
from fmcw_lidar_ros.estimation.iff.state import Beam, propose
from fmcw_lidar_ros.sensor.sensor import Sensor, sample_times, sweep_of

_TURN = 0.125  # Cycles by which the template may turn in a sum, and from one lag to the next.
_LONGEST_SUM = 64
# Products of a sum and a lag for each sample, beyond which a spectrum is the quicker proposer.
_WORK_ON_RAMPS, _WORK_ON_CURVES = 16, 1000


class Neighbours(NamedTuple):
    steps: Planes
    """The laser's own."""
    template: Planes
    """By lag less block, from the last block on."""
    length: int
    """Samples in a sum, and from one lag to the next."""
    first: float
    lags: int
    """0 if this proposer does not serve the sensor."""


def make_neighbours(sensor: Sensor, model: Model) -> Neighbours:
    steepest = max(model.rate, abs(model.up), abs(model.down)) if model.ramps else model.rate
    length = power_of_two(
        min(
            max(_TURN / steepest, 2 * (steepest < 1.5 * _TURN), 1),
            _LONGEST_SUM,
            model.chirp / LANES,
        )
    )
    sums, first = math.ceil(model.samples / length), model.first - length
    work = _WORK_ON_RAMPS if has_ramps(model) else _WORK_ON_CURVES
    reaches = [math.ceil((end - first) / length) + 2 for end in (model.last, model.far)]
    lags = next((each for each in reaches if each <= work * length), 0)
    if model.real or model.measured or model.ramps == 1 or length < 2 or not lags:
        return Neighbours(planes(0), planes(0), 1, 0.0, 0)
    sweep, time = sweep_of(sensor), sample_times(sensor, model.samples)
    edges = (sums - np.arange(sums + padded(lags) + LANES + 1)) * length - first
    phase = sweep.phase(edges / sensor.sample_rate + sensor.trigger_delay)
    steps = np.exp(2j * np.pi * np.diff(sweep.phase(time)))
    template = np.exp(-2j * np.pi * np.diff(phase) / length)
    return Neighbours(
        planes(sums * length, steps), planes(len(template), template), length, first, lags
    )


def neighbours_room(model: Model, plan: Neighbours) -> int:
    """The size of each buffer that `propose_from_neighbours` needs."""
    return padded(math.ceil(model.samples / plan.length)) * plan.length + padded(plan.lags) + LANES


@routine
def propose_from_neighbours(
    model: Model,
    plan: Neighbours,
    beam: Beam,
    samples: Planes,
    readings: NDArray[Any],
    products: Planes,
    sums: Planes,
) -> None:
    start, count = beam.start, -(-model.samples // plan.length)
    end = -(-model.samples // LANES) * LANES
    for at in range(0, end, LANES):
        step = times_conjugate(load(samples, start + at + 1), load(samples, start + at))
        store(products, at, times_conjugate(step, load(plan.steps, at)))
    for at in range(end, count * plan.length, LANES):
        store(products, at, 0.0)
    for part in range(2):
        sum_blocks(products[part], count, plan.length, sums[part], 0)
    for lag in range(0, plan.lags, 2 * LANES):
        by_real = by_imag = next_real = next_imag = complex_of(splat(0.0), splat(0.0))
        for k in range(count):
            x, y, at = sums[0, np.uintp(k)], sums[1, np.uintp(k)], lag + count - 1 - k
            one, other = load(plan.template, at), load(plan.template, at + LANES)
            by_real, by_imag = by_real + one * x, by_imag + one * y
            next_real, next_imag = next_real + other * x, next_imag + other * y
        store(products, lag, by_real + times_i(by_imag))
        store(products, lag + LANES, next_real + times_i(next_imag))
    for lag in range(0, plan.lags, LANES):
        is_inner = (lane_index() + lag > 0.5) * (lane_index() + lag < plan.lags - 1.5)
        store(sums[0], lag, power(load(products, lag)) * is_inner)
    peak = max(min(find_highest(sums[0], 0, plan.lags)[1], plan.lags - 2), 1)
    a = complex(products[0, peak - 1], products[1, peak - 1])
    b = complex(products[0, peak], products[1, peak])
    c = complex(products[0, peak + 1], products[1, peak + 1])
    offset = vertex(_size(a), _size(b), _size(c))
    top = b + offset * (c - a) / 2 + offset * offset * (a + c - 2 * b) / 2
    delay, doppler = (
        plan.first + (peak + offset) * plan.length,
        angle(splat(top.real), splat(top.imag)),
    )
    propose(model, beam, readings, delay, np.float64(lane(doppler, 0)), 0.0, model.block)


@inline
def _size(z: complex) -> float:
    return math.sqrt(z.real**2 + z.imag**2)
