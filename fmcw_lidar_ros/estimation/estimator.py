"""The checked, public face of all estimation methods."""

import threading
import warnings

from numpy.typing import ArrayLike

from fmcw_lidar_ros.estimation.background import Background
from fmcw_lidar_ros.estimation.fitter import Fitter
from fmcw_lidar_ros.estimation.learning.learned import Learned
from fmcw_lidar_ros.estimation.learning.learner import Memory
from fmcw_lidar_ros.estimation.method import EstimatorSettings
from fmcw_lidar_ros.estimation.profile import Profile
from fmcw_lidar_ros.estimation.returns import Returns, to_returns
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.sensor import Sensor

_State = tuple[Sensor, EstimatorSettings, Background | None, Memory | None]
# Two threads in `catch_warnings` at once could leave its filter in place for good.
_UNPICKLING = threading.Lock()


class Estimator:
    """Turns beams of I/Q into range and radial velocity. It is ready to run once constructed.

    Beams whose echo lies outside `min_range` to `max_range` are not valid. `distance_only` takes
    every target to be still. `false_alarm_rate` is the share of empty beams that may be valid.
    `threads` is one per core by default. A beam gives up to `max_echoes` echoes. `background` holds
    beams taken with the aperture covered, whose reflections, tones and noise colour are removed.
    With `learn`, `iff` finds the sweep, the laser's noise and a background from its own beams.
    """

    def __init__(
        self,
        sensor: Sensor,
        method: str = "iff",
        max_range: float | None = None,
        *,
        min_range: float = 0.0,
        distance_only: bool = False,
        false_alarm_rate: float = 1e-4,
        threads: int | None = None,
        max_echoes: int = 1,
        background: ArrayLike | None = None,
        learn: bool = True,
    ) -> None:
        if not isinstance(sensor, Sensor):
            raise InputError(f"sensor must be a Sensor, not {type(sensor).__name__}")
        self._sensor = sensor
        self._settings = EstimatorSettings(
            method,
            max_range or 0.0,
            min_range,
            distance_only,
            false_alarm_rate,
            threads or 0,
            max_echoes,
            learn,
        )
        self._background = None if background is None else Background.learn(sensor, background)
        self._fitter = Fitter(sensor, self._settings, self._background)

    def __getstate__(self) -> _State:
        """Threads and machine code belong to one process, so a copy sets up its own."""
        learner = self._fitter.learner
        return self._sensor, self._settings, self._background, learner.memory if learner else None

    def __setstate__(self, state: _State) -> None:
        self._sensor, self._settings, self._background, memory = state
        with _UNPICKLING, warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # The original has given them.
            self._fitter = Fitter(self._sensor, self._settings, self._background)
        if self._fitter.learner and memory:
            self._fitter.learner.memory = memory

    @property
    def learned(self) -> Learned:
        """What it holds to be true of the sensor now. Print it to see what is not as stated."""
        return self._fitter.learned

    def estimate(
        self,
        iq: ArrayLike,
        *,
        reference: ArrayLike | None = None,
        sum_channel: ArrayLike | None = None,
        time_budget: float | None = None,
    ) -> Returns:
        """Estimate `(beams, samples)` complex or `(beams, samples, 2)` real I/Q, at any scale.

        `reference` is the reference interferometer of a sensor that has one, shaped like `iq`.
        `sum_channel` holds the photodiodes' summed outputs, from which `iff_paper` takes the
        noise power. After `time_budget` seconds, `iff` stops searching for weak echoes.
        """
        fit = self._fitter.fit(iq, reference, sum_channel, time_budget)
        return to_returns(self._sensor, self._settings, fit)

    def profile(self, iq: ArrayLike, *, reference: ArrayLike | None = None) -> Profile:
        """Ranges in metres, and each beam's complex amplitude at them, for still targets.

        It takes beams as `estimate` does, and uses the reference, or the sweep as learned so far.
        """
        return self._fitter.profile(iq, reference)
