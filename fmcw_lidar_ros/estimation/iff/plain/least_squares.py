"""The fit's step, by generalised least squares on the phase steps y between segments.

    step = (J' C^-1 J)^-1 J' C^-1 y,  covariance = (J' C^-1 J)^-1

J holds the steps of the phase's derivatives by delay and Doppler shift. C is the covariance from
additive noise and the laser's phase noise (the paper's sections III and VIII-B), plus a drift.
"""

import math

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.plain.beam import Beam, Blocks, Samples
from fmcw_lidar_ros.sensor.sweeps import Floats


def solve(
    beam: Beam, blocks: Blocks, phase: Floats, weights: Floats, delay: float
) -> tuple[Floats, tuple[float, float]]:
    """The step in delay and Doppler shift, and its deviations."""
    s, index = beam.scales, np.arange(len(phase))
    starts = np.flatnonzero(np.diff(index * blocks.length // s.segment + blocks.group, prepend=-1))
    ends, weight = np.append(starts[1:], len(phase)), np.add.reduceat(weights, starts)
    means = np.add.reduceat(
        np.array([blocks.slope, blocks.time, blocks.beat, phase]) * weights, starts, 1
    )
    full = weight > 0
    means, weight = means[:, full] / weight[full], weight[full]
    low, high, group = (
        starts[full] * blocks.length,
        ends[full] * blocks.length,
        blocks.group[starts[full]],
    )

    # The laser's phase noise has a triangle for its autocorrelation.
    lag, length, part = abs(delay), high - low, delay % 1

    def twice_summed(to: Samples, start: Samples) -> Floats:
        u = np.abs(to[:, None] - start)
        return np.where(u < lag, (lag**3 + 3 * lag * u**2 - u**3) / 6, lag**2 * u / 2)

    laser = twice_summed(high, low) + twice_summed(low, high)
    laser -= twice_summed(high, high) + twice_summed(low, low)
    laser = laser / np.outer(length, length) + np.diag(part * (1 - part) / length)
    covariance = np.diff(np.diff(s.diffusion * laser + np.diag(1 / weight), axis=0), axis=1)
    # What the model lacks, such as a bend, speckle or flicker noise, is taken as a random walk.
    drift = np.diag((length[1:] + length[:-1]) / 3.0)
    drift += np.diag(length[1:-1] / 6, 1) + np.diag(length[1:-1] / 6, -1)
    joined = np.flatnonzero(np.diff(group) == 0)
    steps, pick = np.diff(means)[:, joined].T, np.ix_(joined, joined)
    steps[:, 1] *= not s.still
    freedom = len(joined) - 2 + s.still
    if freedom < 1:
        return np.zeros(2), (math.inf, math.inf)

    # A late trigger adds a multiple of the beat to the phase.
    beat = steps[:, 2] * c.TRIGGER_TURN * max(s.turns, 1.0) / max(np.abs(steps[:, 2]).sum(), 1e-6)

    def weigh(amount: float, late: bool) -> tuple[float, float, Floats, Floats]:
        total = (covariance + amount * drift)[pick] + late * np.outer(beat, beat)
        factor = cholesky(total, lower=True)
        white = solve_triangular(factor, steps[:, [0, 1, 3]], lower=True)
        normal = white.T @ white
        information = normal[:2, :2] * (1 + 1e-12 * np.eye(2)) + np.diag([1e-30, s.still])
        spread = np.linalg.inv(information)
        step = spread @ normal[:2, 2]
        misfit = max(normal[2, 2] - step @ normal[:2, 2], 1e-30) / freedom
        size = np.log(np.diag(factor)).sum() + np.log(np.linalg.det(information)) / 2
        return -size - freedom / 2 * math.log(misfit), misfit, step, np.diag(spread)

    least = np.trace(covariance[pick]) / np.trace(drift[pick]) / len(joined) ** 2
    amounts = [0.0, *(least * c.DRIFT_STEP ** np.arange(1, c.DRIFT_TRIALS + 1))]
    fits = [weigh(amount, late) for late in (beam.trigger != 0, True) for amount in amounts]
    odds = np.array([each[0] for each in fits])
    # The stated noise holds unless the residuals contradict it beyond doubt.
    likelihood, misfit, step, variance = fits[0]
    doubt = math.log(misfit) / (c.MISFIT_DEVIATIONS * math.sqrt(2 / freedom))
    if doubt > 1 or odds.max() > likelihood + c.DRIFT_EVIDENCE:
        # One beam shows the size of a drift only roughly, so take the mean over all models.
        odds = np.exp(odds - odds.max())
        step = odds @ [each[2] for each in fits] / odds.sum()
        variance = (odds @ [np.sqrt(each[1] * each[3]) for each in fits] / odds.sum()) ** 2
    elif doubt < -1:
        variance = misfit * variance
    return step, (math.sqrt(variance[0]), math.sqrt(variance[1]) * (not s.still))
