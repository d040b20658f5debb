"""Beams to measure on, as a digitizer gives them, with their truth."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros import Returns, Sensor
from fmcw_lidar_ros.config.config import load_config
from fmcw_lidar_ros.config.simulation import build_simulator
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.simulation.echo import synthesize_channels

STRONG_DB, EMPTY = 25.0, -np.inf
SPEED = 30.0  # Of the fastest target, m/s.
TOLERANCE = 0.4  # In m and m/s: seven deviations of the paper's sensor at its worst.
_NEAREST = 2.0
_REFLECTION_RANGE = 1.5
_BEND = 0.02  # Of a laser that needs a reference, as a share of its bandwidth.
_COUNTS = 100  # The noise's amplitude, which leaves room for an echo at 50 dB.


class Beams(NamedTuple):
    sensor: Sensor
    samples: NDArray[np.int16]
    reference: NDArray[np.int16] | None
    range: Floats
    """NaN for an empty beam."""
    velocity: Floats

    def score(self, returns: Returns) -> str:
        """The share of the echoes that were found, and the points that are wrong."""
        error = np.maximum(abs(returns.range - self.range), abs(returns.velocity - self.velocity))
        right = np.count_nonzero(returns.valid & (error < TOLERANCE))
        echoes = np.count_nonzero(np.isfinite(self.range))
        wrong = f"{np.count_nonzero(returns.valid) - right} of {len(error):,} wrong"
        return f"{right / echoes:.1%} found, {wrong}" if echoes else wrong


def random_beams(
    sensor: Sensor,
    count: int,
    farthest: float,
    snr_db: Sequence[float],
    speed: float = SPEED,
    reflection_db: float = EMPTY,
    seed: int = 0,
) -> Beams:
    """Echoes at random ranges and speeds. The beams take the SNRs in turn."""
    rng = np.random.default_rng(seed)
    distance, velocity = rng.uniform((_NEAREST, -speed), (farthest, speed), (count, 2)).T
    snr = np.resize(snr_db, count)
    reflection = np.broadcast_to((_REFLECTION_RANGE, 0.0, reflection_db), (count, 3)).T
    echoes = np.stack([(distance, velocity, snr), reflection], axis=-1)
    bend = _BEND if sensor.reference_delay else 0.0
    iq, reference = synthesize_channels(sensor, echoes[0], echoes[1], echoes[2], rng, bend)
    reference = None if reference is None else _digitize(reference)
    return Beams(
        sensor, _digitize(iq), reference, np.where(snr > EMPTY, distance, np.nan), velocity
    )


def scene_beams(settings: Mapping[str, Any]) -> Beams:
    """The first scan of the simulator with these config keys."""
    simulator = build_simulator(load_config(None, settings))
    truth = simulator.look(0)
    samples = np.concatenate([frame.samples for frame in simulator.frames(truth, 0)])
    sensor = simulator.description.sensor
    return Beams(sensor, samples, None, truth.range[:, 0], truth.velocity[:, 0])


def _digitize(values: NDArray[Any]) -> NDArray[np.int16]:
    if np.iscomplexobj(values):
        values = values.view(np.float32).reshape(len(values), -1, 2)
    return np.rint(_COUNTS * values).astype(np.int16)
