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
_FARTHEST_PAIR = 55.0  # Within an FFT's reach on the paper's sensor.
_LEAST_GAP = 3.0  # Ten of its cells of range.
_REFLECTION_RANGE = 1.5
_BEND = 0.02  # Of a laser that needs a reference, as a share of its bandwidth.
_COUNTS = 100  # The noise's amplitude, which leaves room for an echo at 50 dB.


class Beams(NamedTuple):
    sensor: Sensor
    samples: NDArray[np.int16]
    reference: NDArray[np.int16] | None
    range: Floats
    """NaN for an empty beam. It is (beams, echoes) if a beam has several."""
    velocity: Floats

    def score(self, returns: Returns) -> str:
        """The share of the echoes that were found, and the points that are wrong."""
        matches = hits(returns, self.range, self.velocity)
        points = sum(np.count_nonzero(echo.valid) for echo in returns.echoes)
        echoes, found = np.count_nonzero(np.isfinite(self.range)), matches.any(axis=1).sum()
        wrong = f"{points - matches.any(axis=2).sum()} of {len(matches):,} wrong"
        return f"{found / echoes:.1%} found, {wrong}" if echoes else wrong


def hits(returns: Returns, distance: Floats, velocity: Floats) -> NDArray[np.bool_]:
    """Whether a point lies on an echo: by beam, reported echo and true echo."""
    distance, velocity = (truth.reshape(len(truth), -1).T for truth in (distance, velocity))
    matches = [
        echo.valid
        & (np.maximum(abs(echo.range - distance), abs(echo.velocity - velocity)) < TOLERANCE)
        for echo in returns.echoes
    ]
    return np.moveaxis(np.array(matches), -1, 0)


def random_beams(
    sensor: Sensor,
    count: int,
    farthest: float,
    snr_db: Sequence[float],
    speed: float = SPEED,
    reflection_db: float = EMPTY,
    seed: int = 0,
    nearest: float = _NEAREST,
) -> Beams:
    """Echoes at random ranges and speeds. The beams take the SNRs in turn."""
    rng = np.random.default_rng(seed)
    distance, velocity = rng.uniform((nearest, -speed), (farthest, speed), (count, 2)).T
    snr = np.resize(snr_db, count)
    reflection = np.broadcast_to((_REFLECTION_RANGE, 0.0, reflection_db), (count, 3)).T
    echoes = np.stack([(distance, velocity, snr), reflection], axis=-1)
    bend = _BEND if sensor.reference_delay else 0.0
    iq, reference = synthesize_channels(sensor, echoes[0], echoes[1], echoes[2], rng, bend)
    reference = None if reference is None else _digitize(reference)
    return Beams(
        sensor, _digitize(iq), reference, np.where(snr > EMPTY, distance, np.nan), velocity
    )


def echo_pairs(sensor: Sensor, count: int) -> Beams:
    """Two echoes in each beam, less the beams in which they are too close to tell apart.

    Half of the pairs move as one. The weaker echo is at 0 to 20 dB, and up to 10 dB down.
    """
    rng = np.random.default_rng(0)
    distance = rng.uniform(_NEAREST, _FARTHEST_PAIR, (count, 2))
    distance = distance[np.ptp(distance, axis=1) > _LEAST_GAP]
    velocity = rng.uniform(-SPEED, SPEED, distance.shape)
    velocity[::2, 1] = velocity[::2, 0]
    weaker = rng.choice([0.0, 10.0, 20.0], len(distance))
    snr_db = np.c_[weaker + rng.uniform(0, 10, len(distance)), weaker]
    iq, _ = synthesize_channels(sensor, distance, velocity, snr_db, rng)
    return Beams(sensor, _digitize(iq), None, distance, velocity)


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
