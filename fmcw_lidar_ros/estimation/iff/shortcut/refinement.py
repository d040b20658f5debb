"""A weighted Gauss-Newton step on the phase that is left in a dechirped beam.

It solves the equations of `plain/least_squares.py`, with the weights that `weights.py` tabulates.
"""

import math
from typing import NamedTuple

import numpy as np

from fmcw_lidar_ros.compiled.jit import inline
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Singles,
    absolute,
    address,
    highest,
    larger,
    load,
    splat,
    store,
    total,
)
from fmcw_lidar_ros.compiled.vector_math import angle, derotate, sum_blocks
from fmcw_lidar_ros.estimation.iff.shortcut.geometry import Geometry
from fmcw_lidar_ros.estimation.iff.shortcut.weights import LEVELS_DB, SHOT_VARIANCE, Weights
from fmcw_lidar_ros.estimation.iff.shortcut.workspace import Workspace

_LEVEL_EDGES = tuple(10 ** ((decibels + 5) / 10) for decibels in LEVELS_DB[:-1])
_JUMP_DEVIATIONS = 4.5  # One step in 150,000 passes this by chance.
_DEVIATION_PER_MEAN = math.sqrt(math.pi / 2)  # Of a Gaussian, over its mean size.
_MISFIT_DOUBT = 30.0  # Over the steps: the square of four deviations of their variance.
_JUMP_ROUNDS = 4
_DRIFT_RATIO = 3.5  # Six sums of the expected variance pass this in one beam of a thousand.


class Step(NamedTuple):
    delay: float
    doppler: float
    delay_std: float
    doppler_std: float
    scatter: float
    """The variance of the residual phase steps."""
    expected: float
    """What the linewidth and SNR predict for it."""
    drifts: bool
    """The residuals add up too far for the deviations to hold, as with a bend or speckle."""


@inline
def solve(geometry: Geometry, weights: Weights, work: Workspace, delay: float, snr: float) -> Step:
    """Fit the phase steps between blocks, for the errors of the guess that dechirped them."""
    slope, length, real, imag = work.slope, geometry.block, work.sum_real, work.sum_imag
    for at in range(0, weights.steps, LANES):
        x, y = derotate(load(real, at + 1), load(imag, at + 1), load(real, at), load(imag, at))
        store(work.steps, at, angle(x, y))
        store(slope, at, load(slope, at + 1) - load(slope, at))

    place = min(max((delay - weights.start) / weights.spacing, 0.0), weights.nodes - 1.001)
    node, level = int(place), 0
    for edge in _LEVEL_EDGES:
        level += snr > edge
    blend, entry = place - node, level * weights.nodes + node
    shot = 1 / min(snr, 1e8)
    # Phase noise grows as the delay does, but as its root within the first sample.
    growth, size = blend, abs(delay)
    if size < weights.spacing:
        growth = math.sqrt(_sample_variance(size) / _sample_variance(weights.spacing))
        growth = growth if delay >= 0 else 1 - growth
    expected = (
        _between(weights.phase_noise, node, 1, growth) ** 2 + 2 * SHOT_VARIANCE / length * shot
    )

    for attempt in range(_JUMP_ROUNDS + 1):
        delay_error, doppler_error = _project(weights, work, entry, blend)
        scatter, typical, worst = _residuals(weights, work, delay_error, doppler_error * length)
        limit = _JUMP_DEVIATIONS * max(math.sqrt(expected), _DEVIATION_PER_MEAN * typical)
        if attempt == _JUMP_ROUNDS or (attempt == 0 and not worst > limit):
            break
        _remove_jumps(weights, work, limit, attempt == 0)

    # The model's deviations hold unless the residuals contradict it beyond doubt.
    misfit, doubt = scatter / expected, math.sqrt(_MISFIT_DOUBT / weights.steps)
    scale = misfit if abs(misfit - 1) > doubt else 1.0
    drift = _drift(geometry, weights, work, size, shot)
    drifts = drift > _DRIFT_RATIO * min(scale, _DRIFT_RATIO)
    scale = max(scale, drift) if scale > 1 else scale
    table, at = weights.deviations, 4 * entry
    delay_laser, doppler_laser = (
        _between(table, at, 4, growth),
        _between(table, at + 1, 4, growth),
    )
    delay_shot, doppler_shot = _between(table, at + 2, 4, blend), _between(table, at + 3, 4, blend)
    # A jump's size is known only as well as the steps around it.
    unknown = limit / geometry.samples if attempt else 0.0
    delay_std = math.sqrt(scale * (delay_laser**2 + delay_shot**2 * shot))
    doppler_std = math.sqrt(scale * (doppler_laser**2 + doppler_shot**2 * shot) + unknown**2)
    return Step(delay_error, doppler_error, delay_std, doppler_std, scatter, expected, drifts)


