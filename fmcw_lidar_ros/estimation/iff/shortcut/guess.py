"""A candidate echo, as the search hands it to the fit."""

import math
from typing import NamedTuple

import numpy as np

from fmcw_lidar_ros.compiled.jit import inline
from fmcw_lidar_ros.estimation.iff.shortcut.geometry import Geometry

_LEAST_BEAT = 0.05  # Of the sample rate. The correlation's peak is ten times as wide.


class Guess(NamedTuple):
    """An echo that the workspace is dechirped with."""

    delay: float
    doppler: float
    snr: float
    amplitude: float


NO_GUESS = Guess(math.nan, math.nan, math.nan, math.nan)


@inline
def fold(geometry: Geometry, delay: float) -> float:
    """The same delay within one period from just before the first."""
    since = delay - (geometry.first - geometry.guard)
    if not geometry.periodic or 0 <= since < geometry.period:
        return delay
    return delay - geometry.period * np.floor(since / geometry.period)


@inline
def distinct(geometry: Geometry, delay: float) -> bool:
    """Whether two peaks of the correlation that lie this far apart are different echoes."""
    delay -= geometry.period * np.rint(delay / geometry.period)
    return abs(delay) > min(_LEAST_BEAT / geometry.rate, geometry.period / 8)
