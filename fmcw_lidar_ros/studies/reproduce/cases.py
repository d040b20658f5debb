"""Simulated beams with their true surfaces, and whether the estimator's points lie on them."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros import Estimator, Returns, Sensor
from fmcw_lidar_ros.sensor.sensor import SPEED_OF_LIGHT
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.simulation.echo import tabulate_echoes
from fmcw_lidar_ros.simulation.laser import true_laser
from fmcw_lidar_ros.simulation.receiver import receive
from fmcw_lidar_ros.simulation.settings import ReceiverSettings

Flags = NDArray[np.bool_]

WRONG_DEVIATIONS = 6  # Gaussian errors pass this in two points of 10^9.
# Fog is so many scatterers between two ranges, whose power falls to 1/e in the third figure, m.
_DROPLETS, _FOG_RANGES, _FOG_DEPTH = 40, (0.5, 15.0), 5.0


class Beams(NamedTuple):
    """The truth is (beams, surfaces), with the nearest surface first."""

    samples: NDArray[np.int16]
    range: Floats
    velocity: Floats
    snr_db: Floats


class Verdicts(NamedTuple):
    """One entry per beam."""

    right: Flags
    wrong: Flags
    ambiguous: Flags
    open: Flags
    """It reads `empty` or `too_far`, which a robot takes for open space."""


@dataclasses.dataclass(frozen=True)
class Case:
    """A sensor and its targets. Each pair holds the limits of a uniform draw."""

    sensor: Sensor = dataclasses.field(default_factory=Sensor)
    flaws: ReceiverSettings = dataclasses.field(default_factory=ReceiverSettings)
    ranges: tuple[float, float] = (5.0, 55.0)
    snr_db: tuple[float, float] = (10.0, 10.0)
    speed: float = 30.0
    """The greatest, either way."""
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
        rng = np.random.default_rng(seed)
        distance, velocity = self._targets(count, rng)
        if self.behind:
            distance = np.hstack([distance, distance + rng.uniform(*self.behind, (count, 1))])
        velocity = np.broadcast_to(velocity, distance.shape)
        snr_db = rng.uniform(*self.snr_db, distance.shape)
        laser = true_laser(self.true_sensor or self.sensor, self.flaws)
        echoes = tabulate_echoes(laser, distance, velocity, snr_db)
        if self.fog_db is not None:
            droplets = rng.uniform(*_FOG_RANGES, (count, _DROPLETS))
            power = np.exp(-droplets / _FOG_DEPTH) * rng.exponential(size=droplets.shape)
            fog_db = self.fog_db + 10 * np.log10(power / power.sum(axis=1).mean())
            echoes = np.hstack([echoes, tabulate_echoes(laser, droplets, 0.0, fog_db)])
        step = 1e-6 * self.clock_ppm * laser.samples_per_beam / laser.sample_rate
        samples = receive(
            laser,
            echoes,
            self.flaws,
            rng,
            np.linspace(0, step * count, count, False) if step else None,
        )
        return Beams(samples[0], distance, velocity, snr_db)

    def estimate(self, beams: Beams, estimator: Estimator | None = None) -> Returns:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # That many beams are ambiguous.
            return (estimator or self.estimator()).estimate(beams.samples)

    def judge(self, beams: Beams, returns: Returns) -> Verdicts:
        """A point is wrong if it is over six of its deviations and a cell from every surface."""
        cell = SPEED_OF_LIGHT / (2 * self.sensor.bandwidth)
        error = np.abs(returns.range[:, np.newaxis] - beams.range).min(axis=1)
        is_near = (error <= WRONG_DEVIATIONS * returns.range_std) | (error <= cell)
        return Verdicts(
            right=returns.valid & is_near,
            wrong=returns.valid & ~is_near,
            ambiguous=returns.status == "ambiguous",
            open=np.isin(returns.status, ["empty", "too_far"]),
        )

    def _targets(self, count: int, rng: np.random.Generator) -> Floats:
        """Ranges and velocities, as (2, count, 1)."""
        (near, far), kept = self.ranges, np.empty((0, 2))
        while len(kept) < count:
            drawn = rng.uniform((near, -self.speed), (far, self.speed), (count, 2))
            if self.admits:
                drawn = drawn[self.admits(self.sensor, *drawn.T)]
            kept = np.vstack([kept, drawn])
        return kept[:count].T[..., np.newaxis]
