"""What one scan shows at each step of azimuth: the nearest obstacle, and how far the way is clear.

An echo shows that its beam was clear up to it. A beam without one may have met nothing, or be
blind. It counts as clear only where the sensor has shown that it sees: another beam of its step has
an echo, and so have most of those that must meet the floor.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.method import EstimatorSettings
from fmcw_lidar_ros.perception.azimuth_bins import Bins, level_angles, measured_bins, pattern_bins
from fmcw_lidar_ros.perception.body import ON_BODY
from fmcw_lidar_ros.perception.floor import CLEARANCE, Columns, FloorFinder
from fmcw_lidar_ros.perception.scan import Scan
from fmcw_lidar_ros.perception.settings import AUTOMATIC, OutputSettings
from fmcw_lidar_ros.sensor.sweeps import Floats

# Nav2 clears up to range_max - 0.0001, which from 2048 m on is range_max itself in float32.
_MAX_RANGE = 2000.0
# Metres from the top of the robot to that of the band; and from the sensor, if no body is given.
_HEADROOM, _UNKNOWN_HEADROOM = 0.2, 1.0
# A beam that descends this steeply meets the floor within 29 times the sensor's height. One that
# rises by more than the second slope is not expected to meet anything.
_MEETS_FLOOR, _RISES = math.tan(math.radians(2)), math.tan(math.radians(0.1))
SURFACE_DEPTH = 0.15  # Metres of level distance within which points are on one upright surface.

_Flags = NDArray[np.bool_]


class Obstacles(NamedTuple):
    """The nearest one in each step. Heights are in metres above the floor's plane."""

    distance: Floats
    """Infinite if there is none."""
    echo: NDArray[np.intp]
    """The index of its nearest point in `Scan.echoes`."""
    points: NDArray[np.intp]
    bottom: Floats
    top: Floats


class Rays(NamedTuple):
    """The beams of the band, in the order of their steps."""

    first: NDArray[np.intp]
    """(steps + 1): where each step's beams start."""
    slope: Floats
    """Against the floor's plane."""
    length: Floats
    """The level distance up to which each was clear."""
    on_floor: _Flags
    """Whether it ended there."""


class View(NamedTuple):
    """What one scan shows. Arrays have an entry for each step of azimuth; lengths are in metres."""

    bins: Bins
    within: _Flags
    """By beam: whether it is in any step."""
    range_max: float
    sensor_height: float
    obstacles: Obstacles
    clear: Floats
    """The level distance up to which the step's beams stayed in the band, and are known to see."""
    rays: Rays
    swept: _Flags
    """A beam passes through the band, or would if the robot's body did not stop it."""
    in_view: _Flags
    unsure: _Flags
    """A beam was lost, unusable, ambiguous or skipped."""
    blocked: _Flags
    """An echo from inside `min_range` may be nearer than the obstacle."""
    failed_share: Floats
    """Of the beams: lost, unusable, ambiguous or too near."""
    dark_share: Floats
    """Of the beams: without the echo that they should have."""
    echo_share: float
    """Of all beams of the scan."""


class _Beams(NamedTuple):
    """What became of each beam."""

    usable: _Flags
    """It passes through the band, and not into the robot's body."""
    has_echo: _Flags
    empty: _Flags
    unsure: _Flags
    failed: _Flags
    too_near: _Flags


def robot_top(settings: OutputSettings) -> float:
    """Metres above the sensor up to which the robot is known to reach."""
    if settings.laser_scan.max_height != AUTOMATIC:
        return settings.laser_scan.max_height
    above = settings.body.max_corner[2] - settings.mount.position[2]
    return max(above, 0.0) if settings.body.is_set else 0.0


