"""Tell a receiver that gave no signal for part of a beam from one that saw nothing."""

from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.jit import lean_kernel
from fmcw_lidar_ros.sensor.sweeps import Floats

_PARTS = 8  # A stuck eighth of a beam is an echo's loss of 1.2 dB.
# Noise of a third of a count repeats so many samples once in 700 parts. A finer ADC never does.
_LEAST_RUN = 64


class StuckTest:
    def __init__(self, kept: Floats) -> None:
        """`kept` is 0 for each sample that is blanked."""
        places = np.flatnonzero(kept)
        parts = max(1, min(_PARTS, len(places) // _LEAST_RUN))
        self._places = places[: len(places) // parts * parts].reshape(parts, -1)
        # Ready before data comes, for any strides.
        dispatcher: Any = _mark
        others = numba.intp[::1], numba.intp[:, ::1], numba.bool_[::1]
        self._kernels = {
            kind: dispatcher.compile((_any_layout(kind), *others))
            for kind in (np.int16, np.float32, np.float64)
        }

    def find(self, samples: NDArray[Any], which: NDArray[np.intp]) -> NDArray[np.intp]:
        """Those of some beams in which a channel stands still throughout a part."""
        is_stuck = np.zeros(len(which), bool)
        self._kernels[samples.dtype.type](np.atleast_3d(samples), which, self._places, is_stuck)
        return which[is_stuck]


def _any_layout(kind: type) -> Any:
    return numba.types.Array(numba.from_dtype(np.dtype(kind)), 3, "A", True, aligned=False)


@lean_kernel
def _mark(
    samples: NDArray[Any],
    which: NDArray[np.intp],
    places: NDArray[np.intp],
    is_stuck: NDArray[np.bool_],
) -> None:
    parts, length = places.shape
    for row, beam in enumerate(which):
        for part in range(parts):
            for channel in range(samples.shape[2]):
                first, run = samples[beam, places[part, 0], channel], 1
                while run < length and samples[beam, places[part, run], channel] == first:
                    run += 1
                is_stuck[row] |= run == length
