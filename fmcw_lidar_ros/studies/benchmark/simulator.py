"""The simulator's speed."""

from collections.abc import Iterator

import numpy as np

from fmcw_lidar_ros.simulation.echo import synthesize
from fmcw_lidar_ros.studies.benchmark.rows import Row
from fmcw_lidar_ros.studies.benchmark.workloads import FARTHEST, NEAREST, PAPER, SPEED
from fmcw_lidar_ros.studies.benchmark.yardsticks import Work, fft_baseline, times_a_beam

_BATCHES, _BATCH = 16, 256


def measure() -> Iterator[Row]:
    """The CPU time that one beam's samples take, over the FFT baseline."""
    rng = np.random.default_rng(0)
    targets = rng.uniform((NEAREST, -SPEED), (FARTHEST, SPEED), (_BATCHES, _BATCH, 2))

    def run() -> None:
        for batch in targets:
            synthesize(PAPER, batch[:, 0], batch[:, 1], 20.0, rng)

    ours, fft = times_a_beam([Work(run, _BATCHES * _BATCH)], fft_baseline(PAPER))
    yield Row("synthesis", ours / fft, "x FFT", f"{ours:.2f} and {fft:.2f} us a beam", at_most=3)
