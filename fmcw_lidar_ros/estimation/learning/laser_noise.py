"""Measure the laser's linewidth and its 1/f noise from how soon echoes lose their phase.

A phase that gains the variance v in a lag leaves the correlation exp(-v / 2). That needs no
unwrapping, so weak echoes serve too.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.learning.echoes import Echoes
from fmcw_lidar_ros.sensor.sweeps import Floats

_LAGS, _FIRST_LAG = 10, 3  # A receiver's filter correlates the noise of nearer samples.
_LONGEST_LAG = 1 / 16  # Of a beam. The fit of each reading takes up slower changes.
_GROUPS = 8  # Of echoes at like delays. Their scatter gives the deviations.
_LEAST_CORRELATION = 0.25  # Of that at the first lag.


class LaserNoise(NamedTuple):
    """As in `iff.model.Model`, each with its deviation."""

    diffusion: float
    diffusion_std: float
    flicker: float
    flicker_std: float


def measure_laser_noise(
    echoes: Echoes, carrier: NDArray[np.complex64], diffusion: float
) -> list[LaserNoise]:
    """Three fits: of the linewidth, of 1/f noise beside this `diffusion`, and of both.

    Speckle and acceleration also cost phase, but as the lag squared and at any delay alike.
    """
    longest = max(_LONGEST_LAG * carrier.shape[1], 2 * _FIRST_LAG)
    lags = np.unique(np.geomspace(_FIRST_LAG, longest, _LAGS).astype(int))
    left, along = echoes.beams * carrier.conj(), np.abs(carrier) ** 2
    seen = np.column_stack([_correlation(left, lag) for lag in lags])
    due = np.column_stack([_correlation(along, lag) for lag in lags])
    if np.isrealobj(echoes.beams):  # The mirror image adds its own.
        due += np.column_stack([_correlation(carrier**2, lag) for lag in lags])
    delay = np.abs(echoes.delay[:, np.newaxis])
    flicker = delay**2 * np.log1p((2 * lags / np.maximum(delay, 1)) ** 2)
    variances = np.stack(np.broadcast_arrays(2 * np.minimum(lags, delay), flicker, lags**2), -1)
    order = np.argsort(echoes.delay, kind="stable")
    # The jackknife: each fit leaves out every eighth echo.
    kept = [np.delete(order, np.s_[part::_GROUPS]) for part in range(_GROUPS)]
    fits = np.array([_fit(seen, due, variances, rows, diffusion) for rows in kept])
    mean, deviation = fits.mean(axis=0), fits.std(axis=0) * np.sqrt(_GROUPS - 1)
    return [LaserNoise(a, b, c, d) for (a, c), (b, d) in zip(mean, deviation, strict=True)]


def _correlation(values: NDArray[np.inexact], lag: int) -> Floats:
    return np.asarray(np.einsum("bn,bn->b", values[:, lag:], values[:, :-lag].conj()).real, float)


def _fit(
    seen: Floats, due: Floats, variances: Floats, rows: NDArray[np.intp], diffusion: float
) -> Floats:
    """Each fit's diffusion and flicker, from how the correlation falls from one lag to the next."""
    sides, terms = [], []
    for group in np.array_split(rows, _GROUPS):
        level = seen[group].sum(axis=0) / due[group].sum(axis=0)
        if not level[0] > 0:
            continue
        count = np.cumprod(level > _LEAST_CORRELATION * level[0]).sum()
        # An echo counts as far as it is still coherent.
        weights = np.maximum(seen[group, :count], 0)[..., np.newaxis]
        weights = weights[:, 1:] + weights[:, :-1]
        growth = (weights * np.diff(variances[group, :count], axis=1)).sum(axis=0) / weights.sum(
            axis=0
        )
        trust = level[1:count] / np.sqrt(np.diff(np.sqrt(variances[0, :count, 2])))
        sides.append(-np.diff(np.log(level[:count])) / (2 * np.pi**2) * trust)
        terms.append(growth * trust[:, np.newaxis])
    if not sum(map(len, sides)):
        return np.full((3, 2), np.nan)
    matrix = np.vstack(terms)
    scale, side = np.linalg.norm(matrix, axis=0) + 1e-300, np.concatenate(sides)

    def fitted(columns: list[int], values: Floats) -> Floats:
        scaled = np.linalg.lstsq(matrix[:, columns] / scale[columns], values, rcond=None)[0]
        return np.asarray(scaled / scale[columns])

    flicker = fitted([1, 2], side - diffusion * matrix[:, 0])[0]
    return np.array(
        [(fitted([0, 2], side)[0], 0), (diffusion, flicker), fitted([0, 1, 2], side)[:2]]
    )
