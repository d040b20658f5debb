"""Simulated beams, with the truth about the surfaces that they meet."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fmcw_lidar_ros.sensor.sensor import Sensor
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.simulation.echo import synthesize_channels, tabulate_echoes
from fmcw_lidar_ros.simulation.laser import true_laser
from fmcw_lidar_ros.simulation.receiver import receive
from fmcw_lidar_ros.simulation.settings import ReceiverSettings

EMPTY = -np.inf
"""The SNR of a beam without an echo."""
FLAWLESS = ReceiverSettings()


class Beams(NamedTuple):
    """Samples as `Estimator.estimate` takes them, and their truth as (beams, surfaces)."""

    samples: NDArray[Any]
    reference: NDArray[Any] | None
    range: Floats
    """Metres. It is not finite where there is no echo."""
    velocity: Floats
    """Metres a second, positive when receding."""
    snr_db: Floats
    """Of one sample."""

    def take(self, rows: slice) -> "Beams":
        """Some of the beams."""
        return Beams._make(None if part is None else part[rows] for part in self)


def simulate_beams(
    sensor: Sensor,
    distance: ArrayLike,
    velocity: ArrayLike,
    snr_db: ArrayLike,
    rng: np.random.Generator,
    flaws: ReceiverSettings | None = None,
    late: Floats | None = None,
) -> Beams:
    """Beams that meet surfaces at `distance` in m, with `velocity` in m/s and `snr_db` a sample.

    Those three broadcast to (beams,) or (beams, surfaces). Without `flaws`, the samples are the
    floats of the paper's model. With them, they are the counts of a 16-bit receiver, whose beams
    may also start (beams,) seconds `late`.
    """
    truth = np.broadcast_arrays(distance, velocity, snr_db)
    distance, velocity, snr_db = (each.reshape(len(each), -1) for each in truth)
    if flaws is None:
        channels = synthesize_channels(sensor, distance, velocity, snr_db, rng)
    else:
        laser = true_laser(sensor, flaws)
        echoes = tabulate_echoes(laser, distance, velocity, snr_db)
        channels = receive(laser, echoes, flaws, rng, late)
    return Beams(*channels, np.where(snr_db > EMPTY, distance, np.nan), velocity, snr_db)


def random_beams(
    sensor: Sensor,
    count: int,
    ranges: tuple[float, float],
    speed: float,
    snr_db: ArrayLike,
    rng: np.random.Generator,
    flaws: ReceiverSettings = FLAWLESS,
) -> Beams:
    """`count` beams with one surface each, within `ranges` in m and `speed` in m/s either way.

    If `snr_db` has several values, the beams take them in turn.
    """
    distance, velocity = rng.uniform(*ranges, count), rng.uniform(-1, 1, count) * speed
    return simulate_beams(sensor, distance, velocity, np.resize(snr_db, count), rng, flaws)
