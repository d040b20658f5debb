"""Compare whole explanations of some beams by the estimator's own likelihood.

An explanation is a sensor: the sweep's shape and period, the trigger, and the order of I and Q. One
replaces a plainer one only if it clearly beats that, and also explains the beams. Beams outside the
model are often fitted better by some wrong sensor, but are not explained by it.
"""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.iff.method import Iff
from fmcw_lidar_ros.estimation.iff.model import Flaws
from fmcw_lidar_ros.estimation.method import Channels, EstimatorSettings
from fmcw_lidar_ros.estimation.samples import check_samples
from fmcw_lidar_ros.estimation.status import Status
from fmcw_lidar_ros.sensor.ambiguity import separates_velocity
from fmcw_lidar_ros.sensor.sensor import (
    Sensor,
    to_delay,
)
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.survey.spectra import ridge_share
from fmcw_lidar_ros.survey.trial import FASTEST, Beams, near_gate

_FINEST_STEP = 0.05  # Samples, to which a trigger is rounded.
_WHOLE = 0.7  # Of the power in a beam's strongest beat. A reading with less follows only a part.
_CLEAR_RIDGE = 0.1  # Of a beam's power. Noise has less in its strongest beat.
_SURPRISE_WEIGHT = 0.01  # In fitness, as in learning.
# A clear gain holds in every beam or by so many standard errors, with this log-likelihood ratio.
_CLEAR_DEVIATIONS, _CLEAR_RATIO = 3.0, 10.0
_FITS, _NEARLY, _MISFITS = 1.0, 2.5, 4.0  # A reading's surprise, in deviations.
_STRONG = 0.25  # The SNR from which a point explains its beam, however rough its phase.
_SHARE_OF_BEAMS = 0.25  # With fewer such readings, the sensor that gave them may be chance.


@dataclasses.dataclass(frozen=True, eq=False)
class Explanation:
    sensor: Sensor
    beams: Beams
    results: NDArray[Any]
    """Each beam's first `Result`."""
    jitter: float = 0.0
    """The samples by which each beam's own trigger is free to differ."""

    @classmethod
    def of(cls, sensor: Sensor, beams: Beams, jitter: float = 0.0) -> "Explanation":
        is_still = not separates_velocity(sensor)
        settings = EstimatorSettings(max_range=near_gate(sensor), distance_only=is_still)
        signal = check_samples(sensor, beams.signal)
        reference = None if beams.reference is None else check_samples(sensor, beams.reference)
        iff = Iff(sensor, settings, None, Flaws(jitter / sensor.sample_rate), may_refine=False)
        return cls(sensor, beams, iff.measure(Channels(signal, reference, None))[:, 0], jitter)

    def but(self, **changes: Any) -> "Explanation":
        return Explanation.of(dataclasses.replace(self.sensor, **changes), self.beams, self.jitter)

    def later(self, samples: float) -> "Explanation":
        rate = self.sensor.sample_rate
        steps = round((self.sensor.trigger_delay * rate + samples) / _FINEST_STEP)
        return self.but(trigger_delay=steps * _FINEST_STEP / rate)

    @functools.cached_property
    def scores(self) -> Floats:
        """Each beam's log-likelihood ratio, if its reading is a plain one.

        Any tone is also a fast target at no range, and a sweep that runs the other way fits as well
        at almost the whole reach, or at the highest speed.
        """
        delay, gate = self.results["delay"], near_gate(self.sensor) or math.inf
        is_plain = (delay * self.sensor.bandwidth > 1) & (delay < to_delay(self.sensor, gate))
        is_plain &= np.abs(self.results["doppler"]) < FASTEST * self.sensor.sample_rate
        return np.where(is_plain, np.maximum(self.results["score"], 0), 0.0)

    @property
    def fitness(self) -> Floats:
        """For each beam, on a scale on which strong and weak ones count alike."""
        misfit = _SURPRISE_WEIGHT * np.maximum(self.results["surprise"], 0) * (self.scores > 0)
        return np.asarray(np.log1p(self.scores) - misfit)

    @property
    def points(self) -> int:
        """The beams with a plain reading that is valid."""
        return int(np.sum(self._is(Status.VALID) & (self.scores > 0)))

    @property
    def fits(self) -> bool:
        """Whether most beams have a reading that leaves only noise."""
        is_clean = (self.scores > 0) & (self.results["surprise"] < _FITS)
        return bool(is_clean.mean() > 0.5) and self.explains

    @property
    def nearly_fits(self) -> bool:
        """The same, but for what a receiver's flaws leave. A reference shows its own sweep."""
        is_near = (self.scores > 0) & (self.results["surprise"] < _NEARLY)
        return self.explains and (self.beams.reference is not None or bool(is_near.mean() > 0.5))

    @functools.cached_property
    def explains(self) -> bool:
        """Whether enough beams have a reading, and most of those with a clear beat follow it."""
        if self.beams.reference is not None:  # It shows the sweep, even without a target.
            return not self._is(Status.UNUSABLE).all()
        is_strong = self._is(Status.VALID) & (self.results["snr"] > _STRONG)
        is_good = (self.results["surprise"] < _MISFITS) | is_strong
        power = self.results["amplitude"] ** 2 / (1 + self.sensor.real_valued)
        ridge = ridge_share(self.beams.signal)
        is_whole = power > _WHOLE * ridge * self.beams.signal.var(axis=1)
        is_partial = (ridge > _CLEAR_RIDGE) & ~is_whole
        is_good &= (self.scores > 0) & ~is_partial
        return bool(is_good.mean() >= _SHARE_OF_BEAMS and is_good.sum() > is_partial.sum())

    def beats(self, other: "Explanation") -> bool:
        """Whether this one explains the beams, and clearly better."""
        gain = self.fitness - other.fitness
        is_steady = gain.mean() > _CLEAR_DEVIATIONS * gain.std() / math.sqrt(len(gain))
        is_steady |= gain.min() > 0
        is_large = np.sum(gain * np.maximum(self.scores, other.scores)) > _CLEAR_RATIO
        return bool(self.explains and is_large and (is_steady or not other.explains))

    def _is(self, status: Status) -> NDArray[np.bool_]:
        return np.asarray(self.results["status"] == status)
