"""One scan's estimates, from which every output is made."""

import dataclasses
import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.returns import Returns
from fmcw_lidar_ros.sensor.directions import unit_vectors
from fmcw_lidar_ros.sensor.frame import Description, ScanKey
from fmcw_lidar_ros.sensor.rings import Rings, nearest_rings
from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern
from fmcw_lidar_ros.sensor.sweeps import Floats


@dataclasses.dataclass(frozen=True)
class Scan:
    """Arrays have an entry for every beam of the pattern, by beam index."""

    description: Description
    number: int
    stamp_ns: int
    """When beam 0 was fired."""
    received: NDArray[np.bool_]
    """False for a lost beam, whose return is not valid."""
    azimuth: NDArray[np.float32]
    elevation: NDArray[np.float32]
    time: NDArray[np.float32]
    """Seconds after the stamp."""
    returns: Returns
    """The strongest echo of each beam."""
    further: tuple[Returns, ...] = ()
    """The next strongest, up to `max_echoes` in all."""
    learned: str = ""
    """How the sensor differs from its description, as far as the estimator has learned."""

    @property
    def key(self) -> ScanKey:
        return self.number, self.stamp_ns

    @property
    def max_echoes(self) -> int:
        return 1 + len(self.further)

    @functools.cached_property
    def echoes(self) -> Returns:
        """All echoes end to end: echo e of beam b is entry e x beams + b."""
        if not self.further:
            return self.returns
        each = self.returns, *self.further
        fields = (field for field in dataclasses.fields(Returns) if field.init)
        return Returns(*(np.concatenate([getattr(r, f.name) for r in each]) for f in fields))

    def by_echo(self, by_beam: NDArray[Any]) -> NDArray[Any]:
        """Values whose last axis is the beam, repeated to match `echoes`."""
        return np.tile(by_beam, self.max_echoes) if self.further else by_beam

    def in_any_echo(self, flags: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """By beam, from flags that match `echoes`."""
        return np.asarray(flags.reshape(self.max_echoes, -1).any(axis=0))

    @property
    def points_as_planned(self) -> bool:
        """False if the device measured other directions than the pattern's."""
        _, azimuth, elevation, _ = self.description.scan.firing
        return np.array_equal(self.azimuth, azimuth) and np.array_equal(self.elevation, elevation)

    @property
    def duration(self) -> float:
        """Seconds in which its beams fired."""
        pattern = self.description.scan
        if np.array_equal(self.time, pattern.firing[3]):
            return pattern.duration
        return float(self.time.max(where=self.received, initial=0.0))

    @functools.cached_property
    def rings(self) -> Rings:
        return rings_of(self.description.scan, self.azimuth, self.elevation)

    @property
    def directions(self) -> Floats:
        """(3, beams) unit vectors, read-only."""
        return _directions(np.array([self.azimuth, self.elevation], np.float32).tobytes())


def rings_of(pattern: ScanPattern, azimuth: NDArray[Any], elevation: NDArray[Any]) -> Rings:
    """The rings of a scan whose beams pointed in these directions."""
    if np.array_equal(elevation, pattern.firing[2]):
        return pattern.ring_layout
    return nearest_rings(pattern.ring_layout, pattern.elevation, azimuth, elevation)


@functools.lru_cache(maxsize=1)  # Most scans point as the one before did.
def _directions(angles: bytes) -> Floats:
    vectors = unit_vectors(*np.frombuffer(angles, np.float32).reshape(2, -1)).T.copy()
    vectors.setflags(write=False)
    return vectors