def band_of(settings: OutputSettings) -> tuple[float, float]:
    """Its bottom and top over a level floor, in metres above the sensor."""
    bottom, top = settings.laser_scan.min_height, settings.laser_scan.max_height
    if bottom == -AUTOMATIC and settings.mount.position[2] > CLEARANCE:
        bottom = CLEARANCE - settings.mount.position[2]
    if top == AUTOMATIC:
        top = robot_top(settings) + (_HEADROOM if settings.body.is_set else _UNKNOWN_HEADROOM)
    return bottom, top


def reach_in_band(slope: Floats, band: tuple[float, float]) -> Floats:
    """The level distance at which each beam leaves the band; not positive if it never is in it."""
    bottom, top = band
    level = np.full(len(slope), math.inf if bottom <= 0 <= top else 0.0)
    return np.asarray(np.divide(np.where(slope > 0, top, bottom), slope, level, where=slope != 0))


def find_free_space(
    scan: Scan, settings: OutputSettings, gate: EstimatorSettings, finder: FloorFinder
) -> View:
    """What this scan shows. Of earlier scans, it uses only the height that `finder` knows."""
    pattern, band = scan.description.scan, settings.laser_scan
    bins, within = pattern_bins(pattern, settings.mount), np.ones(pattern.beams, bool)
    azimuth, elevation = level_angles(scan.azimuth, scan.elevation, settings.mount)
    if not scan.points_as_planned:
        bins, within = measured_bins(bins, azimuth)
    upward = np.argsort(bins.of_beam * math.tau + elevation, kind="stable")
    upward = upward[within[upward]]
    bottom, top = band_of(settings)
    reach = reach_in_band(np.tan(elevation, dtype=float), (bottom, top))
    limits = gate.max_range or math.inf, scan.description.sensor.max_range, _MAX_RANGE
    range_max = min(float(reach.max()), *limits)

    echo, points = _columns(scan, upward, bins, azimuth, elevation)
    beam, floor = echo % pattern.beams, finder.find(points)
    # An edge of the band that the user has not set follows the floor.
    inside = ~floor.is_on if band.min_height == -AUTOMATIC else points.height >= bottom
    inside &= points.height <= (top + floor.climb if band.max_height == AUTOMATIC else top)
    inside &= points.distance < range_max
    slope = np.tan(elevation) - floor.plane.rise(azimuth)
    obstacles = _nearest(
        bins, points, inside, echo, floor.plane.height + slope[beam] * points.distance
    )

    beams, on_floor = _sort_beams(scan, (reach > 0) & within), np.zeros(pattern.beams, bool)
    on_floor[beam[floor.is_on]] = True
    sees, dark_share = np.ones(bins.size, bool), np.zeros(bins.size)
    if band.min_valid_share:
        expects_floor = (slope < -_MEETS_FLOOR) & (-slope * range_max > floor.plane.height)
        sees, dark_share = _check_blindness(
            bins, beams, slope, beams.usable & expects_floor, on_floor
        )
    length = np.where(beams.has_echo | (beams.empty & sees[bins.of_beam]), np.inf, 0.0)
    np.minimum.at(length, beam, points.distance)
    length[beams.too_near] = 0.0

    rays, usable = upward[beams.usable[upward]], bins.tally(beams.usable)
    # What the same beam sees behind a near echo must not pass for the nearest obstacle.
    hides = np.isinf(obstacles.distance)[bins.of_beam] | scan.in_any_echo(scan.echoes.valid)
    return View(
        bins,
        within,
        range_max,
        floor.plane.height,
        obstacles,
        clear=np.minimum(bins.greatest(reach, beams.usable), bins.greatest(length, beams.usable)),
        rays=Rays(np.append(0, usable.cumsum()), slope[rays], length[rays], on_floor[rays]),
        swept=bins.tally((reach > 0) & within) > 0,
        in_view=usable > 0,
        unsure=bins.tally(beams.unsure) > 0,
        blocked=bins.tally(beams.too_near & hides) > 0,
        failed_share=bins.tally(beams.failed) / np.maximum(usable, 1),
        dark_share=dark_share,
        echo_share=float(beams.has_echo.mean()),
    )


