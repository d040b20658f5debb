"""The model of `iff` by brute force, in double precision, for one beam with at most one echo.

    x(t) = A exp(2 pi i [phi(t) - phi(t - delay) + doppler t + w(t) - w(t - delay)]) + noise

phi is the sweep's phase, and w is the laser's random walk. One photodiode sees the real part.
The sensor is flawless: its trigger is on time, its flyback is as described, and nothing is blanked.
"""

import inspect
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import linalg, ndimage, special

from fmcw_lidar_ros.estimation.iff.decide import DOUBT
from fmcw_lidar_ros.estimation.iff.likelihood import JUMP_ODDS
from fmcw_lidar_ros.estimation.iff.model import Model
from fmcw_lidar_ros.estimation.iff.priors import log_prior
from fmcw_lidar_ros.estimation.iff.state import LEAST_NOISE
from fmcw_lidar_ros.sensor.sensor import Sensor, sample_times, sweep_of
from fmcw_lidar_ros.sensor.sweeps import Floats

_PHASES = np.linspace(0, 2 * np.pi, 128, endpoint=False)  # Finer than any one block resolves.
_WALKS = (0.004, 0.02, 0.1, 0.5)  # Radians squared a block, from steady to barely followed.
_WEIGHED, _FITTED = 24, 4  # Peaks of the search: enough for an echo's aliases, and the best few.
_SMOOTHED_SNR = 10.0  # A phase that is averaged up to this hardly ever slips a cycle.
_FIT_BLOCK, _FIT_STEPS = 4, 5  # Halving the first or doubling the second changes little.


class Echo(NamedTuple):
    delay: float
    doppler: float
    """With the sensor's frequency offset."""
    delay_std: float
    doppler_std: float


def carrier(sensor: Sensor, count: int, delay: ArrayLike, doppler: ArrayLike) -> NDArray[Any]:
    """An echo without noise. Multiplying a beam by its conjugate dechirps it."""
    time, phi = sample_times(sensor, count), sweep_of(sensor).phase
    beat = phi(time) - phi(time - np.asarray(delay) / sensor.sample_rate)
    return np.asarray(np.exp(2j * np.pi * (beat + np.asarray(doppler) * np.arange(count))))


def integrate_phase(log_ratios: Floats, walk: float) -> Floats:
    """From log-likelihood ratios of (..., blocks, phases round a circle) to those of the beams.

    From block to block, the phase takes a Gaussian step of variance `walk`, or rarely jumps.
    """
    count, jump = log_ratios.shape[-1], np.exp(-JUMP_ODDS)
    step = np.exp(-0.5 * (2 * np.pi * np.fft.fftfreq(count)) ** 2 / walk)
    transition = linalg.circulant((1 - jump) * step / step.sum() + jump / count)
    peaks = log_ratios.max(axis=-1, keepdims=True)
    belief, total = np.full(count, 1 / count), peaks.sum(axis=-2)
    for ratio in np.moveaxis(np.exp(log_ratios - peaks), -2, 0):
        belief = belief @ transition * ratio
        evidence = belief.sum(axis=-1, keepdims=True)
        belief, total = belief / evidence, total + np.log(evidence)
    return np.asarray(total[..., 0])


def weigh(sensor: Sensor, model: Model, x: NDArray[Any], readings: Floats) -> tuple[Floats, Floats]:
    """The log-likelihood ratio over noise, and the log prior, of each (delay, Doppler shift)."""
    own = carrier(sensor, len(x), readings[:, :1], readings[:, 1:2])[..., np.newaxis]
    starts, parts = np.arange(0, len(x), model.block), 1 + model.real
    terms = x[:, np.newaxis] * own.conj(), own**2, np.abs(own)
    sums, mirror, lengths = (np.add.reduceat(term, starts, axis=1) for term in terms)
    # The echo's share of the power is what the block sums hold beyond that of noise.
    excess = (np.abs(sums) ** 2 - lengths).sum(1) / (lengths**2 / parts - lengths).sum(1)
    share = np.clip(excess, 1 / len(x), 1)[:, np.newaxis]
    a, noise = np.sqrt(parts * share) * np.exp(1j * _PHASES), np.maximum(1 - share, LEAST_NOISE)
    # The sum of |x - echo|^2 over a block is that of |x|^2, less this.
    gain = 2 * (sums * a.conj()).real - share * lengths - model.real * (a * a * mirror).real / 2
    log_ratios = (gain / noise + lengths * (1 - 1 / noise - np.log(noise))) / parts
    by_walk = [integrate_phase(log_ratios, walk) for walk in _WALKS]
    priors = [inspect.unwrap(log_prior)(model, *reading[:2]) for reading in readings]
    return special.logsumexp(by_walk, axis=0) - np.log(len(_WALKS)), np.array(priors)


