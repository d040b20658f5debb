"""Laser scans: the nearest obstacle at each azimuth to mark a costmap, and rays to clear it."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.method import EstimatorSettings
from fmcw_lidar_ros.estimation.returns import Returns
from fmcw_lidar_ros.perception.azimuth_bins import Bins, level_angles, pattern_bins
from fmcw_lidar_ros.perception.ego_velocity import EgoVelocity, fit_ego_velocity
from fmcw_lidar_ros.perception.floor import FloorFinder
from fmcw_lidar_ros.perception.free_space import (
    View,
    band_of,
    find_free_space,
    reach_in_band,
    robot_top,
)
from fmcw_lidar_ros.perception.obstacle_memory import CELL, MOVING_LIFETIME, ObstacleMemory
from fmcw_lidar_ros.perception.scan import Scan
from fmcw_lidar_ros.perception.settings import OutputSettings
from fmcw_lidar_ros.sensor.frame import Description
from fmcw_lidar_ros.sensor.mount import Mount, rotation
from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern
from fmcw_lidar_ros.sensor.sensor import Sensor
from fmcw_lidar_ros.sensor.sweeps import Floats

# Blindness is judged in every sector this wide, since a share of a full circle can hide a person.
_SECTOR = math.radians(45)
# A robot may hide most of the view from its own sensor. If it hides more, the window is covered.
_LEAST_VIEW = 0.1
# Rays this close are less than a 5 cm cell apart at 20 m, so that they pass through every cell.
_CLEARING_STEP = math.radians(0.1)
# A costmap draws a ray from cell to cell, and may clear what it passes within these metres.
_CLEARING_MARGIN = 2 * CELL
_LONGEST_GAP = 0.5  # Seconds without a scan, after which the robot is taken to have stopped.
# A velocity within these deviations and these m/s is noise, which would let the marks drift away.
_STANDING_DEVIATIONS, _STANDING_SPEED = 3.0, 0.02
_ROUNDING = 1 - 1e-5  # Directions are float32.

UNKNOWN = "too much of the view is unknown or nearer than min_range"
HIDDEN = "the band is out of view, or hidden by what lies in the body's box"
DARK = (
    "beams that should find the floor or a wall give no echo; check the laser and the window, "
    "or set laser_scan.min_valid_share to 0 if the sensor faces only sky"
)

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
    blindness: str
    """Why it must be withheld, or empty. Nav2 takes NaN for no obstacle, but stops on silence."""


class LaserScanner:
    """Flattens the scans of one sensor, which are given in order."""

    def __init__(self, settings: OutputSettings, gate: EstimatorSettings) -> None:
        self._settings, self._gate = settings, gate
        self._floor = FloorFinder(settings.mount.position[2])
        self._memory = ObstacleMemory(robot_top(settings))
        self._stamp_ns, self._velocity = 0, 0j  # Of the scan before, as x + iy.

    def add(self, scan: Scan, ego: EgoVelocity) -> tuple[FlatScan, FlatScan]:
        """The laser scan that marks a costmap, and the one that clears it. `ego` is this scan's.

        The first follows REP 117: +inf where the band is seen to be empty up to `range_max`, and
        NaN where no beam could tell that.
        """
        view = find_free_space(scan, self._settings, self._gate, self._floor)
        bins, obstacles = view.bins, view.obstacles
        is_moving = ego.moving(self._settings.moving_speed)[obstacles.echo] & (obstacles.points > 0)
        own_speed = np.where(is_moving, ego.own_speed[obstacles.echo], 0.0)
        self._remember(view, own_speed, ego)

        held = self._memory.marks["place"][self._memory.marks["is_held"]]
        unseen = _least_by_step(bins, held, np.abs(held), CELL / 2)
        ranges = np.minimum(obstacles.distance, np.where(unseen < view.range_max, unseen, np.inf))
        ranges[np.isinf(ranges) & (view.unsure | ~view.in_view)] = np.nan
        ranges[view.blocked | (ranges < self._gate.min_range)] = -np.inf
        is_point = (ranges == obstacles.distance) & np.isfinite(ranges)
        is_short = np.isposinf(ranges) & (view.clear < _ROUNDING * view.range_max)
        flat = FlatScan(
            angle_min=bins.first,
            # slam_toolbox knows a full circle by a span of 2 pi, and expects no reading at its end.
            angle_max=bins.first + bins.step * (bins.size - (not bins.full_circle)),
            angle_increment=bins.step,
            time_increment=_time_increment(scan, bins, view.within),
            scan_time=1 / scan.description.scan.rate,
            range_min=self._gate.min_range,
            range_max=view.range_max,
            ranges=np.where(is_short, np.nan, ranges).astype(np.float32),
            intensities=np.where(is_point, scan.echoes.amplitude[obstacles.echo], 0).astype("f4"),
            blindness=self._blindness(scan, view, ranges),
        )
        free = np.where(is_short, np.where(view.clear > 0, view.clear, np.nan), ranges)
        return flat, self._for_clearing(flat, view, free, own_speed * is_point)

    def _remember(self, view: View, own_speed: Floats, ego: EgoVelocity) -> None:
        seconds, self._stamp_ns = (ego.stamp_ns - self._stamp_ns) / 1e9, ego.stamp_ns
        if seconds <= 0:  # A replay has started again.
            self._memory = ObstacleMemory(robot_top(self._settings))
        seconds = min(abs(seconds), _LONGEST_GAP)
        to_level = rotation(self._settings.mount.tilt_deg)[:2]
        velocity = to_level @ ego.velocity
        variance = np.diag(to_level @ ego.covariance @ to_level.T)
        velocity *= velocity**2 > np.minimum(_STANDING_DEVIATIONS**2 * variance, _STANDING_SPEED**2)
        before, self._velocity = self._velocity, complex(*velocity)
        self._memory.update(view, own_speed, (before + self._velocity) / 2 * seconds, seconds)

    def _for_clearing(
        self, flat: FlatScan, view: View, free: Floats, own_speed: Floats
    ) -> FlatScan:
        """Each step's free distance, repeated across it and kept away from what is remembered.

        A costmap clears only the cells on a ray, so marks between two rays would stay for ever.
        """
        marks, coarse = self._memory.marks, view.bins
        # What comes closer hides the place that it has just left, so rays go on to there.
        trail = marks["place"][marks["is_moving"]]
        left = np.minimum(
            -_least_by_step(coarse, trail, -np.abs(trail), CELL), free - own_speed * MOVING_LIFETIME
        )
        free = np.where((left > free) & (left < _ROUNDING * view.range_max), left, free)

        copies = math.ceil(coarse.step / _CLEARING_STEP) | 1  # Odd: one keeps the step's angle.
        step = coarse.step / copies
        first = coarse.first - step * (copies // 2)
        bins = coarse._replace(first=first, step=step, size=copies * coarse.size)
        # What this scan has seen, it marks again.
        spared = marks["place"][~marks["is_moving"] & (marks["is_thin"] | ~marks["is_seen"])]
        limit = _least_by_step(bins, spared, np.abs(spared) - _CLEARING_MARGIN, _CLEARING_MARGIN)
        ranges = np.minimum(free.repeat(copies), np.where(limit < view.range_max, limit, np.inf))
        return flat._replace(
            angle_min=first,
            angle_max=first + step * (bins.size - 1),
            angle_increment=step,
            time_increment=flat.time_increment / copies,
            ranges=np.where(ranges < flat.range_min, -np.inf, ranges).astype(np.float32),
            intensities=flat.intensities[:0],
        )

    def _blindness(self, scan: Scan, view: View, ranges: Floats) -> str:
        limits = self._settings.laser_scan
        if limits.max_unknown < 1 and view.in_view.mean() < _LEAST_VIEW:
            return HIDDEN
        # A far wall in one ring says nothing of a low box in the rings that failed.
        unknown = np.where(ranges >= 0, view.failed_share, view.in_view)
        if not scan.points_as_planned:
            unknown[self._passed_over(scan, view.swept)] = 1.0
        if _worst_sector(view.bins, unknown) > limits.max_unknown:
            return UNKNOWN
        unknown_or_dark = np.minimum(unknown + view.dark_share, 1)
        is_dark = _worst_sector(view.bins, unknown_or_dark) > limits.max_unknown
        return DARK if is_dark or view.echo_share < limits.min_valid_share else ""

    def _passed_over(self, scan: Scan, swept: _Flags) -> _Flags:
        """The steps that the pattern sweeps and the scanner did not. Jitter may skip a lone one."""
        pattern, mount = scan.description.scan, self._settings.mount
        _, elevation = level_angles(pattern.azimuth, pattern.elevation, mount)
        crosses = reach_in_band(np.tan(elevation), band_of(self._settings)) > 0
        missed = (pattern_bins(pattern, mount).tally(crosses) > 0) & ~swept
        return np.asarray(missed & (np.roll(missed, 1) | np.roll(missed, -1)))


def compile_laser_scanner() -> None:
    """Load the kernels, so that a robot's first scan does not wait for them."""
    settings, pattern = OutputSettings(mount=Mount(position=(0, 0, 1))), ScanPattern(10, 2, 2)
    ones, no = np.ones(pattern.beams), np.zeros(pattern.beams, bool)
    returns = Returns(ones, ones, ones, ones, ones, ones, no, np.full(pattern.beams, "valid"))
    _, azimuth, elevation, time = pattern.firing
    scan = Scan(Description(Sensor(), pattern), 0, 0, ~no, azimuth, elevation, time, returns)
    LaserScanner(settings, EstimatorSettings()).add(scan, fit_ego_velocity(scan))