def _columns(
    scan: Scan, beams: NDArray[np.intp], bins: Bins, azimuth: Floats, elevation: Floats
) -> tuple[NDArray[np.intp], Columns]:
    """The points of these beams, in their order, and the index of each in `scan.echoes`."""
    echoes, count = scan.echoes, len(azimuth)
    echo = (beams[:, None] + count * np.arange(scan.max_echoes)).ravel()
    echo = echo[echoes.valid[echo]]
    beam, distance = echo % count, echoes.range[echo]
    cosine, sine = np.cos(elevation[beam]), np.sin(elevation[beam])
    noise = np.nan_to_num(echoes.range_std[echo] * np.abs(sine))
    return echo, Columns(
        bins.of_beam[beam], azimuth[beam], distance * cosine, distance * sine, noise
    )


def _sort_beams(scan: Scan, crosses: _Flags) -> _Beams:
    """`crosses` holds for the beams that pass through the band."""
    echoes = scan.echoes

    def with_status(*names: str) -> _Flags:
        return scan.in_any_echo(np.any([echoes.status == name for name in names], axis=0))

    usable, too_near = crosses & ~with_status(ON_BODY), crosses & scan.in_any_echo(echoes.too_near)
    unreadable = ~scan.received | with_status("unusable", "ambiguous")
    unsure = unreadable | scan.in_any_echo(echoes.skipped)
    if not scan.points_as_planned:  # A lost beam may as well have pointed where its neighbours did.
        unsure |= ~(np.roll(scan.received, 1) & np.roll(scan.received, -1))
    has_echo = scan.in_any_echo(echoes.valid | echoes.too_near) | with_status("too_far")
    empty, failed = ~(has_echo | unsure), unreadable | too_near
    return _Beams(usable, has_echo, usable & empty, usable & unsure, usable & failed, too_near)


def _check_blindness(
    bins: Bins, beams: _Beams, slope: Floats, expects_floor: _Flags, on_floor: _Flags
) -> tuple[_Flags, Floats]:
    """By step: whether the sensor has shown that it sees, and the share of beams that are dark.

    By beam, `slope` is against the floor, `expects_floor` says that it should meet it, and
    `on_floor` that it did.
    """
    any_echo, missing = bins.tally(beams.has_echo) > 0, expects_floor & beams.empty
    sees = any_echo & (2 * bins.tally(missing) <= bins.tally(expects_floor))
    # Past a crest or an edge, the floor is out of sight of a sensor that is well.
    crest = np.where(bins.tally(on_floor) > 0, bins.greatest(slope, beams.has_echo), np.inf)
    dark = bins.tally(missing & (slope < crest[bins.of_beam]))
    all_dark = ~any_echo & (bins.tally(beams.empty & (slope < _RISES)) > 0)
    return sees, np.where(all_dark, 1.0, dark / np.maximum(bins.tally(beams.usable), 1))


def _nearest(
    bins: Bins, points: Columns, inside: _Flags, echo: NDArray[np.intp], height: Floats
) -> Obstacles:
    """Of the points `inside` the band. `height` is that of each above the floor's plane."""
    step, distance = points.step[inside], points.distance[inside]
    echo, height = echo[inside], height[inside]
    nearest, bottom, top = np.array([[np.inf], [np.inf], [-np.inf]]).repeat(bins.size, axis=1)
    np.minimum.at(nearest, step, distance)
    first, is_first = np.zeros(bins.size, np.intp), distance == nearest[step]
    first[step[is_first]] = echo[is_first]
    on_it = distance < nearest[step] + SURFACE_DEPTH
    np.minimum.at(bottom, step[on_it], height[on_it])
    np.maximum.at(top, step[on_it], height[on_it])
    return Obstacles(nearest, first, np.bincount(step[on_it], minlength=bins.size), bottom, top)
