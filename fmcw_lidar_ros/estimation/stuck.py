"""Tell a receiver that gave no signal for part of a beam from one that saw nothing."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.sensor.sweeps import Floats

_PARTS = 8  # A stuck eighth of a beam is an echo's loss of 1.2 dB.
# Noise of a third of a count repeats so many samples once in 700 parts. A finer ADC never does.
_LEAST_RUN = 64
_PROBES = 3  # They share a cache line, and agree by chance in few beams.


class StuckTest:
    def __init__(self, kept: Floats) -> None:
        """`kept` is 0 for each sample that is blanked."""
        places = np.flatnonzero(kept)
        parts = max(1, min(_PARTS, len(places) // _LEAST_RUN))
        self._places = places[: len(places) // parts * parts].reshape(parts, -1).T

    def find(self, samples: NDArray[Any], which: NDArray[np.intp]) -> NDArray[np.intp]:
        """Those of some beams in which a channel stands still throughout a part."""
        channels = np.moveaxis(np.atleast_3d(samples), 2, 0)
        # Only if the first samples of a part agree is all of it read.
        for places in (self._places[:_PROBES, :, np.newaxis], self._places[..., np.newaxis]):
            values = np.array([channel[which, places] for channel in channels])
            which = which[(values == values[:, :1]).all(axis=1).any(axis=(0, 1))]
        return which
