"""Where and when each beam of a scan points."""

import dataclasses
import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.settings import check_settings, setting
from fmcw_lidar_ros.sensor.sweeps import MAX_TABLE_ROWS, Floats

MAX_BEAMS_PER_SCAN = 1 << 20


@dataclasses.dataclass(frozen=True)
class ScanPattern:
    """Beams fired at even intervals, column by column, each from its first elevation.

    `directions` replaces that grid by rows of (azimuth, elevation) in degrees, in firing order.
    They keep `columns` and `rings` if these multiply to their count, and are one ring if not.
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
        "", "Table of every beam's azimuth and elevation (.csv or .npy), in place of the grid"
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
        return self.columns * self.rings

    @property
    def beam_interval(self) -> float:
        """Seconds from one beam to the next."""
        return 1 / (self.rate * self.beams)

    @functools.cached_property
    def azimuth(self) -> Floats:
        """Radians, by beam index. A full circle does not repeat its first column."""
        if self.directions:
            return np.radians([azimuth for azimuth, _ in self.directions])
        first, last = self.azimuth_deg
        steps = np.linspace(first, last, self.columns, endpoint=abs(last - first) < 360)
        return np.repeat(np.radians(steps), self.rings)

    @functools.cached_property
    def elevation(self) -> Floats:
        """Radians, by beam index."""
        if self.directions:
            return np.radians([elevation for _, elevation in self.directions])
        return np.tile(np.radians(np.linspace(*self.elevation_deg, self.rings)), self.columns)

    @functools.cached_property
    def firing(self) -> tuple[NDArray[Any], ...]:
        """Each beam's index, azimuth, elevation and time, read-only and in a frame's types."""
        index = np.arange(self.beams, dtype=np.uint32)
        geometry = self.azimuth, self.elevation, index * self.beam_interval
        columns = index, *(column.astype(np.float32) for column in geometry)
        for column in columns:
            column.setflags(write=False)
        return columns

    def _adopt(self, rows: Floats) -> None:
        azimuth, elevation = ((min(column), max(column)) for column in rows.T.tolist())
        # Tuples keep a pattern hashable and comparable.
        vars(self).update(
            directions=tuple(map(tuple, rows.tolist())),
            azimuth_deg=azimuth,
            elevation_deg=elevation,
        )
        if self.beams != len(rows):
            vars(self).update(columns=len(rows), rings=1)


def check_directions(table: Any) -> Floats:
    """Return a table of directions as (beams, 2) degrees, or say what is wrong with it."""
    wanted = "scan.directions must be rows of (azimuth, elevation) in degrees"
    try:
        rows = np.array(table, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(wanted) from None
    if rows.ndim != 2 or rows.shape[1] != 2:
        raise InputError(f"{wanted}, not an array of shape {rows.shape}")
    if not 1 <= len(rows) <= MAX_TABLE_ROWS:
        raise InputError(f"the table of directions has {len(rows)} rows, not 1 to {MAX_TABLE_ROWS}")
    usable = (np.abs(rows) <= (360, 90)).all(axis=1)
    if not usable.all():
        azimuth, elevation = rows[usable.argmin()]
        raise InputError(
            f"direction {usable.argmin() + 1} is azimuth {azimuth:g}, elevation {elevation:g}; "
            "the limits are 360 and 90 degrees either way"
        )
    return rows
