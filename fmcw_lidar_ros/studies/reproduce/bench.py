"""A simulated bench with its targets, on which `iff` and the FFT receiver get the same samples."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.estimator import Estimator
from fmcw_lidar_ros.sensor.sensor import SPEED_OF_LIGHT, Sensor, to_delay, to_velocity
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.simulation.echo import tabulate_echoes
from fmcw_lidar_ros.simulation.laser import true_laser
from fmcw_lidar_ros.simulation.receiver import receive
from fmcw_lidar_ros.simulation.settings import ReceiverSettings
from fmcw_lidar_ros.studies.reproduce.fft_receiver import FftReceiver

Receiver = Estimator | FftReceiver

_BACKGROUND_BEAMS = 200  # Their mean spectrum is then good to 0.3 dB.
_WALKING_SPEED = 5.0
_DOPPLER_SHARE = 0.05  # Of the sample rate, so that no beat aliases.
# A point is right within a metre, or this share of a shorter gate, but at least these cells.
_RIGHT_METRES, _RIGHT_SHARE, _RIGHT_CELLS = 1.0, 0.02, 3


class Beams(NamedTuple):
    iq: NDArray[Any]
    range: Floats
    velocity: Floats


class Verdicts(NamedTuple):
    """One entry per beam."""

    found: NDArray[np.bool_]
    wrong: NDArray[np.bool_]
    error: Floats
    """Of the range, in metres."""
    error_over_deviation: Floats
    """NaN if the receiver states no deviation."""


@dataclasses.dataclass(frozen=True)
class Bench:
    sensor: Sensor = dataclasses.field(default_factory=Sensor)
    flaws: ReceiverSettings = dataclasses.field(default_factory=ReceiverSettings)
    ranges: tuple[float, float] = (8.0, 52.0)
    max_range: float | None = None
    min_range: float = 0.0
    has_background: bool = True
    """Whether `iff` is given one. The FFT receiver always is."""

    @property
    def speed(self) -> float:
        """The targets' greatest. A real beat must keep its sign, or an FFT could not read it."""
        doppler = _DOPPLER_SHARE * self.sensor.sample_rate
        if self.sensor.real_valued:
            doppler = min(doppler, self._beat(self.ranges[0]) / 2)
        return min(_WALKING_SPEED, float(to_velocity(self.sensor, doppler)))

    def receivers(self, rng: np.random.Generator) -> dict[str, Receiver]:
        background = self.beams(_BACKGROUND_BEAMS, -math.inf, rng).iq
        return {
            "fft": FftReceiver(self.sensor, background),
            "iff": Estimator(
                self.sensor,
                "iff",
                self.max_range,
                threads=1,
                min_range=self.min_range,
                background=background if self.has_background else None,
            ),
        }

    def beams(self, count: int, snr_db: float, rng: np.random.Generator) -> Beams:
        distance, velocity = (
            rng.uniform(*self.ranges, count),
            rng.uniform(-1, 1, count) * self.speed,
        )
        laser = true_laser(self.sensor, self.flaws)
        echoes = tabulate_echoes(laser, distance, velocity, snr_db)
        return Beams(receive(laser, echoes, self.flaws, rng)[0], distance, velocity)

    def judge(self, receiver: Receiver, beams: Beams) -> Verdicts:
        """A velocity is right if it moves the beat no more than a right range may."""
        points = receiver.estimate(beams.iq)
        cell = SPEED_OF_LIGHT / 2 / self.sensor.bandwidth
        metres = max(min(_RIGHT_METRES, _RIGHT_SHARE * self.ranges[1]), _RIGHT_CELLS * cell)
        error, speed = points.range - beams.range, to_velocity(self.sensor, self._beat(metres))
        found = (np.abs(error) < metres) & (np.abs(points.velocity - beams.velocity) < speed)
        deviation = getattr(points, "range_std", np.nan)
        return Verdicts(found, ~found & ~np.isnan(error), error, error / deviation)

    def _beat(self, distance: float) -> float:
        sensor = self.sensor
        return float(to_delay(sensor, distance)) * sensor.bandwidth / sensor.chirp_duration
