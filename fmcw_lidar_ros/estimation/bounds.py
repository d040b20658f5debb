"""Bounds on precision. Each takes SNR per sample as a ratio and gives standard deviations.

With `joint` the velocity is unknown too. Without it, as in the paper, the target is known to be
still, and the velocity's deviation is zero.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from numpy.typing import ArrayLike

from fmcw_lidar_ros.sensor.noise import Covariance, step_covariance, weighted_variance
from fmcw_lidar_ros.sensor.sensor import (
    Sensor,
    range_per_delay,
    sample_times,
    sweep_of,
    to_delay,
    to_velocity,
)
from fmcw_lidar_ros.sensor.sweeps import Floats


class Deviation(NamedTuple):
    range: float
    velocity: float


def least_squares_weights(jacobian: Floats) -> Floats:
    """The rows that turn residuals into a least-squares step, for (parameters, data) slopes."""
    norm = np.sqrt(np.einsum("pn,pn->p", jacobian, jacobian))[:, None] + 1e-300
    unit = jacobian / norm
    # The ridge turns a parameter that the data cannot fix into a huge deviation, not an error.
    gram = np.einsum("pn,qn->pq", unit, unit) + 1e-14 * np.eye(len(unit))
    return np.asarray(np.einsum("pq,qn->pn", np.linalg.inv(gram), unit) / norm)


def mcrb(sensor: Sensor, distance: float, snr: float, joint: bool = False) -> Deviation:
    """The misspecified bound: the error of a fit that takes the steps' noise to be white."""
    delay = float(to_delay(sensor, distance))
    weights = least_squares_weights(_jacobian(sensor, _midpoint_slope(sensor, delay), joint))
    return _deviation(sensor, weighted_variance(weights, step_covariance(sensor, delay, snr)))


def root_mean_mcrb(sensor: Sensor, distances: Floats, snr: ArrayLike) -> float:
    pairs = zip(distances, np.broadcast_to(snr, distances.shape), strict=True)
    return math.sqrt(np.mean([mcrb(sensor, *pair).range ** 2 for pair in pairs]))


def approximate_root_mean_mcrb(sensor: Sensor, distances: Floats, snr: ArrayLike) -> float:
    """The mean covariance against the slope at zero delay, which stands in for all others."""
    slope = _midpoint_slope(sensor, 0.0)
    by_lag = np.zeros(len(slope))
    for distance, ratio in zip(distances, np.broadcast_to(snr, distances.shape), strict=True):
        for lag, value in step_covariance(sensor, float(to_delay(sensor, distance)), ratio).items():
            if lag < len(slope):
                by_lag[lag] += (2 * value if lag else value) / len(distances)
    overlap = np.fft.irfft(np.abs(np.fft.rfft(slope, 2 * len(slope))) ** 2)[: len(slope)]
    return float(range_per_delay(sensor) * np.sqrt(by_lag @ overlap) / overlap[0])


def crb(
    sensor: Sensor, distance: float, snr: float, joint: bool = False, trace_term: bool = True
) -> Deviation:
    """The Cramer-Rao bound of the phase steps.

    The trace term is what the noise itself tells of the delay, by repeating after it. Without it
    the bound is that of the best weighted fit.
    """
    delay = float(to_delay(sensor, distance))
    slope = np.diff(sweep_of(sensor).frequency(sample_times(sensor) - delay))
    # No laser keeps its phase through a flyback, so that step tells no more than another.
    slope[np.abs(slope) > sensor.bandwidth / 2] = np.median(slope)
    jacobian = _jacobian(sensor, slope, joint)
    factors = _factorize(step_covariance(sensor, delay, snr), len(slope))
    information = jacobian @ factors.solve(jacobian.T)
    if trace_term:
        information[0, 0] += _noise_information(sensor, delay, snr, len(slope))
    scale = np.sqrt(np.diag(information))
    unit = information / np.outer(scale, scale) + 1e-14 * np.eye(len(scale))
    return _deviation(sensor, np.diag(np.linalg.inv(unit)) / scale**2)


def ideal_beat_crb(sensor: Sensor, snr: float) -> Deviation:
    """The appendix's bound: one period of two pure beats in white noise, with no phase noise."""
    n, rate = sensor.chirp_duration * sensor.sample_rate, sensor.bandwidth / sensor.chirp_duration
    # The printed form has the noise of I or Q alone, sigma^2 = 1 / (2 SNR).
    common = 3 * sensor.sample_rate**2 / (8 * snr * np.pi**2 * n * (n**2 - 1) * (4 * n - 1))
    variance = [common * (2 * n + 1) / rate**2, common * (13 * n**2 - 12 * n + 2) / (2 * n - 1)]
    return _deviation(sensor, np.array(variance))


def _midpoint_slope(sensor: Sensor, delay: float) -> Floats:
    """How the paper's model of each step changes with delay, in cycles per second."""
    middle = sample_times(sensor)[1:] - 0.5 / sensor.sample_rate
    return sweep_of(sensor).chirp_rate(middle - delay) / sensor.sample_rate


def _jacobian(sensor: Sensor, slope: Floats, joint: bool) -> Floats:
    return np.array([slope, np.full_like(slope, 1 / sensor.sample_rate)] if joint else [slope])


def _deviation(sensor: Sensor, variance: Floats) -> Deviation:
    delay, doppler = np.sqrt(np.append(variance, 0.0)[:2])
    return Deviation(float(range_per_delay(sensor) * delay), float(to_velocity(sensor, doppler)))


def _factorize(covariance: Covariance, count: int) -> Any:
    bands = {sign * lag: value for lag, value in covariance.items() for sign in (1, -1)}
    lags = [lag for lag in bands if abs(lag) < count]
    matrix = scipy.sparse.diags([bands[lag] for lag in lags], lags, (count, count), format="csc")
    # The matrix is positive definite, so it needs no pivoting, which would fill it in.
    return scipy.sparse.linalg.splu(
        matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
    )


def _noise_information(sensor: Sensor, delay: float, snr: float, count: int) -> float:
    """The trace term. Between whole samples of delay it is half the curvature of -log det."""
    step = 1e-3
    whole, part = divmod(abs(delay) * sensor.sample_rate, 1.0)
    lags = whole + np.clip(part, 2 * step, 1 - 2 * step) + np.array([-step, 0.0, step])
    before, at, after = (
        _factorize(step_covariance(sensor, lag / sensor.sample_rate, snr), count).U.diagonal()
        for lag in lags
    )
    curvature = np.log(before / at).sum() + np.log(after / at).sum()
    return max(float(-curvature / 2 * (sensor.sample_rate / step) ** 2), 0.0)