def _least_by_step(
    bins: Bins, places: NDArray[np.complex128], values: Floats, radius: float
) -> Floats:
    """By step: the least value of the places that it passes within `radius`; else infinity."""
    middle = bins.position(np.angle(places))
    half = np.clip(np.arctan2(radius, np.abs(places)) / bins.step, 0.5, bins.size)
    first = np.ceil(middle - half).astype(np.intp)
    counts = np.floor(middle + half).astype(np.intp) - first + 1
    steps = np.arange(counts.sum()) + np.repeat(first - counts.cumsum() + counts, counts)
    steps = steps % bins.size if bins.full_circle else steps
    least = np.full(bins.size + 2, np.inf)  # The ends take what lies outside the view.
    np.minimum.at(least, np.clip(steps + 1, 0, bins.size + 1), values.repeat(counts))
    return least[1:-1]


def _time_increment(scan: Scan, bins: Bins, within: _Flags) -> float:
    """Seconds from one reading to the next; 0 unless each beam fired within a step of that."""
    increment = scan.duration / bins.size
    if not bins.in_time_order:
        return 0.0
    lag = (scan.time - (bins.of_beam + 0.5) * increment)[within & scan.received]
    return increment if (np.abs(lag) <= increment).all() else 0.0


def _worst_sector(bins: Bins, unknown: Floats) -> float:
    """The greatest mean of `unknown` over a sector."""
    width = min(max(round(_SECTOR / bins.step), 1), bins.size)
    sums = np.concatenate([[0.0], unknown, unknown[: width * bins.full_circle]]).cumsum()
    return min(float((sums[width:] - sums[:-width]).max()) / width, 1.0)
