"""Simulated drives: each scan's cloud, with the truth about the robot and the objects."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.config.config import Config
from fmcw_lidar_ros.perception.cloud import to_cloud
from fmcw_lidar_ros.perception.pipeline import Pipeline
from fmcw_lidar_ros.perception.scan import Scan
from fmcw_lidar_ros.perception.truth import true_scan
from fmcw_lidar_ros.simulation.simulator import Simulator, Truth

_FAINTEST_DB = -12.0  # The estimator finds most echoes down to this.


class Step(NamedTuple):
    """One scan of a drive."""

    cloud: NDArray[Any]
    stamp_ns: int
    objects: NDArray[Any]
    """The true ones, in the scene's frame. Their `points` count what the cloud holds."""


def drive(simulator: Simulator, config: Config, scans: int, from_iq: bool) -> Iterator[Step]:
    """So many `scans`: through the estimator if `from_iq`, or else as true echoes with noise."""
    pipeline = Pipeline(config.estimator) if from_iq else None
    for number in range(scans):
        truth = simulator.look(number)
        stamp_ns = round(number / simulator.description.scan.rate * 1e9)
        if pipeline:
            (scan,) = (
                s for frame in simulator.frames(truth, stamp_ns) for s in pipeline.add(frame)
            )
        else:
            scan = _noisy_truth(simulator, config, truth, stamp_ns)
        yield Step(to_cloud(scan), stamp_ns, simulator.objects(truth, scan.returns.valid))


def _noisy_truth(simulator: Simulator, config: Config, truth: Truth, stamp_ns: int) -> Scan:
    """The noise grows with range and faintness about as the estimator's does."""
    scan = true_scan(truth, simulator.description, stamp_ns)
    true, rng = scan.returns, np.random.default_rng([config.simulator.seed, truth.number])
    found = (true.snr_db > _FAINTEST_DB) & (true.range < simulator.description.sensor.max_range)
    std = 0.003 * np.sqrt(1 + true.range + 10 ** (1 - true.snr_db.clip(_FAINTEST_DB) / 10))
    range_noise, speed_noise = std * rng.standard_normal((2, len(std)))
    returns = dataclasses.replace(
        true,
        range=true.range + range_noise,
        velocity=true.velocity + speed_noise + config.simulator.receiver.doppler_bias,
        range_std=std,
        velocity_std=std,
        status=np.where(found, "valid", "empty"),
    )
    return dataclasses.replace(scan, returns=returns)


def random_town(seed: int) -> dict[str, Any]:
    """A scene: a winding road between houses and posts, with traffic, and a sensor of any view."""
    rng = np.random.default_rng(seed)
    heading = np.append(0, rng.uniform(-0.7, 0.7, 7)).cumsum()
    along = np.exp(1j * heading)
    road = np.append(0, (along * rng.uniform(35, 60, 8)).cumsum())
    middle_line = np.concatenate([np.linspace(a, b, 30) for a, b in itertools.pairwise(road)])

    def beside(least: float, most: float) -> tuple[complex, complex]:
        leg, aside = rng.integers(len(along)), rng.choice([-1, 1]) * rng.uniform(least, most)
        place = road[leg] + rng.uniform() * (road[leg + 1] - road[leg]) + 1j * aside * along[leg]
        return place, along[leg]

    def flat(vector: complex) -> list[float]:
        return [float(vector.real), float(vector.imag), 0.0]

    objects: list[dict[str, Any]] = []
    for shape, count, least, most in (("box", 50, 4, 18), ("cylinder", 50, 0.2, 0.8)):
        for _ in range(count):
            size, (place, _) = rng.uniform(least, most, 2), beside(7, 35)
            if np.abs(middle_line - place).min() > np.hypot(*size) / 2 + 7:
                where = {"position": flat(place), "yaw_deg": rng.uniform(0, 90)}
                objects.append(
                    {"shape": shape, "size": [*size.tolist(), rng.uniform(3, 12)], **where}
                )
    for _ in range(16):
        place, velocity = beside(4, 7)[0], rng.uniform(0.8, 1.8) * np.exp(1j * rng.uniform(0, 7))
        motion: dict[str, Any] = {"position": flat(place), "velocity": flat(velocity)}
        objects.append({"shape": "cylinder", "size": [0.45, 0.45, 1.75], **motion})
    lane = road + 3.5j * np.append(along, along[-1])
    for start in (3, 5, 7, 8):
        motion = {"path": [flat(each) for each in lane[start::-1]], "speed": rng.uniform(5, 12)}
        objects.append({"shape": "box", "size": [4.4, 1.8, 1.5], **motion})
    half, columns, rings = [(30, 128, 32), (60, 192, 24), (180, 512, 16)][seed % 3]
    view = {"azimuth_deg": [-half, half], "elevation_deg": [-rng.uniform(8, 15), 8]}
    route = {"path": [flat(each) for each in road], "speed": rng.uniform(4, 12, 8).tolist()}
    return {
        "scan": {"columns": columns, "rings": rings, **view},
        "vehicle": {**route, "turn_time": 3, "mount": [rng.uniform(0, 2), 0, rng.uniform(1, 2.2)]},
        "objects": objects,
    }
