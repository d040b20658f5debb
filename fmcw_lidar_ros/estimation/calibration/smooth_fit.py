"""The smooth error of a sweep that best explains an interferometer's view of it.

An interferometer shows the sweep's mean over its delay, in runs that may lie whole fringes apart.
The error is straight between knots, and its bends are weighed against the noise.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.calibration.result import (
    EXPECTED_ERROR,
    has_jump,
)
from fmcw_lidar_ros.estimation.learning.sweep_error import period_start, stated_frequency
from fmcw_lidar_ros.sensor.sensor import Sensor, sweep_period
from fmcw_lidar_ros.sensor.sweeps import Floats

# A corner of the intended sweep may be off by this share of itself.
_CORNER_ERROR = 0.1
_DRAWS = 32
# A level counts as whole fringes if it is within this many deviations of that.
_DEVIATIONS = 3.5


class View(NamedTuple):
    """An interferometer's reading, less that of the intended sweep, over the bandwidth."""

    time: Floats
    """The middle of the delay."""
    excess: Floats
    run: NDArray[np.intp]
    deviation: float


class SmoothError(NamedTuple):
    """Frequencies are shares of the bandwidth."""

    time: Floats
    """The knots, over one period with both its ends."""
    error: Floats
    uncertainty: float


def fit_error(sensor: Sensor, view: View, delay: float, intervals: int) -> SmoothError:
    period, start = sweep_period(sensor), period_start(sensor)
    time = start + np.linspace(0, period, intervals + 1)
    knots = intervals + has_jump(sensor)  # Without a jump, the last knot is the first.
    means = _window_means((view.time - start) / period, delay / period, intervals, knots)
    # Each later run may lie whole fringes above the one before it.
    levels = (view.run[:, np.newaxis] > np.arange(view.run.max())).astype(float)
    bends = _bends(stated_frequency(sensor, time)[:knots] / sensor.bandwidth, intervals)

    def solve(excess: Floats, free: Floats) -> Floats:
        seen = scipy.sparse.hstack([means, scipy.sparse.csr_matrix(free)]) / view.deviation
        return _solve(seen, bends, excess / view.deviation)

    found = solve(view.excess, levels)[knots:]
    estimate, deviation = found[:, 0], found[:, 1:].std(axis=1)
    fringe = 1 / (delay * sensor.bandwidth)
    nearest = fringe * np.rint(estimate / fringe)
    settled = np.abs(estimate - nearest) < _DEVIATIONS * deviation
    # Blanking is for trouble at the turns, which may leave the phase anywhere.
    settled &= (_DEVIATIONS * deviation < fringe) & (sensor.blanking_time == 0)
    solutions = solve(view.excess - levels @ (nearest * settled), levels[:, ~settled])

    errors = solutions[np.arange(intervals + 1) % knots]
    first, last = np.rint((view.time[[0, -1]] - start) / period * intervals).astype(int)
    closed = sensor.periods >= 1 and knots == intervals
    shown = np.arange(intervals) if closed else np.unique(np.arange(first, last + 1) % intervals)
    uncertainty = float(np.sqrt(errors[shown, 1:].var(axis=0).mean()))
    return SmoothError(time, errors[:, 0] - errors[shown, 0].mean(), uncertainty)


def _solve(seen: scipy.sparse.spmatrix, bends: scipy.sparse.spmatrix, data: Floats) -> Floats:
    """The least-squares solution, then solutions for pure noise, which scatter as it may err."""
    padding = scipy.sparse.csr_matrix((bends.shape[0], seen.shape[1] - bends.shape[1]))
    system = scipy.sparse.vstack([seen, scipy.sparse.hstack([bends, padding])]).tocsr()
    sides = np.random.default_rng(0).standard_normal((system.shape[0], 1 + _DRAWS))
    sides[:, 0] = np.pad(data, (0, bends.shape[0]))
    factors = scipy.sparse.linalg.splu((system.T @ system).tocsc())
    return np.asarray(factors.solve(system.T @ sides))


def _window_means(
    middles: Floats, width: float, intervals: int, knots: int
) -> scipy.sparse.csr_matrix:
    """The matrix from the error at the knots to its mean over windows, in periods."""
    points = 4 * int(np.ceil(width * intervals))
    places = (middles[:, np.newaxis] + width * ((np.arange(points) + 0.5) / points - 0.5)) % 1
    before, part = np.divmod(places.ravel() * intervals, 1)
    rows = np.tile(np.repeat(np.arange(len(middles)), points), 2)
    columns = np.append(before, before + 1).astype(int) % knots
    weights = np.append(1 - part, part) / points
    return scipy.sparse.csr_matrix((weights, (rows, columns)), (len(middles), knots))


def _bends(intended: Floats, intervals: int) -> scipy.sparse.csr_matrix:
    """The error's second differences, each over its expected size."""
    knots = len(intended)
    middle = np.arange(knots) if knots == intervals else np.arange(1, intervals)
    columns = (middle[:, np.newaxis] + np.arange(-1, 2)) % knots
    weights = np.array([1.0, -2.0, 1.0])
    # Harmonics that fall as 1 / k squared have a white second derivative.
    smooth = EXPECTED_ERROR * 4 * np.pi**2 * intervals**-1.5
    expected = np.hypot(smooth, _CORNER_ERROR * intended[columns] @ weights)
    rows = np.repeat(np.arange(len(middle)), 3)
    values = (weights / expected[:, np.newaxis]).ravel()
    return scipy.sparse.csr_matrix((values, (rows, columns.ravel())), (len(middle), knots))
