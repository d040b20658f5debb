"""Measure an echo's delay from phase noise alone, which needs no knowledge of the sweep.

Every wobble of the laser enters the beat twice, the second time negated and one delay later. So the
noise's spectrum has a null at each multiple of 1 / delay.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize_scalar, nnls

from fmcw_lidar_ros.sensor.sweeps import Floats

# In the lowest quarter of the band, phase noise is strongest and the receiver's filter is flat.
_BAND = 0.25
_LEAST_LAG = 10.0
_LEAST_EVIDENCE = 50.0
_MODEL_ERROR = 0.005  # Samples.


def delay_from_noise(
    noise: Floats, used: NDArray[np.bool_], stated: float
) -> tuple[float, float] | None:
    """The delay and its deviation in samples, near `stated`, or None if the noise does not tell.

    `noise` is (beams, steps) of phase steps about their mean, zero where not `used`.
    """
    beams, count = noise.shape
    lags = np.arange(max(math.floor(0.6 * stated), 8), min(math.ceil(1.6 * stated), count - 8))
    if stated < _LEAST_LAG or not lags.size:
        return None
    power = np.mean(np.abs(np.fft.rfft(noise, 2 * count)) ** 2, axis=0)
    bins = np.arange(2, int(_BAND * count), 2)  # Every other bin of the padded FFT is independent.
    if len(bins) < 16 or not power[bins].all():
        return None
    taper = np.cos(np.pi / 2 * np.minimum(np.arange(len(power)) / (_BAND * count), 1.0)) ** 2
    coarse = float(lags[np.fft.irfft(power * taper)[lags].argmin()])
    overlap = np.fft.irfft(np.abs(np.fft.rfft(used, 2 * count)) ** 2)
    angle, observed = np.pi * bins / count, power[bins] / power[bins].mean()

    def ripple(lag: int) -> Floats:
        return np.asarray(overlap[lag] / overlap[0] * np.cos(angle * lag))

    additive = [np.ones(len(bins)), 1 - ripple(1)]

    def misfit(lag: float) -> float:
        whole, part = divmod(lag, 1.0)
        laser = 1 - (1 - part) * ripple(int(whole)) - part * ripple(int(whole) + 1)
        return beams * _deviance(observed, [*additive, laser, laser / bins])

    best = minimize_scalar(
        misfit, bounds=(coarse - 2, coarse + 2), method="bounded", options={"xatol": 1e-4}
    )
    # More misfit than chance allows means that the model is off, and widens the deviation.
    excess = max(2 * best.fun / len(bins), 1.0)
    evidence = (beams * _deviance(observed, additive) - best.fun) / excess
    curvature = (misfit(best.x - 0.05) + misfit(best.x + 0.05) - 2 * best.fun) / 0.05**2
    if evidence < _LEAST_EVIDENCE or abs(best.x - coarse) > 1.9 or curvature <= 0:
        return None
    return float(best.x), math.hypot(math.sqrt(excess / curvature), _MODEL_ERROR)


def _deviance(observed: Floats, shapes: list[Floats]) -> float:
    """Whittle's negative log-likelihood of the best sum of shapes, above that of a perfect fit."""
    basis, model = np.array(shapes).T, observed
    for _ in range(4):
        model = basis @ nnls(basis / model[:, None], observed / model)[0] + 1e-12
    ratio = observed / model
    return float(np.sum(ratio - np.log(ratio) - 1))
