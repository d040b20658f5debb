"""A candidate echo, as the strong and the weak search hand it to the fit."""

import math
from typing import NamedTuple

import numpy as np

from fmcw_lidar_ros.compiled.jit import inline
from fmcw_lidar_ros.estimation.iff.shortcut.geometry import Geometry

# A search's verdict. Between these two the beam is still open: the higher, the more promising.
EMPTY, FOUND = 0.0, 2.0
UNUSABLE, AMBIGUOUS = -1.0, -2.0

MAX_CANDIDATES = 6
# The best candidate must beat every other by this log-likelihood ratio.
LEAD = 2.0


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
def distinct(geometry: Geometry, delay: float, doppler: float) -> bool:
    """Whether two candidates that differ by this much are different echoes."""
    delay -= geometry.period * np.rint(delay / geometry.period)
    return (abs(delay) * geometry.rate + abs(doppler - np.rint(doppler))) * geometry.span > 1.5