def fit(sensor: Sensor, model: Model, x: NDArray[Any], delay: float, doppler: float) -> Echo:
    """Generalised least squares on the unwrapped phase, relinearised about its own result."""
    x = x[: len(x) // _FIT_BLOCK * _FIT_BLOCK]
    time, parts = np.arange(len(x)).reshape(-1, _FIT_BLOCK), 1 + model.real
    dechirped = x * carrier(sensor, len(x), delay, doppler).conj()
    width = max(_SMOOTHED_SNR / np.abs(dechirped.mean()) ** 2, model.block) / (2 * np.sqrt(np.pi))
    phase = np.unwrap(np.angle(ndimage.gaussian_filter1d(dechirped, width)))[time].mean(axis=1)
    lags = np.abs(time[:, :, np.newaxis] - time[0])  # From each block's samples to the first's.
    for _ in range(_FIT_STEPS):
        own = carrier(sensor, len(x), delay, doppler) * np.exp(1j * phase.repeat(_FIT_BLOCK))
        shape, slope = (own.real, -own.imag) if model.real else (own, 1j * own)
        amplitude = np.vdot(shape, x).real / np.vdot(shape, shape).real
        left, slope = x - amplitude * shape, amplitude * slope
        # A cycle of phase moves the samples by 2 pi slope, against the noise that is left.
        energy = (np.abs(slope) ** 2)[time].sum(axis=1)
        seen = (phase + (slope.conj() * left).real[time].sum(axis=1) / energy) / (2 * np.pi)
        white = parts * np.mean(np.abs(left) ** 2) / (8 * np.pi**2 * energy)
        laser = linalg.toeplitz(model.diffusion * np.maximum(abs(delay) - lags, 0).mean((1, 2)))
        echoed = sweep_of(sensor).frequency(sample_times(sensor)[time] - delay / model.sample_rate)
        columns = np.ones(time.shape), echoed / model.sample_rate, time
        design = np.mean(columns[: 2 + model.moving], axis=2).T
        factor = linalg.cho_factor(laser + np.diag(white))
        weighted = linalg.cho_solve(factor, design)
        covariance = np.linalg.inv(design.T @ weighted)
        change = covariance @ weighted.T @ seen
        phase = 2 * np.pi * (change[0] + laser @ linalg.cho_solve(factor, seen - design @ change))
        delay, doppler = delay + change[1], doppler + model.moving * change[-1]
    deviations = np.sqrt(np.diag(covariance))
    return Echo(delay, doppler, deviations[1], model.moving * deviations[-1])


def estimate(sensor: Sensor, model: Model, beams: NDArray[Any]) -> list[Echo | None]:
    """Search the whole range gate. A beam has None if noise or another reading may explain it."""
    cell, bins = sensor.sample_rate / sensor.bandwidth, 2 * model.samples if model.moving else 1
    delays = np.arange(model.near, model.far, cell / 2)
    table = carrier(sensor, model.samples, delays[:, np.newaxis], model.offset).conj()
    echoes: list[Echo | None] = []
    for beam in beams[:, : model.samples]:
        x = beam / np.sqrt(np.mean(np.abs(beam) ** 2))
        spectra = np.abs(np.fft.fft(x * table, bins) if model.moving else table @ x[:, np.newaxis])
        heights = spectra.max(axis=1)
        peaks = np.argsort(-heights * (heights == ndimage.maximum_filter1d(heights, 3)))[:_WEIGHED]
        dopplers = model.offset + np.fft.fftfreq(bins)[spectra[peaks].argmax(axis=1)]
        readings = np.column_stack([delays[peaks], dopplers])
        order = np.argsort(-np.add(*weigh(sensor, model, x, readings)))[:_FITTED]
        fits = np.array([fit(sensor, model, x, *reading) for reading in readings[order]])
        ratios, priors = weigh(sensor, model, x, fits)
        odds = ratios + priors
        best = odds.argmax()
        doubt = np.exp(odds - odds[best])[np.abs(fits[:, 0] - fits[best, 0]) > 2 * cell].sum()
        is_point = ratios[best] > model.threshold and doubt < DOUBT
        echoes.append(Echo(*fits[best]) if is_point else None)
    return echoes
