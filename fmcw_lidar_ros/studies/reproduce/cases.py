"""A sensor with its flaws and its targets, on which `iff` is held to its own stated deviations."""

import dataclasses
import warnings
from collections.abc import Callable

import numpy as np

from fmcw_lidar_ros import Estimator, Returns, Sensor
from fmcw_lidar_ros.sensor.sensor import SPEED_OF_LIGHT
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.simulation.settings import ReceiverSettings
from fmcw_lidar_ros.studies.beams import FLAWLESS, Beams, simulate_beams
from fmcw_lidar_ros.studies.verdicts import Flags, Verdicts, judge

WRONG_DEVIATIONS = 6  # Gaussian errors pass this in two points of 10^9.
_FOG_DROPLETS, _FOG_RANGES = 40, (0.5, 15.0)  # Fog is so many scatterers between these ranges, m.
_FOG_DEPTH = 5.0  # Metres in which their power falls to 1/e.


@dataclasses.dataclass(frozen=True)
class Case:
    """Each pair holds the limits of a uniform draw. Ranges are in m, and SNRs are of one sample."""

    sensor: Sensor = dataclasses.field(default_factory=Sensor)
    flaws: ReceiverSettings = FLAWLESS
    ranges: tuple[float, float] = (5.0, 55.0)
    snr_db: tuple[float, float] = (10.0, 10.0)
    speed: float = 30.0
    """The greatest either way, in m/s."""
    behind: tuple[float, float] | None = None
    """How far a second surface of the same body lies behind the first."""
    admits: Callable[[Sensor, Floats, Floats], Flags] | None = None
    """Which of the drawn ranges and velocities are kept."""
    max_range: float | None = None
    distance_only: bool = False
    true_sensor: Sensor | None = None
    """The one that makes the samples, if it is not the stated one."""
    clock_ppm: float = 0.0
    """By how much a free-running clock makes each beam start later than the one before."""
    fog_db: float | None = None
    """The SNR of all that fog returns."""

    def estimator(self, learn: bool = True) -> Estimator:
        """A new one for the stated sensor, on one thread."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # Of the limits that a case is to probe.
            return Estimator(
                self.sensor,
                max_range=self.max_range,
                distance_only=self.distance_only,
                threads=1,
                learn=learn,
            )

    def beams(self, count: int, seed: int = 0) -> Beams:
        """`count` beams of the true sensor. Fog is in their samples, but is no true surface."""
        rng, sensor = np.random.default_rng(seed), self.true_sensor or self.sensor
        distance, velocity = self._targets(count, rng)
        if self.behind:
            distance = np.hstack([distance, distance + rng.uniform(*self.behind, (count, 1))])
        snr_db = rng.uniform(*self.snr_db, distance.shape)
        echoes = surfaces = np.array(np.broadcast_arrays(distance, velocity, snr_db))
        if self.fog_db is not None:
            echoes = np.dstack([surfaces, _fog(count, self.fog_db, rng)])
        slip = 1e-6 * self.clock_ppm * sensor.samples_per_beam / sensor.sample_rate
        late = slip * np.arange(count, dtype=float) if slip else None
        beams = simulate_beams(sensor, echoes[0], echoes[1], echoes[2], rng, self.flaws, late)
        return Beams(beams.samples, beams.reference, *surfaces)

    def estimate(self, beams: Beams, estimator: Estimator | None = None) -> Returns:
        """With a new estimator, unless one is given."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # That many beams are ambiguous.
            return (estimator or self.estimator()).estimate(beams.samples)

    def judge(self, beams: Beams, returns: Returns) -> Verdicts:
        """A point is wrong if it is over six of its deviations and a cell from every surface."""
        cell = SPEED_OF_LIGHT / (2 * self.sensor.bandwidth)
        return judge(beams, returns, np.fmax(WRONG_DEVIATIONS * returns.range_std, cell))

    def _targets(self, count: int, rng: np.random.Generator) -> Floats:
        """Ranges and velocities, as (2, count, 1)."""
        (near, far), kept = self.ranges, np.empty((0, 2))
        while len(kept) < count:
            drawn = rng.uniform((near, -self.speed), (far, self.speed), (count, 2))
            if self.admits:
                drawn = drawn[self.admits(self.sensor, *drawn.T)]
            kept = np.vstack([kept, drawn])
        return kept[:count].T[..., np.newaxis]


def _fog(count: int, snr_db: float, rng: np.random.Generator) -> Floats:
    """The ranges, velocities and SNRs of droplets, as (3, count, droplets)."""
    distance = rng.uniform(*_FOG_RANGES, (count, _FOG_DROPLETS))
    power = np.exp(-distance / _FOG_DEPTH) * rng.exponential(size=distance.shape)
    levels = snr_db + 10 * np.log10(power / power.sum(axis=1).mean())
    return np.array([distance, np.zeros_like(distance), levels])
