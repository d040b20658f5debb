"""Where and when each beam of a scan points."""

import dataclasses
import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.settings import check_settings, setting
from fmcw_lidar_ros.sensor.rings import Rings, find_rings
from fmcw_lidar_ros.sensor.sweeps import MAX_TABLE_ROWS, Floats

MAX_BEAMS_PER_SCAN = 1 << 20


@dataclasses.dataclass(frozen=True)
class ScanPattern:
    """Beams fired at even intervals, column by column, each from its first elevation.

    `directions` replaces that grid by rows of (azimuth, elevation) in degrees, in firing order.
    They keep `columns` and `rings` if these multiply to their count, and are one ring if not.
    A third column gives each beam's time in seconds, in place of the even intervals.
    """

    rate: float = setting(10.0, "Scans per second", 1e-3, 1e4)
    columns: int = setting(128, "Azimuth steps in a scan", 1, MAX_BEAMS_PER_SCAN)
    rings: int = setting(32, "Elevation steps in a column", 1, 65535)
    azimuth_deg: tuple[float, float] = setting(
        (-30.0, 30.0), "First and last azimuth, positive to the left", -360.0, 360.0
    )
    elevation_deg: tuple[float, float] = setting(
        (-10.0, 5.5), "First and last elevation, positive upward", -90.0, 90.0
    )
    directions: Any = setting(
        "", "Table of every beam's azimuth, elevation and any time, in place of the grid"
    )
    duty_cycle: float = setting(
        1.0, "Share of a scan's period in which the beams fire; the rest is flyback", 1e-6, 1.0
    )

    def __post_init__(self) -> None:
        check_settings(self, "scan.", skip=("directions",))
        if not isinstance(self.directions, str) or self.directions:
            self._adopt(check_directions(self.directions))
        if self.beams > MAX_BEAMS_PER_SCAN:
            raise InputError(
                f"scan.columns x scan.rings is {self.beams}; the limit is {MAX_BEAMS_PER_SCAN}"
            )

    @property
    def beams(self) -> int:
        """How many there are in a scan."""
        return self.columns * self.rings

    @property
    def beam_interval(self) -> float:
        """Seconds from one beam to the next, on average over the whole period."""
        return 1 / (self.rate * self.beams)

    @property
    def has_times(self) -> bool:
        """Whether `directions` gives each beam's time."""
        return bool(self.directions) and len(self.directions[0]) == 3

    @property
    def duration(self) -> float:
        """Seconds of a period in which beams fire."""
        return float(self.time[-1]) if self.has_times else self.duty_cycle / self.rate

    @functools.cached_property
    def longest_pause(self) -> float:
        """The most seconds between two successive beams of a scan."""
        return float(np.diff(self.time).max(initial=0.0))

    @functools.cached_property
    def azimuth(self) -> Floats:
        """Radians, by beam index. A full circle does not repeat its first column."""
        if self.directions:
            return np.radians([row[0] for row in self.directions])
        first, last = self.azimuth_deg
        steps = np.linspace(first, last, self.columns, endpoint=abs(last - first) < 360)
        return np.repeat(np.radians(steps), self.rings)

    @functools.cached_property
    def elevation(self) -> Floats:
        """Radians, by beam index."""
        if self.directions:
            return np.radians([row[1] for row in self.directions])
        return np.tile(np.radians(np.linspace(*self.elevation_deg, self.rings)), self.columns)

    @functools.cached_property
    def time(self) -> Floats:
        """Seconds after beam 0, by beam index."""
        if self.has_times:
            return np.array([row[2] for row in self.directions])
        return np.arange(self.beams, dtype=np.float64) * (self.duty_cycle * self.beam_interval)

    @functools.cached_property
    def ring_layout(self) -> Rings:
        """The ring and the column of each beam."""
        return find_rings(self.azimuth, self.elevation, self.rings)

    @functools.cached_property
    def firing(self) -> tuple[NDArray[Any], ...]:
        """Each beam's index, azimuth, elevation and time, read-only and in a frame's types."""
        index = np.arange(self.beams, dtype=np.uint32)
        geometry = self.azimuth, self.elevation, self.time
        columns = index, *(column.astype(np.float32) for column in geometry)
        for column in columns:
            column.setflags(write=False)
        return columns

    def _adopt(self, rows: Floats) -> None:
        if rows.shape[1] == 3:
            rows[:, 2] = check_times(rows[:, 2], self.rate)
        azimuth, elevation = ((min(column), max(column)) for column in rows.T[:2].tolist())
        # Tuples keep a pattern hashable and comparable.
        vars(self).update(
            directions=tuple(map(tuple, rows.tolist())),
            azimuth_deg=azimuth,
            elevation_deg=elevation,
        )
        if self.beams != len(rows):
            vars(self).update(columns=len(rows), rings=1)


def check_directions(table: Any) -> Floats:
    """Return a table of directions as (beams, 2 or 3), or say what is wrong with its angles."""
    wanted = "scan.directions must be rows of (azimuth, elevation) in degrees, and any time in s"
    try:
        rows = np.array(table, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(wanted) from None
    if rows.ndim != 2 or rows.shape[1] not in (2, 3):
        raise InputError(f"{wanted}, not an array of shape {rows.shape}")
    if not 1 <= len(rows) <= MAX_TABLE_ROWS:
        raise InputError(f"the table of directions has {len(rows)} rows, not 1 to {MAX_TABLE_ROWS}")
    usable = (np.abs(rows[:, :2]) <= (360, 90)).all(axis=1)
    if not usable.all():
        azimuth, elevation = rows[usable.argmin(), :2]
        raise InputError(
            f"direction {usable.argmin() + 1} is azimuth {azimuth:g}, elevation {elevation:g}; "
            "the limits are 360 and 90 degrees either way"
        )
    return rows


def check_times(times: Floats, rate: float) -> Floats:
    """(beams,) seconds after the first of `times`, if they fit a scan at `rate` Hz."""
    if not (finite := np.isfinite(times)).all():
        raise InputError(f"the time of direction {finite.argmin() + 1} is not a finite number")
    if (early := times[1:] < times[:-1]).any():
        raise InputError(
            f"direction {early.argmax() + 2} has an earlier time than the one before it; "
            "the rows must be in firing order"
        )
    span = float(times[-1]) - float(times[0])
    if span * rate > 1 + 1e-6:  # The last beam may end the period, but for rounding.
        raise InputError(
            f"the directions' times span {span:g} s, but at a scan.rate of {rate:g} a scan has "
            f"{1 / rate:g} s; check the rate and the times' unit"
        )
    return np.asarray(times - times[0])
