"""How often noise alone gives a point."""

from collections.abc import Iterator

import numpy as np

from fmcw_lidar_ros import Estimator, Sensor
from fmcw_lidar_ros.studies.benchmark.rows import Row

_SWEEPS = ("triangular", "sinusoidal", "smooth_stair")
_NOISE_BATCHES = 100


def measure() -> Iterator[Row]:
    """A million beams of NumPy's noise for each setting, at the default rate of 1e-4."""
    estimators = {
        f"{sweep}, 150 m gate": Estimator(Sensor(sweep), max_range=150) for sweep in _SWEEPS
    }
    estimators["triangular, no gate"] = Estimator(Sensor())
    rng, counts = np.random.default_rng(0), dict.fromkeys(estimators, 0)
    for _ in range(_NOISE_BATCHES):
        noise = rng.standard_normal(
            (10**6 // _NOISE_BATCHES, Sensor().samples_per_beam, 2), np.float32
        )
        for name, each in estimators.items():
            counts[name] += int(each.estimate(noise).valid.sum())
    for name, count in counts.items():
        yield Row(f"{name}: valid of a million", count, "beams", at_most=100)
