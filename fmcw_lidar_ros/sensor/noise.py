"""The noise in a beam's phase steps: the paper's covariance matrix, in cycles squared."""

import functools
import math

import numpy as np
from numpy.typing import ArrayLike

from fmcw_lidar_ros.sensor.sensor import Sensor
from fmcw_lidar_ros.sensor.sweeps import Floats

Covariance = dict[int, float]
"""A symmetric Toeplitz matrix as {lag: value}. At most four lags are not zero."""

_ELECTRON_CHARGE = 1.602176634e-19
# Below the table the steps are uniform; above it two terms of the asymptote are exact to 0.02%.
_TABLE_DB = np.linspace(-40.0, 20.0, 241)
_FOURIER_TERMS = 96  # The last is below 1e-9 of the first, even at the table's highest SNR.
STD_PER_MAD = 1.4826  # A Gaussian's standard deviation over its median absolute deviation.


def paper_snr(distance: ArrayLike) -> Floats:
    """The SNR per sample, as a ratio, of the paper's link at `distance` metres.

    It sends 1 mW, has an aperture of 1 mm2, and sees a reflectivity of 1%. As in the paper, shot
    noise lacks the noise bandwidth, so real links are far weaker.
    """
    sent, aperture, reflectivity = 1e-3, 1e-6, 0.01
    received = sent * aperture * reflectivity / (np.pi * np.asarray(distance, np.float64) ** 2)
    return np.asarray(2 * sent * received / (_ELECTRON_CHARGE * (sent + received)))


def shot_covariance(snr: float) -> tuple[float, float]:
    """The variance of a phase step (the paper's h-hat), and its covariance with the next.

    They are due to additive noise at this `snr`, which is a ratio per sample.
    """
    decibels = 10 * math.log10(max(snr, 1e-30))
    if decibels >= _TABLE_DB[-1]:
        variance = (1 + 0.5 / snr) / (4 * np.pi**2 * snr)
        return variance, -variance / 2
    log_variance, correlation = _shot_table()
    variance = math.exp(np.interp(decibels, _TABLE_DB, log_variance))
    return variance, variance * float(np.interp(decibels, _TABLE_DB, correlation))


@functools.cache
def _shot_table() -> tuple[Floats, Floats]:
    """Sum the Fourier series of a wrapped difference of projected normal angles."""
    from scipy.special import ive

    snr, order = 10 ** (_TABLE_DB[:, None] / 10), np.arange(2 * _FOURIER_TERMS + 1)
    bessel = ive((order - 1) / 2, snr / 2) + ive((order + 1) / 2, snr / 2)
    cosine = np.sqrt(np.pi * snr) / 2 * bessel  # The mean of cos(order * angle).
    cosine[:, 0] = 1.0
    k = order[1 : _FOURIER_TERMS + 1]
    sawtooth = (-1.0) ** k * cosine[:, k] / (np.pi * k)
    variance = 1 / 12 + ((-1.0) ** k * sawtooth**2).sum(axis=1)
    sines = (cosine[:, np.abs(k - k[:, None])] - cosine[:, k + k[:, None]]) / 2
    neighbour = -np.einsum("sk,skl,sl->s", sawtooth, sines, sawtooth)
    return np.log(variance), neighbour / variance


def laser_covariance(sensor: Sensor, delay: float) -> Covariance:
    """What phase noise adds: the laser's own step, less its step `delay` seconds earlier."""
    step = sensor.linewidth / (2 * np.pi * sensor.sample_rate)
    whole, part = divmod(abs(delay) * sensor.sample_rate, 1.0)
    lag = int(whole)
    if lag == 0:
        return {0: 2 * step * part, 1: -step * part}
    return {0: 2 * step, lag: -step * (1 - part), lag + 1: -step * part}


def step_covariance(sensor: Sensor, delay: float, snr: float, coherent: bool = False) -> Covariance:
    """The covariance of the phase steps of an echo, `delay` seconds late, at `snr` per sample.

    `coherent` is for methods that add samples before they take an angle. To them additive noise
    stays linear at any SNR.
    """
    if coherent:
        variance = 1 / (4 * np.pi**2 * snr)
        neighbour = -variance / 2
    else:
        variance, neighbour = shot_covariance(snr)
    covariance = laser_covariance(sensor, delay)
    covariance[0] += variance
    covariance[1] = covariance.get(1, 0.0) + neighbour
    return covariance


def weighted_variance(weights: Floats, covariance: Covariance) -> Floats:
    """The variance of `weights @ steps`, for each row of the (..., steps) `weights`."""
    count = weights.shape[-1]
    total = np.zeros(weights.shape[:-1])
    for lag, value in covariance.items():
        if lag < count:
            overlap = (weights[..., None, lag:] @ weights[..., : count - lag, None])[..., 0, 0]
            total += (2 * value if lag else value) * overlap
    return np.maximum(total, 0.0)
