"""One scan's estimates, from which every output is made."""

import dataclasses
import functools

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.returns import Returns
from fmcw_lidar_ros.sensor.directions import unit_vectors
from fmcw_lidar_ros.sensor.frame import Description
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

    @property
    def directions(self) -> Floats:
        """(3, beams) unit vectors, read-only."""
        return _directions(np.array([self.azimuth, self.elevation], np.float32).tobytes())


@functools.lru_cache(maxsize=1)  # Most scans point as the one before did.
def _directions(angles: bytes) -> Floats:
    vectors = unit_vectors(*np.frombuffer(angles, np.float32).reshape(2, -1)).T.copy()
    vectors.setflags(write=False)
    return vectors
