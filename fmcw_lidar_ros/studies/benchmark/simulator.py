"""The simulator's speed."""

from collections.abc import Iterator

import numpy as np

from fmcw_lidar_ros import Sensor
from fmcw_lidar_ros.simulation.echo import synthesize
from fmcw_lidar_ros.studies.benchmark.timing import Row
from fmcw_lidar_ros.studies.benchmark.yardsticks import Work, fft_baseline, times_a_beam

_BATCHES, _BATCH = 16, 256


def measure() -> Iterator[Row]:
    sensor, rng = Sensor(), np.random.default_rng(0)
    targets = rng.uniform((2, -30), (590, 30), (_BATCHES, _BATCH, 2))

    def run() -> None:
        for batch in targets:
            synthesize(sensor, batch[:, 0], batch[:, 1], 20.0, rng)

    ours, fft = times_a_beam([Work(run, _BATCHES * _BATCH)], fft_baseline(sensor))
    yield Row("synthesis", ours / fft, "x FFT", f"{ours:.2f} and {fft:.2f} us a beam", at_most=3)
