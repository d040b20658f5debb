"""The laser's linewidth, from how fast a beat loses its phase.

Two samples that lie s apart, with s below the echo's delay, keep a share exp(-2 pi linewidth s) of
their likeness. White noise adds nothing to that at any lag but 0.
"""

import math
from typing import NamedTuple

import numpy as np

from fmcw_lidar_ros.estimation.returns import Returns
from fmcw_lidar_ros.sensor.sensor import Sensor, to_delay
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.survey.spectra import Records, analytic
from fmcw_lidar_ros.survey.trial import Beams, dechirped

_FIRST_LAG = 2  # At odd lags the noise of a real signal's analytic form is not white.
_LEAST_LIKENESS = 0.4  # Lags end before so little is left, as noise then takes over.
_MOST_PHASE_LAG = 8
_BLOCKS = 8  # Of a beam; each gives an estimate.
_LEAST_ESTIMATES = 8


class Linewidth(NamedTuple):
    hertz: float
    error: float


def measure_linewidth(sensor: Sensor, beams: Beams, returns: Returns) -> Linewidth | None:
    """None if no echo is far enough to show it."""
    if beams.reference is not None:
        rates = _by_phase(beams.reference, sensor.reference_delay * sensor.sample_rate)
    else:
        values = dechirped(sensor, beams.signal, returns, as_analytic=True)
        lags = to_delay(sensor, returns.range[returns.valid]) * sensor.sample_rate
        size = values.shape[1] // _BLOCKS
        rates = [
            rate
            for beam, lag in zip(values, lags, strict=True)
            for rate in _decay(beam, size, min(int(lag), size // 8) // 2 * 2)
        ]
    if len(rates) < _LEAST_ESTIMATES:
        return None
    hertz = np.array(rates) * sensor.sample_rate / (2 * np.pi)
    middle = float(np.median(hertz))
    spread = np.median(np.abs(hertz - middle)) / 0.6745
    return Linewidth(middle, float(1.25 * spread / math.sqrt(len(hertz))))


def _by_phase(reference: Records, delay: float) -> list[float]:
    """A strong beat's phase can be followed. Its second differences know nothing of the sweep."""
    lag = min(int(delay / 4) * 2, _MOST_PHASE_LAG)
    if lag <= _FIRST_LAG:
        return []
    values = analytic(reference)

    def variance(apart: int) -> Floats:
        steps = values[:, apart:] * values[:, :-apart].conj()
        bends = np.abs(np.angle(steps[:, apart:] * steps[:, :-apart].conj()))
        medians = [np.median(part, axis=1) for part in np.array_split(bends, _BLOCKS, axis=1)]
        return np.square(np.ravel(medians) / 0.6745)

    return list((variance(lag) - variance(_FIRST_LAG)) / (4 * (lag - _FIRST_LAG)))


def _decay(beam: Records, size: int, lag: int) -> list[float]:
    """For each block, in nepers a sample."""

    def likeness(apart: int) -> Floats:
        products = beam[apart:] * beam[:-apart].conj()
        blocks = products[: (len(beam) - lag) // size * size].reshape(-1, size)
        return np.asarray(np.abs(blocks.mean(axis=1)) + 1e-30)

    if lag <= _FIRST_LAG:
        return []
    while (
        lag > 4 * _FIRST_LAG and likeness(lag).sum() < _LEAST_LIKENESS * likeness(_FIRST_LAG).sum()
    ):
        lag = lag // 4 * 2
    return list(np.log(likeness(_FIRST_LAG) / likeness(lag)) / (lag - _FIRST_LAG))
