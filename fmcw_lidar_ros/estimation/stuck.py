"""Tell a receiver that gave no signal for part of a beam from one that saw nothing."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.sensor.sweeps import Floats

_PARTS = 8  # A stuck eighth of a beam is an echo's loss of 1.2 dB.
# Noise of a third of a count repeats so many samples once in 700 parts. A finer ADC never does.
_LEAST_RUN = 64
_PROBES = 3  # In each part. Only if these agree is all of it read.


class StuckTest:
    def __init__(self, kept: Floats) -> None:
        """`kept` is 0 for each sample that is blanked."""
        places = np.flatnonzero(kept)
        parts = max(1, min(_PARTS, len(places) // _LEAST_RUN))
        self._places = places[: len(places) // parts * parts].reshape(parts, -1).T
        self._probes = self._places[np.linspace(0, len(self._places) - 1, _PROBES).astype(np.intp)]

    def find(self, samples: NDArray[Any], which: NDArray[np.intp]) -> NDArray[np.intp]:
        """Those of some beams in which a channel stands still throughout a part."""
        for places in (self._probes, self._places):
            which = which[_has_flat_part(samples[which[:, np.newaxis, np.newaxis], places])]
        return which


def _has_flat_part(values: NDArray[Any]) -> NDArray[np.bool_]:
    """Of (beams, samples, parts, ...)."""
    flat = (values == values[:, :1]).all(axis=1)
    return np.asarray(flat.any(axis=tuple(range(1, flat.ndim))))
