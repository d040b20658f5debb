"""A simulated bench with its targets, on which `iff` and the FFT receiver get the same samples."""

import dataclasses

import numpy as np

from fmcw_lidar_ros.estimation.estimator import Estimator
from fmcw_lidar_ros.sensor.sensor import SPEED_OF_LIGHT, Sensor, to_delay, to_velocity
from fmcw_lidar_ros.simulation.settings import ReceiverSettings
from fmcw_lidar_ros.studies.beams import EMPTY, FLAWLESS, Beams, random_beams
from fmcw_lidar_ros.studies.reproduce.fft_receiver import FftReceiver
from fmcw_lidar_ros.studies.verdicts import Verdicts, judge

Receiver = Estimator | FftReceiver

_BACKGROUND_BEAMS = 200  # Their mean spectrum is then good to 0.3 dB.
_MOST_SPEED = 5.0  # m/s.
_DOPPLER_SHARE = 0.05  # Of the sample rate, so that no beat aliases.
# A point is right within a metre, or this share of a shorter gate, but at least these cells.
_RIGHT_METRES, _RIGHT_SHARE, _RIGHT_CELLS = 1.0, 0.02, 3


@dataclasses.dataclass(frozen=True)
class Bench:
    """Its targets lie within `ranges`. Those and the range gate of `iff` are in metres."""

    sensor: Sensor = dataclasses.field(default_factory=Sensor)
    flaws: ReceiverSettings = FLAWLESS
    ranges: tuple[float, float] = (8.0, 52.0)
    max_range: float | None = None
    min_range: float = 0.0
    has_background: bool = True
    """Whether `iff` is given one. The FFT receiver always is."""

    @property
    def speed(self) -> float:
        """The targets' greatest, in m/s. A real beat must keep its sign for an FFT to read it."""
        doppler = _DOPPLER_SHARE * self.sensor.sample_rate
        if self.sensor.real_valued:
            doppler = min(doppler, self._beat(self.ranges[0]) / 2)
        return min(_MOST_SPEED, float(to_velocity(self.sensor, doppler)))

    def receivers(self, rng: np.random.Generator) -> dict[str, Receiver]:
        """A new "fft" and a new "iff", with the same beams from a covered aperture."""
        background = self.beams(_BACKGROUND_BEAMS, EMPTY, rng).samples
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
        """`count` beams of random targets, all at `snr_db` a sample."""
        return random_beams(self.sensor, count, self.ranges, self.speed, snr_db, rng, self.flaws)

    def judge(self, receiver: Receiver, beams: Beams) -> Verdicts:
        """Estimate the beams. A velocity is right if it moves the beat no more than a range may."""
        cell = SPEED_OF_LIGHT / 2 / self.sensor.bandwidth
        metres = max(min(_RIGHT_METRES, _RIGHT_SHARE * self.ranges[1]), _RIGHT_CELLS * cell)
        speed = float(to_velocity(self.sensor, self._beat(metres)))
        return judge(beams, receiver.estimate(beams.samples), metres, speed)

    def _beat(self, distance: float) -> float:
        sensor = self.sensor
        return float(to_delay(sensor, distance)) * sensor.bandwidth / sensor.chirp_duration
