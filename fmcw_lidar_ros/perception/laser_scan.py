"""A scan flattened to the nearest obstacle at each azimuth, within a level band of heights."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.method import EstimatorSettings
from fmcw_lidar_ros.perception.azimuth_bins import Bins, level_angles, measured_bins, pattern_bins
from fmcw_lidar_ros.perception.body import ON_BODY
from fmcw_lidar_ros.perception.scan import Scan
from fmcw_lidar_ros.perception.settings import LaserScanSettings
from fmcw_lidar_ros.sensor.mount import Mount
from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern
from fmcw_lidar_ros.sensor.sweeps import Floats

# Nav2 clears up to range_max - 0.0001, which from 2048 m on is range_max itself in float32.
_MAX_RANGE = 2000.0
# Blindness is judged in every sector this wide, since a share of a full circle can hide a person.
_SECTOR = math.radians(45)
# A robot may hide most of the view from its own sensor. If it hides more, the window is covered.
_LEAST_VIEW = 0.1
# Rays this close are less than a 5 cm cell apart at 20 m, so that they pass through every cell.
_CLEARING_STEP = math.radians(0.1)
# What comes closer hides the place that it has just left, so rays go on to where it was this many
# seconds ago. They stop within a person's depth, in metres, since it may have passed an obstacle.
_VACATED_TIME, _VACATED_DEPTH = 0.3, 0.3

UNKNOWN = "too much of the view is unknown or nearer than min_range"
HIDDEN = "the band is out of view, or hidden by what lies in the body's box"
NO_ECHOES = "fewer beams give a point than laser_scan.min_valid_share"

_Flags = NDArray[np.bool_]


class FlatScan(NamedTuple):
    """The fields of a LaserScan, and whether a robot may drive by it."""

    angle_min: float
    angle_max: float
    angle_increment: float
    time_increment: float
    scan_time: float
    range_min: float
    range_max: float
    ranges: NDArray[np.float32]
    intensities: NDArray[np.float32]
    free_to: NDArray[np.float32]
    """Like `ranges`, but up to where an approaching object has just been."""
    blindness: str
    """Why it may not; else empty. Nav2 takes NaN and -inf for no obstacle, but stops on silence."""


def to_laser_scan(
    scan: Scan,
    band: LaserScanSettings,
    gate: EstimatorSettings,
    mount: Mount = Mount(),  # noqa: B008
    approach: Floats | None = None,
) -> FlatScan:
    """REP 117: +inf where the band is seen to be empty, NaN where no beam could tell.

    `approach` is the speed at which each of `scan.echoes` comes closer by its own motion.
    """
    pattern, returns = scan.description.scan, scan.echoes
    bins, within = pattern_bins(pattern, mount), np.ones(pattern.beams, bool)
    azimuth, elevation = level_angles(scan.azimuth, scan.elevation, mount)
    if is_measured := not scan.points_as_planned:
        bins, within = measured_bins(bins, azimuth)
    height = returns.range * scan.by_echo(np.sin(elevation))
    distance = returns.range * scan.by_echo(np.cos(elevation))
    reach = _reach(elevation, band)
    limits = gate.max_range or math.inf, scan.description.sensor.max_range, _MAX_RANGE
    range_max = min(float(reach.max()), *limits)

    crosses = (reach > 0) & within
    unmasked = crosses & ~scan.in_any_echo(returns.status == ON_BODY)
    unreadable = (returns.status == "unusable") | (returns.status == "ambiguous")
    failed = unmasked & (~scan.received | scan.in_any_echo(unreadable))
    too_near = crosses & scan.in_any_echo(returns.too_near)
    has_point = scan.in_any_echo(returns.valid)

    # A step that some beam sweeps is open space, unless one of its beams could not tell.
    in_view = _count(bins, unmasked) > 0
    ranges = np.where(in_view, np.inf, np.nan).astype(np.float32)
    ranges[bins.of_beam[failed | (unmasked & scan.in_any_echo(returns.skipped))]] = np.nan
    if is_measured:  # A lost beam may as well have pointed where its neighbours did.
        beside_lost = ~(np.roll(scan.received, 1) & np.roll(scan.received, -1))
        ranges[bins.of_beam[unmasked & beside_lost]] = np.nan

    # The nearest point in the band takes the place of either.
    inside = (height >= band.min_height) & (height <= band.max_height) & (distance < range_max)
    echo = np.flatnonzero(returns.valid & inside & scan.by_echo(within))
    echo = echo[np.argsort(distance[echo])]
    filled, nearest = np.unique(bins.of_beam[echo % pattern.beams], return_index=True)
    intensities = np.zeros(bins.size, np.float32)
    ranges[filled], intensities[filled] = distance[echo[nearest]], returns.amplitude[echo[nearest]]
    ranges[ranges < gate.min_range] = -np.inf

    # An echo inside `min_range` has no height, and must not pass for open space.
    blocked = bins.of_beam[too_near]
    ranges[blocked[~np.isfinite(ranges[blocked])]] = -np.inf
    # Nor may what the same beam sees behind it pass for the nearest obstacle.
    behind = bins.of_beam[too_near & has_point]
    ranges[behind], intensities[behind] = -np.inf, 0.0

    free_to = ranges
    if approach is not None:
        # The least over a step's points, so that no ray passes something that stands still.
        earlier = distance[echo] + np.minimum(approach[echo] * _VACATED_TIME, _VACATED_DEPTH)
        least = np.full(bins.size, np.inf)
        np.minimum.at(least, bins.of_beam[echo % pattern.beams], earlier)
        # Nav2 ignores a reading from range_max on.
        is_vacated = np.isfinite(ranges) & (least.astype(np.float32) < np.float32(range_max))
        free_to = np.where(is_vacated, least, ranges).astype(np.float32)

    # A far wall in one ring says nothing of a low box in the rings that failed.
    failed_share = _count(bins, failed | (unmasked & too_near)) / np.maximum(
        _count(bins, unmasked), 1
    )
    unknown = np.where(ranges >= 0, failed_share, in_view)
    if is_measured:
        unknown[_passed_over(pattern, band, mount, _count(bins, crosses) > 0)] = 1.0
    return FlatScan(
        angle_min=bins.first,
        # slam_toolbox knows a full circle by a span of 2 pi, and expects no reading at its end.
        angle_max=bins.first + bins.step * (bins.size - (not bins.full_circle)),
        angle_increment=bins.step,
        time_increment=_time_increment(scan, bins, within),
        scan_time=1 / pattern.rate,
        range_min=gate.min_range,
        range_max=range_max,
        ranges=ranges,
        intensities=intensities,
        free_to=free_to,
        blindness=_blindness(band, bins, in_view, unknown, has_point),
    )


def for_clearing(flat: FlatScan) -> FlatScan:
    """Each of `free_to` repeated across its step of azimuth.

    A costmap clears only the cells on a ray, so marks between two rays would stay for ever.
    """
    # Odd, so that each reading keeps a ray at its own angle.
    copies = math.ceil(flat.angle_increment / _CLEARING_STEP) | 1
    step = flat.angle_increment / copies
    first = flat.angle_min - step * (copies // 2)
    return flat._replace(
        angle_min=first,
        angle_max=first + step * (copies * len(flat.ranges) - 1),
        angle_increment=step,
        time_increment=flat.time_increment / copies,
        ranges=flat.free_to.repeat(copies),
        intensities=flat.intensities[:0],
    )


def _blindness(
    band: LaserScanSettings, bins: Bins, in_view: _Flags, unknown: Floats, has_point: _Flags
) -> str:
    """`in_view` and the share that is `unknown` are by step, and `has_point` by beam."""
    if band.max_unknown < 1 and in_view.mean() < _LEAST_VIEW:
        return HIDDEN
    if _worst_sector(bins, unknown) > band.max_unknown:
        return UNKNOWN
    return NO_ECHOES if has_point.mean() < band.min_valid_share else ""


def _reach(elevation: Floats, band: LaserScanSettings) -> Floats:
    """The level distance at which each beam leaves the band; not positive if it never is in it."""
    slope = np.tan(elevation)
    level = math.inf if band.min_height <= 0 <= band.max_height else 0.0
    edge = np.where(slope > 0, band.max_height, band.min_height)
    return np.asarray(np.divide(edge, slope, out=np.full(len(slope), level), where=slope != 0))


def _passed_over(
    pattern: ScanPattern, band: LaserScanSettings, mount: Mount, swept: _Flags
) -> _Flags:
    """The steps that the pattern sweeps and the scanner did not. Jitter may skip a lone one."""
    _, elevation = level_angles(pattern.azimuth, pattern.elevation, mount)
    missed = (_count(pattern_bins(pattern, mount), _reach(elevation, band) > 0) > 0) & ~swept
    return np.asarray(missed & (np.roll(missed, 1) | np.roll(missed, -1)))


def _time_increment(scan: Scan, bins: Bins, within: _Flags) -> float:
    """Seconds from one reading to the next; 0 unless each beam fired within a step of that."""
    increment = scan.duration / bins.size
    if not bins.in_time_order:
        return 0.0
    lag = (scan.time - (bins.of_beam + 0.5) * increment)[within & scan.received]
    return increment if (np.abs(lag) <= increment).all() else 0.0


def _count(bins: Bins, beams: _Flags) -> NDArray[np.intp]:
    return np.bincount(bins.of_beam[beams], minlength=bins.size)


def _worst_sector(bins: Bins, unknown: Floats) -> float:
    """The greatest mean of `unknown` over a sector."""
    width = min(max(round(_SECTOR / bins.step), 1), bins.size)
    sums = np.concatenate([[0.0], unknown, unknown[: width * bins.full_circle]]).cumsum()
    return min(float((sums[width:] - sums[:-width]).max()) / width, 1.0)
