"""Where and when each beam of a scan points."""

import dataclasses
import functools

import numpy as np

from fmcw_lidar_ros.model._errors import InputError
from fmcw_lidar_ros.model._settings import check_settings, setting
from fmcw_lidar_ros.model._sweeps import Floats

MAX_BEAMS_PER_SCAN = 1 << 20


@dataclasses.dataclass(frozen=True)
class ScanPattern:
    """Beams fired at even intervals, column by column, each from its first elevation."""

    rate: float = setting(10.0, "Scans per second", 1e-3, 1e4)
    columns: int = setting(128, "Azimuth steps in a scan", 1, MAX_BEAMS_PER_SCAN)
    rings: int = setting(32, "Elevation steps in a column", 1, 65535)
    azimuth_deg: tuple[float, float] = setting(
        (-20.0, 20.0), "First and last azimuth, positive to the left", -360.0, 360.0
    )
    elevation_deg: tuple[float, float] = setting(
        (-5.0, 2.7), "First and last elevation, positive upward", -90.0, 90.0
    )

    def __post_init__(self) -> None:
        check_settings(self, "scan.")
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
        first, last = self.azimuth_deg
        steps = np.linspace(first, last, self.columns, endpoint=abs(last - first) < 360)
        return np.repeat(np.radians(steps), self.rings)

    @functools.cached_property
    def elevation(self) -> Floats:
        """Radians, by beam index."""
        return np.tile(np.radians(np.linspace(*self.elevation_deg, self.rings)), self.columns)
