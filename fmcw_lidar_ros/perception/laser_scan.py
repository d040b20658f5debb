"""A scan flattened to the nearest obstacle at each azimuth, within a band of heights."""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.method import EstimatorSettings
from fmcw_lidar_ros.perception.scan import Scan
from fmcw_lidar_ros.perception.settings import LaserScanSettings
from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern

# Nav2 clears up to range_max - 0.0001, which from 2048 m on is range_max itself in float32.
_MAX_RANGE = 2000.0


class FlatScan(NamedTuple):
    """The fields of a LaserScan."""

    angle_min: float
    angle_max: float
    angle_increment: float
    time_increment: float
    scan_time: float
    range_min: float
    range_max: float
    ranges: NDArray[np.float32]
    intensities: NDArray[np.float32]


class _Bins(NamedTuple):
    first: float
    step: float
    size: int
    full_circle: bool
    in_time_order: bool
    of_beam: NDArray[np.intp]


def to_laser_scan(scan: Scan, band: LaserScanSettings, gate: EstimatorSettings) -> FlatScan:
    """REP 117: +inf where the band is seen to be empty, NaN where a beam could not tell."""
    pattern, returns = scan.description.scan, scan.echoes
    bins = _bins(pattern)
    range_max = min(gate.max_range or math.inf, scan.description.sensor.max_range, _MAX_RANGE)
    rise = np.sin(scan.elevation)
    height = returns.range * scan.by_echo(rise)
    distance = returns.range * scan.by_echo(np.cos(scan.elevation))
    crosses = ((rise > 0) | (band.min_height <= 0)) & ((rise < 0) | (band.max_height >= 0))
    ranges, intensities = np.full(bins.size, np.inf, np.float32), np.zeros(bins.size, np.float32)
    undecided = returns.skipped | (returns.status == "unusable") | (returns.status == "ambiguous")
    ranges[bins.of_beam[(~scan.received | scan.in_any_echo(undecided)) & crosses]] = np.nan

    inside = (height >= band.min_height) & (height <= band.max_height) & (distance < range_max)
    echo = np.flatnonzero(returns.valid & inside)
    echo = echo[np.argsort(distance[echo])]
    filled, nearest = np.unique(bins.of_beam[echo % pattern.beams], return_index=True)
    ranges[filled], intensities[filled] = distance[echo[nearest]], returns.amplitude[echo[nearest]]
    ranges[ranges < gate.min_range] = -np.inf
    # An echo inside `min_range` has no height, and must not pass for open space.
    too_near = scan.in_any_echo(returns.too_near) & crosses
    blocked = bins.of_beam[too_near]
    ranges[blocked[~np.isfinite(ranges[blocked])]] = -np.inf
    # Nor may what the same beam sees behind it pass for the nearest obstacle.
    veiled = bins.of_beam[too_near & scan.in_any_echo(returns.valid)]
    ranges[veiled], intensities[veiled] = -np.inf, 0.0
    return FlatScan(
        angle_min=bins.first,
        # slam_toolbox knows a full circle by a span of 2 pi, and expects no reading at its end.
        angle_max=bins.first + bins.step * (bins.size - (not bins.full_circle)),
        angle_increment=bins.step,
        time_increment=1 / (pattern.rate * bins.size) if bins.in_time_order else 0.0,
        scan_time=1 / pattern.rate,
        range_min=gate.min_range,
        range_max=range_max,
        ranges=ranges,
        intensities=intensities,
    )


@functools.lru_cache(maxsize=4)
def _bins(pattern: ScanPattern) -> _Bins:
    """Even steps of azimuth that each hold a beam: the columns, if the pattern has them."""
    first, span, size = _extent(pattern)
    full_circle = span == math.tau
    offset = (pattern.azimuth - first + 1e-6) % math.tau
    while True:
        step = span / (size - (not full_circle)) if size > 1 else 1e-3
        of_beam = np.rint(offset / step).astype(np.intp) % size
        if size <= 2 or np.bincount(of_beam, minlength=size).all():
            in_time_order = bool((np.diff(of_beam) >= 0).all()) and size == pattern.columns
            return _Bins(first, step, size, full_circle, in_time_order, of_beam)
        size = int(size * 0.95)


def _extent(pattern: ScanPattern) -> tuple[float, float, int]:
    """The first azimuth, the span that follows it, and how many azimuths there are."""
    around = np.unique(np.round(pattern.azimuth % math.tau, 9) % round(math.tau, 9))
    first, span = float(pattern.azimuth.min()), float(np.ptp(pattern.azimuth))
    if len(around) == 1:
        return first, 0.0, 1
    if not pattern.directions:
        is_circle = abs(pattern.azimuth_deg[1] - pattern.azimuth_deg[0]) >= 360
        return first, math.tau if is_circle else span, len(around)
    gaps = np.diff(around, append=around[0] + math.tau)
    if gaps.max() < 1.5 * np.partition(gaps, -2)[-2]:
        return first, math.tau, len(around)
    # A table that looks backward may pass from 180 to -180 degrees.
    first = math.remainder(around[(gaps.argmax() + 1) % len(around)], math.tau)
    return first, math.tau - float(gaps.max()), len(around)
