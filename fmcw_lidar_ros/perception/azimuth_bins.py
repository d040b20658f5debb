"""The even steps of level azimuth that a laser scan sorts its beams into."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.sensor.directions import unit_vectors
from fmcw_lidar_ros.sensor.mount import Mount, rotation
from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern

_ROUNDING = 1e-6  # Radians. The first azimuth must not wrap round to the last.
_DECIMALS = 9  # Of a radian. Azimuths that agree to so many differ only by floating point.
_LONE_STEP = 1e-3  # Radians, for a single azimuth: a LaserScan's step may not be 0.
_SHRINK = 0.95  # The number of steps falls by this factor until none is empty.
_SEAM_GAP = 1.5  # A table is no full circle if its widest gap is this many times the next.


class Bins(NamedTuple):
    """`size` steps, `step` radians apart, from the azimuth `first`. `of_beam` places each beam."""

    first: float
    step: float
    size: int
    full_circle: bool
    in_time_order: bool
    of_beam: NDArray[np.intp]

    @property
    def angles(self) -> NDArray[np.float64]:
        """(size,) azimuths in radians."""
        return self.first + self.step * np.arange(self.size, dtype=np.float64)

    def tally(self, beams: NDArray[np.bool_]) -> NDArray[np.intp]:
        """By step: how many of these beams it has."""
        return np.bincount(self.of_beam[beams], minlength=self.size)

    def greatest(self, values: NDArray[Any], beams: NDArray[np.bool_]) -> NDArray[np.float64]:
        """By step: the greatest value of these beams, or -inf."""
        most = np.full(self.size, -np.inf)
        np.maximum.at(most, self.of_beam[beams], values[beams].astype(float))
        return most

    def position(self, azimuth: NDArray[Any]) -> NDArray[np.float64]:
        """In steps from the first. An azimuth outside the view counts from the nearer end."""
        middle = (self.size - 1) / 2
        offset = (azimuth - self.first - middle * self.step + math.pi) % math.tau - math.pi
        return np.asarray(middle + offset / self.step)


def level_angles(
    azimuth: NDArray[Any], elevation: NDArray[Any], mount: Mount
) -> tuple[NDArray[Any], NDArray[Any]]:
    """The same directions in a level frame with the sensor's heading."""
    if mount.is_level:
        return azimuth, elevation
    x, y, z = rotation(mount.tilt_deg) @ unit_vectors(azimuth, elevation).T
    return np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))


@functools.lru_cache(maxsize=4)
def pattern_bins(pattern: ScanPattern, mount: Mount) -> Bins:
    """Steps that each hold a beam: the columns, if the pattern has them and is level."""
    azimuth, _ = level_angles(pattern.azimuth, pattern.elevation, mount)
    first, span, size = _extent(azimuth, pattern, is_grid=mount.is_level and not pattern.directions)
    if not mount.is_level:  # A tilt gives each ring its own azimuths, and a step needs all rings.
        size = min(size, max(pattern.columns, 2))
    full_circle = span == math.tau
    offset = (azimuth - first + _ROUNDING) % math.tau
    while True:
        step = span / (size - (not full_circle)) if size > 1 else _LONE_STEP
        of_beam = np.rint(offset / step).astype(np.intp) % size
        if size <= 2 or np.bincount(of_beam, minlength=size).all():
            in_time_order = bool((np.diff(of_beam) >= 0).all()) and size == pattern.columns
            return Bins(first, step, size, full_circle, in_time_order, of_beam)
        size = int(size * _SHRINK)


def measured_bins(planned: Bins, azimuth: NDArray[Any]) -> tuple[Bins, NDArray[np.bool_]]:
    """The same steps for beams that point elsewhere, and which beams fall into any of them."""
    offset = (azimuth.astype(np.float64) - planned.first + planned.step / 2) % math.tau
    of_beam = (offset / planned.step).astype(np.intp)
    within = (of_beam < planned.size) | planned.full_circle
    of_beam = np.minimum(of_beam, planned.size - 1)
    in_time_order = bool((np.diff(of_beam[within]) >= 0).all())
    return planned._replace(of_beam=of_beam, in_time_order=in_time_order), within


def _extent(azimuth: NDArray[Any], pattern: ScanPattern, is_grid: bool) -> tuple[float, float, int]:
    """The first azimuth, the span that follows it, and how many azimuths there are."""
    around = np.unique(np.round(azimuth % math.tau, _DECIMALS) % round(math.tau, _DECIMALS))
    first, span = float(azimuth.min()), float(np.ptp(azimuth))
    if len(around) == 1:
        return first, 0.0, 1
    if is_grid:
        is_circle = abs(pattern.azimuth_deg[1] - pattern.azimuth_deg[0]) >= 360
        return first, math.tau if is_circle else span, len(around)
    gaps = np.diff(around, append=around[0] + math.tau)
    if gaps.max() < _SEAM_GAP * np.partition(gaps, -2)[-2]:
        return first, math.tau, len(around)
    # A table that looks backward may pass from 180 to -180 degrees.
    first = math.remainder(around[(gaps.argmax() + 1) % len(around)], math.tau)
    return first, math.tau - float(gaps.max()), len(around)
