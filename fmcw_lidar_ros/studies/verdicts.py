"""Whether an estimator's points lie on the true surfaces."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.returns import Returns
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.studies.beams import Beams

Flags = NDArray[np.bool_]


class Verdicts(NamedTuple):
    """One entry per beam. Errors are from the nearest surface, and NaN where there is no point."""

    right: Flags
    wrong: Flags
    """It gives a point, but on no surface."""
    ambiguous: Flags
    open: Flags
    """It reads `empty` or `too_far`, which a robot takes for open space."""
    range_error: Floats
    """Metres."""
    velocity_error: Floats
    """Metres a second."""
    error_over_deviation: Floats
    """The range's error over its stated deviation."""


def judge(
    beams: Beams, returns: Returns, metres: float | Floats, speed: float = math.inf
) -> Verdicts:
    """A point is right within `metres`, which may be (beams,), and `speed` in m/s of a surface."""
    surface = np.arange(len(beams.range)), nearest_surface(beams, returns)
    range_error = returns.range - beams.range[surface]
    velocity_error = returns.velocity - beams.velocity[surface]
    is_near = (np.abs(range_error) < metres) & (np.abs(velocity_error) < speed)
    return Verdicts(
        right=returns.valid & is_near,
        wrong=returns.valid & ~is_near,
        ambiguous=returns.status == "ambiguous",
        open=np.isin(returns.status, ["empty", "too_far"]),
        range_error=range_error,
        velocity_error=velocity_error,
        error_over_deviation=range_error / returns.range_std,
    )


def nearest_surface(beams: Beams, returns: Returns) -> NDArray[np.intp]:
    """For each beam, the index of the true surface that is nearest to its point."""
    apart = np.abs(returns.range[:, np.newaxis] - beams.range)
    return np.asarray(np.nan_to_num(apart, nan=np.inf).argmin(axis=1))


def join(batches: Iterable[Verdicts]) -> Verdicts:
    """The verdicts of several batches of beams, one after the other."""
    return Verdicts._make(map(np.concatenate, zip(*batches, strict=True)))


def rms(values: Floats) -> float:
    """The root mean square of the values that are not NaN; NaN if there are none."""
    values = values[~np.isnan(values)]
    return math.sqrt(np.mean(values**2)) if values.size else math.nan
