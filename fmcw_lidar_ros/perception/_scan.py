"""One scan's estimates, from which every output is made."""

import dataclasses

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation._estimator import Returns
from fmcw_lidar_ros.model._frame import Description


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
