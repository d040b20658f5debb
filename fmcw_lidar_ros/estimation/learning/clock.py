"""Follow a trigger that slips from beam to beam, as a digitizer's free-running clock makes it."""

import dataclasses

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.sensor.sweeps import Floats

Numbers = NDArray[np.intp]

_LEAST_BEAMS = 24
_LEAST_SLIP, _SLIP_DEVIATIONS = 1.0, 8.0  # Samples in all, and times the scatter about the line.
_MEMORY = 256  # Beams. A slope from fewer counts for less than the one that is known.
_OUTLIER = 4.0  # Times the median distance from the line.


@dataclasses.dataclass(frozen=True)
class Clock:
    """Beam k of the stream starts offset + k x slip samples late."""

    offset: float = 0.0
    slip: float = 0.0

    def late(self, numbers: Numbers) -> Floats:
        return np.asarray(self.offset + self.slip * numbers, float)

    def with_slip(self, numbers: Numbers, triggers: Floats) -> "Clock":
        """Add the slip that these beams' fitted triggers show, if they clearly lie on a line."""
        if len(numbers) < _LEAST_BEAMS:
            return self
        apart = len(numbers) // 4
        slip = np.median(
            (triggers[apart:] - triggers[:-apart]) / (numbers[apart:] - numbers[:-apart])
        )
        offset = np.median(triggers - slip * numbers)
        scatter = np.median(np.abs(triggers - slip * numbers - offset))
        span = np.ptp(np.quantile(numbers, [0.1, 0.9]))
        if abs(slip) * span < max(_LEAST_SLIP, _SLIP_DEVIATIONS * scatter):
            return self
        return Clock(self.offset + float(offset), self.slip + float(slip))

    def following(self, numbers: Numbers, triggers: Floats) -> "Clock":
        """Correct a clock that is about right, by what is left of these beams' triggers."""
        if len(numbers) < _LEAST_BEAMS:
            return self
        distance = np.abs(triggers - np.median(triggers))
        is_near = distance <= _OUTLIER * np.median(distance)
        middle, error = numbers[is_near].mean(), triggers[is_near]
        since = numbers[is_near] - middle
        slip = since @ error / (since @ since + len(since) * _MEMORY**2)
        return Clock(float(self.offset + error.mean() - slip * middle), float(self.slip + slip))
