"""The laser's linewidth, from how fast a beat loses its phase.

Two samples that lie s apart, with s below the echo's delay, keep a share exp(-2 pi linewidth s) of
their correlation. White noise adds nothing to that at any lag but 0.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.fringes.analytic import analytic
from fmcw_lidar_ros.estimation.phases import phasor, wrap
from fmcw_lidar_ros.formats.captures.cutting.beat import TINY
from fmcw_lidar_ros.sensor.noise import STD_PER_MAD
from fmcw_lidar_ros.sensor.sensor import Sensor, beat_phase, sample_times
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.survey.spectra import Records
from fmcw_lidar_ros.survey.trial import Beams

_FIRST_LAG = 2  # At odd lags the noise of a real signal's analytic form is not white.
_MIN_CORRELATION = 0.4  # Lags end before so little is left, as noise then takes over.
_SHORT_LAG = 4 * _FIRST_LAG  # Not halved again: a rate's error grows as the two lags close up.
_MAX_PHASE_LAG = 8  # A longer lag shows more phase noise, but its phase may wrap.
_LAGS_IN_A_BLOCK = 8  # At least. A longer lag shows more decay, but leaves fewer products.
_BLOCKS = 8  # Of a beam; each gives an estimate.
_MIN_ESTIMATES = 8  # Those of one beam. Their scatter gives the error.
_MIN_DEVIATIONS = 3  # Of a linewidth from 0.
_MEDIAN_ERROR = 1.25  # The standard error of a median over that of a mean: the root of pi / 2.


def measure_linewidth(sensor: Sensor, beams: Beams, results: NDArray[Any]) -> float | None:
    """In Hz, from each beam's `Result`. None if no echo is far enough to show it."""
    if beams.reference is not None:
        rates = _by_phase(beams.reference, sensor.reference_delay * sensor.sample_rate)
    else:
        rows = results["score"] > 0
        values = _dechirped(sensor, analytic(beams.signal)[rows], results[rows])
        lags = results["delay"][rows] * sensor.sample_rate
        size = values.shape[1] // _BLOCKS
        rates = [
            rate
            for beam, lag in zip(values, lags, strict=True)
            for rate in _decay(beam, size, min(int(lag), size // _LAGS_IN_A_BLOCK) // 2 * 2)
        ]
    if len(rates) < _MIN_ESTIMATES:
        return None
    hertz = np.array(rates) * sensor.sample_rate / (2 * np.pi)
    middle = float(np.median(hertz))
    spread = np.median(np.abs(hertz - middle)) * STD_PER_MAD
    error = _MEDIAN_ERROR * spread / math.sqrt(len(hertz))
    return float(f"{middle:.2g}") if middle > _MIN_DEVIATIONS * error else None


def _dechirped(sensor: Sensor, values: Records, results: NDArray[Any]) -> Records:
    """Analytic beams without their echo's phase."""
    delay, doppler = results["delay"][:, None], results["doppler"][:, None]
    cycles = beat_phase(sensor, sample_times(sensor, values.shape[1]), delay, doppler)
    if sensor.real_valued:
        cycles = np.cumsum(np.abs(wrap(np.diff(cycles, prepend=cycles[:, :1]))), axis=1)
    return np.asarray((values.conj() if sensor.swap_iq else values) * phasor(-cycles))


def _by_phase(reference: Records, delay: float) -> list[float]:
    """A strong beat's phase can be followed. Its second differences know nothing of the sweep."""
    lag = min(int(delay / 4) * 2, _MAX_PHASE_LAG)  # Even, and up to half the delay.
    if lag <= _FIRST_LAG:
        return []
    values = analytic(reference)

    def variance(apart: int) -> Floats:
        steps = values[:, apart:] * values[:, :-apart].conj()
        bends = np.abs(np.angle(steps[:, apart:] * steps[:, :-apart].conj()))
        medians = [np.median(part, axis=1) for part in np.array_split(bends, _BLOCKS, axis=1)]
        return np.square(np.ravel(medians) * STD_PER_MAD)

    return list((variance(lag) - variance(_FIRST_LAG)) / (4 * (lag - _FIRST_LAG)))


def _decay(beam: Records, size: int, lag: int) -> list[float]:
    """For each block, in nepers a sample."""

    def correlation(apart: int) -> Floats:
        products = beam[apart:] * beam[:-apart].conj()
        blocks = products[: (len(beam) - lag) // size * size].reshape(-1, size)
        return np.asarray(np.abs(blocks.mean(axis=1)) + TINY)

    if lag <= _FIRST_LAG:
        return []
    while (
        lag > _SHORT_LAG
        and correlation(lag).sum() < _MIN_CORRELATION * correlation(_FIRST_LAG).sum()
    ):
        lag = lag // 4 * 2  # Half, and even.
    return list(np.log(correlation(_FIRST_LAG) / correlation(lag)) / (lag - _FIRST_LAG))
