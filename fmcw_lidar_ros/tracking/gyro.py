"""A gyro's rates as a measurement of the turn between two scans."""

import collections

import numpy as np

from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.tracking.motion import GYRO_BIAS, SPIN, TURN, Motion, measuring

_KEPT = 2048  # Samples: two seconds at the highest usual rate.
_LONGEST_HOLE = 0.03  # Seconds without a sample that are bridged.
_FASTEST = 35.0  # rad/s, the range of a MEMS gyro.
# The error of a mean rate: noise in rad/s, and the share that scale and alignment add.
_NOISE, _SCALE_ERROR = 2e-3, 0.02
_RIPPLE = 0.02  # rad/s by which one sample differs from the mean over a scan.
# Chi-square at 0.1% for six degrees of freedom, with three times the deviations: a sensor in the
# hand turns more briskly than the filter expects, which is no fault of the gyro.
_CONTRADICTS = 22.5 * 3**2
# The gyro is left out while over this share of about the last 50 scans has contradicted it.
_MOST_CONFLICT, _CONFLICT_GAIN = 0.1, 0.02


class Gyro:
    """`to_sensor` is the (3, 3) rotation from the gyro's axes to the sensor's."""

    def __init__(self, to_sensor: Floats) -> None:
        self._to_sensor, self._conflict = to_sensor, 0.0
        self._samples: collections.deque[tuple[int, Floats]] = collections.deque(maxlen=_KEPT)

    @property
    def is_contradicted(self) -> bool:
        return self._conflict > _MOST_CONFLICT

    def add(self, stamp_ns: int, rates: Floats) -> None:
        """Take one sample: (3,) rates in rad/s."""
        if self._samples and stamp_ns <= self._samples[-1][0]:
            self._samples.clear()
        if (np.abs(rates) < _FASTEST).all():
            self._samples.append((stamp_ns, rates))

    def correct(self, motion: Motion, since_ns: int, now_ns: int) -> Motion:
        """`motion` with the rates between these stamps, unless the geometry contradicts them."""
        while len(self._samples) > 1 and self._samples[1][0] <= since_ns:
            self._samples.popleft()
        seconds = (now_ns - since_ns) / 1e9
        time = np.array([(stamp - since_ns) / 1e9 for stamp, _ in self._samples])
        knots = np.hstack([0.0, time[(time > 0) & (time < seconds)], seconds])
        if len(knots) == 2 or np.diff(knots).max() > _LONGEST_HOLE:
            return motion
        samples = self._to_sensor @ np.array([rates for _, rates in self._samples]).T
        rates = np.array([np.interp(knots, time, axis) for axis in samples])
        mean_rate = (rates[:, 1:] + rates[:, :-1]) @ np.diff(knots) / (2 * seconds)
        design = np.vstack(
            [measuring(TURN) / seconds + measuring(GYRO_BIAS), measuring(SPIN, GYRO_BIAS)]
        )
        variance = np.repeat([_NOISE**2, _RIPPLE**2], 3) + _SCALE_ERROR**2 * mean_rate @ mean_rate
        innovation = np.append(mean_rate, rates[:, -1]) - design @ motion.mean
        corrected, chi_square = motion.update(design, innovation, np.diag(variance))
        self._conflict += _CONFLICT_GAIN * ((chi_square > _CONTRADICTS) - self._conflict)
        return motion if chi_square > _CONTRADICTS or self.is_contradicted else corrected