@inline
def _drift(
    geometry: Geometry, weights: Weights, work: Workspace, delay: float, shot: float
) -> float:
    """The variance of the residual phase over a quarter of a chirp, over that which is expected."""
    count = geometry.drift_steps
    sum_blocks(address(work.residuals) + 4 * LANES, address(work.drift_sums), weights.steps, count)
    squares = splat(0.0)
    for at in range(0, weights.steps // count + 1, LANES):
        squares += load(work.drift_sums, at) * load(work.drift_sums, at)
    # A block's mean hides part of the phase noise of a short delay.
    laser = min(delay, count * geometry.block, _sample_variance(delay) / geometry.block)
    expected = 2 * (geometry.diffusion * laser + SHOT_VARIANCE / geometry.block * shot)
    return total(squares) * count / weights.steps / expected


@inline
def _sample_variance(delay: float) -> float:
    """Phase noise's power at low frequencies, as samples see it."""
    part = delay - math.floor(delay)
    return delay**2 + part * (1 - part)


@inline
def _between(table: Singles, at: int, stride: int, blend: float) -> float:
    return table[at] + blend * (table[at + stride] - table[at])


@inline
def _project(weights: Weights, work: Workspace, entry: int, blend: float) -> tuple[float, float]:
    size, table = len(weights.used), weights.table
    delay = gain = doppler = leak = splat(0.0)
    for at in range(0, size, LANES):
        row = 2 * size * entry + at
        for_delay, for_doppler = load(table, row), load(table, row + size)
        for_delay += (load(table, row + 2 * size) - for_delay) * blend
        for_doppler += (load(table, row + 3 * size) - for_doppler) * blend
        step, slope = load(work.steps, at), load(work.slope, at)
        delay, gain = delay + for_delay * step, gain + for_delay * slope
        doppler, leak = doppler + for_doppler * step, leak + for_doppler * slope
    # The rows are exact only on the nodes; the true slope makes them so in between.
    delay_error = np.float64(total(delay)) / total(gain)
    return delay_error, total(doppler) - delay_error * total(leak)


@inline
def _residuals(weights: Weights, work: Workspace, delay: float, drift: float) -> tuple[float, ...]:
    squares = sizes = worst = count = splat(0.0)
    for at in range(0, weights.steps, LANES):
        used = load(weights.used, at)
        residual = (load(work.steps, at) - load(work.slope, at) * delay - drift) * used
        store(work.residuals, LANES + at, residual)
        size = absolute(residual)
        squares, sizes, worst = squares + size * size, sizes + size, larger(worst, size)
        count += used
    each = 1.0 / total(count)
    return total(squares) * each, total(sizes) * each, np.float64(highest(worst))


@inline
def _remove_jumps(weights: Weights, work: Workspace, limit: float, first: bool) -> None:
    """Replace steps that jump, and their neighbours, by what the fit predicts."""
    residuals = work.residuals
    store(residuals, 0, 0.0)
    store(residuals, LANES + len(weights.used), 0.0)
    for at in range(0, weights.steps, LANES):
        residual = load(residuals, LANES + at)
        beside = larger(
            absolute(load(residuals, LANES + at - 1)), absolute(load(residuals, LANES + at + 1))
        )
        jumps = larger(absolute(residual), beside) > limit
        if not first:
            jumps = larger(jumps, load(work.jumps, at))
        store(work.jumps, at, jumps)
        store(work.steps, at, load(work.steps, at) - jumps * residual)
