"""The beams that the benchmark times, and what an estimator finds in them."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros import Estimator, Returns, Sensor
from fmcw_lidar_ros.config.config import load_config
from fmcw_lidar_ros.config.simulation import build_simulator
from fmcw_lidar_ros.formats.captures.sigmf_writer import SigmfWriter
from fmcw_lidar_ros.sensor.frame import Description, pattern_frame
from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern
from fmcw_lidar_ros.simulation.settings import ReceiverSettings
from fmcw_lidar_ros.studies.beams import FLAWLESS, Beams, random_beams, simulate_beams
from fmcw_lidar_ros.studies.benchmark.yardsticks import Work
from fmcw_lidar_ros.studies.verdicts import judge, nearest_surface

PAPER = Sensor()
STRONG_DB = 25.0
SPEED = 30.0  # Of the fastest target, m/s.
NEAREST, FARTHEST = 2.0, 590.0  # Metres. The paper's sensor reaches 600.
_BEAMS = 2048
_TOLERANCE = 0.4  # In m and m/s: seven deviations of the paper's sensor at its worst.
_FARTHEST_PAIR = 55.0  # Within an FFT's reach on the paper's sensor.
_LEAST_GAP = 3.0  # Ten of its cells of range.


class Workload(NamedTuple):
    """Beams of 16-bit counts, and the sensor as it is stated to the estimator."""

    sensor: Sensor
    beams: Beams

    def estimating(self, **settings: Any) -> Work:
        """Estimate all beams on one thread, with these further arguments of `Estimator`."""
        estimate, beams = Estimator(self.sensor, threads=1, **settings).estimate, self.beams
        return Work(lambda: estimate(beams.samples, reference=beams.reference), len(beams.samples))

    def tally(self, returns: Returns) -> tuple[NDArray[np.bool_], int]:
        """Which of the (beams, surfaces) were found, and how many points are wrong or double."""
        found = np.zeros(self.beams.range.shape, bool)
        for echo in returns.echoes:
            right = judge(self.beams, echo, _TOLERANCE, _TOLERANCE).right
            found[right, nearest_surface(self.beams, echo)[right]] = True
        return found, int(sum(echo.valid.sum() for echo in returns.echoes) - found.sum())

    def score(self, returns: Returns) -> str:
        """The `tally` in words."""
        (found, wrong), echoes = self.tally(returns), np.isfinite(self.beams.range).sum()
        words = f"{wrong} of {len(found):,} wrong"
        return f"{found.sum() / echoes:.1%} found, {words}" if echoes else words


def workload(
    snr_db: Sequence[float],
    count: int = _BEAMS,
    sensor: Sensor = PAPER,
    ranges: tuple[float, float] = (NEAREST, FARTHEST),
    speed: float = SPEED,
    flaws: ReceiverSettings = FLAWLESS,
    seed: int = 0,
) -> Workload:
    """One echo in each beam. The parameters are those of `random_beams`."""
    rng = np.random.default_rng(seed)
    return Workload(sensor, random_beams(sensor, count, ranges, speed, snr_db, rng, flaws))


def echo_pairs(sensor: Sensor = PAPER, count: int = _BEAMS) -> Workload:
    """Two echoes in each beam, less the beams in which they are too close to tell apart.

    Half of the pairs move as one. The weaker echo is at 0 to 20 dB, and up to 10 dB down.
    """
    rng = np.random.default_rng(0)
    distance = rng.uniform(NEAREST, _FARTHEST_PAIR, (count, 2))
    distance = distance[np.ptp(distance, axis=1) > _LEAST_GAP]
    velocity = rng.uniform(-SPEED, SPEED, distance.shape)
    velocity[::2, 1] = velocity[::2, 0]
    weaker = rng.choice([0.0, 10.0, 20.0], len(distance))
    snr_db = np.c_[weaker + rng.uniform(0, 10, len(distance)), weaker]
    return Workload(sensor, simulate_beams(sensor, distance, velocity, snr_db, rng, FLAWLESS))


def first_scan(settings: Mapping[str, Any]) -> Workload:
    """That of the simulator with these config keys. The truth is that of each beam's axis."""
    simulator = build_simulator(load_config(None, settings))
    truth = simulator.look(0)
    samples = np.concatenate([frame.samples for frame in simulator.frames(truth, 0)])
    surfaces = (each[:, :1] for each in (truth.range, truth.velocity, truth.snr_db))
    return Workload(simulator.description.sensor, Beams(samples, None, *surfaces))


def write_capture(
    path: Path, sensor: Sensor, pattern: ScanPattern, scans: Iterable[NDArray[np.int16]]
) -> Path:
    """Write the samples of each of the `scans` as SigMF, and return the path of its metadata."""
    description, beam = Description(sensor, pattern), np.arange(pattern.beams)
    with SigmfWriter(path) as writer:
        for number, samples in enumerate(scans):
            stamp_ns = round(1e9 * number / pattern.rate)
            writer.write(pattern_frame(description, number, stamp_ns, beam, samples))
    return writer.meta_path
