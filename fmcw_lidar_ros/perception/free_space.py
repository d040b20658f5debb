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
    """Arrays are by step."""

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


def look(
    scan: Scan, settings: OutputSettings, gate: EstimatorSettings, finder: FloorFinder
) -> View:
    """What this scan shows, whatever came before it but the height that `finder` knows."""
    pattern, echoes, band = scan.description.scan, scan.echoes, settings.laser_scan
    bins, within = pattern_bins(pattern, settings.mount), np.ones(pattern.beams, bool)
    azimuth, elevation = level_angles(scan.azimuth, scan.elevation, settings.mount)
    if is_measured := not scan.points_as_planned:
        bins, within = measured_bins(bins, azimuth)
    upward = np.argsort(bins.of_beam * math.tau + elevation, kind="stable")
    upward = upward[within[upward]]
    bottom, top = band_of(settings)
    reach = reach_in_band(np.tan(elevation, dtype=float), (bottom, top))
    limits = gate.max_range or math.inf, scan.description.sensor.max_range, _MAX_RANGE
    range_max = min(float(reach.max()), *limits)

    echo = (upward[:, None] + pattern.beams * np.arange(scan.max_echoes)).ravel()
    echo = echo[echoes.valid[echo]]
    beam = echo % pattern.beams
    distance, sine = echoes.range[echo] * np.cos(elevation[beam]), np.sin(elevation[beam])
    noise = np.nan_to_num(echoes.range_std[echo] * np.abs(sine))
    points = Columns(bins.of_beam[beam], azimuth[beam], distance, echoes.range[echo] * sine, noise)
    floor = finder.find(points)
    # An edge of the band that the user has not set follows the floor.
    inside = ~floor.is_on if band.min_height == -AUTOMATIC else points.height >= bottom
    inside &= points.height <= top + floor.climb * (band.max_height == AUTOMATIC)
    inside &= distance < range_max
    slope = np.tan(elevation) - floor.plane.rise(azimuth)
    above = floor.plane.height + slope[beam] * distance
    obstacles = _nearest(bins, points.step[inside], distance[inside], echo[inside], above[inside])

    def count(beams: _Flags) -> NDArray[np.intp]:
        return np.bincount(bins.of_beam[beams], minlength=bins.size)

    def greatest(values: Floats, beams: _Flags) -> Floats:
        most = np.full(bins.size, -np.inf)
        np.maximum.at(most, bins.of_beam[beams], values[beams])
        return most

    def with_status(*names: str) -> _Flags:
        return scan.in_any_echo(np.any([echoes.status == name for name in names], axis=0))

    crosses = (reach > 0) & within
    usable = crosses & ~with_status(ON_BODY)
    failed = usable & (~scan.received | with_status("unusable", "ambiguous"))
    unsure = failed | (usable & scan.in_any_echo(echoes.skipped))
    if is_measured:  # A lost beam may as well have pointed where its neighbours did.
        unsure |= usable & ~(np.roll(scan.received, 1) & np.roll(scan.received, -1))
    too_near, has_point = (
        crosses & scan.in_any_echo(echoes.too_near),
        scan.in_any_echo(echoes.valid),
    )
    has_echo = within & (has_point | too_near | with_status("too_far"))
    empty = usable & ~(has_echo | unsure)
    on_floor, length = np.zeros(pattern.beams, bool), np.where(has_echo, np.inf, 0.0)
    on_floor[beam[floor.is_on]] = True
    np.minimum.at(length, beam, distance)

    sees, dark_share = np.ones(bins.size, bool), np.zeros(bins.size)
    if band.min_valid_share:
        due = usable & (slope < -_MEETS_FLOOR) & (-slope * range_max > floor.plane.height)
        is_lit = count(has_echo) > 0
        sees = is_lit & (2 * count(due & empty) <= count(due))
        # Past a crest or an edge, the floor is out of sight of a sensor that is well.
        ends = np.where(count(on_floor) > 0, greatest(slope, has_echo), np.inf)
        missing = count(due & empty & (slope < ends[bins.of_beam]))
        is_dark = ~is_lit & (count(empty & (slope < _RISES)) > 0)
        dark_share = np.where(is_dark, 1.0, missing / np.maximum(count(usable), 1))
    length[empty & sees[bins.of_beam]] = np.inf
    length[too_near] = 0.0

    ordered = upward[usable[upward]]
    return View(
        bins,
        within,
        range_max,
        floor.plane.height,
        obstacles,
        clear=np.minimum(greatest(reach, usable), greatest(length, usable)),
        rays=Rays(
            np.append(0, count(usable).cumsum()), slope[ordered], length[ordered], on_floor[ordered]
        ),
        swept=count(crosses) > 0,
        in_view=count(usable) > 0,
        unsure=count(unsure) > 0,
        # What the same beam sees behind such an echo must not pass for the nearest obstacle.
        blocked=(count(too_near) > 0)
        & (np.isinf(obstacles.distance) | (count(too_near & has_point) > 0)),
        failed_share=count(failed | (usable & too_near)) / np.maximum(count(usable), 1),
        dark_share=dark_share,
        echo_share=float(has_echo.mean()),
    )


def _nearest(
    bins: Bins, step: NDArray[np.intp], distance: Floats, echo: NDArray[np.intp], height: Floats
) -> Obstacles:
    """From the points that lie in the band."""
    nearest, bottom, top = np.array([[np.inf], [np.inf], [-np.inf]]).repeat(bins.size, axis=1)
    np.minimum.at(nearest, step, distance)
    first, is_first = np.zeros(bins.size, np.intp), distance == nearest[step]
    first[step[is_first]] = echo[is_first]
    on_it = distance < nearest[step] + SURFACE_DEPTH
    np.minimum.at(bottom, step[on_it], height[on_it])
    np.maximum.at(top, step[on_it], height[on_it])
    return Obstacles(nearest, first, np.bincount(step[on_it], minlength=bins.size), bottom, top)
