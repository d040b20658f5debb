"""What `iff` finds with one photodiode, a reference or several echoes, and at what cost."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fmcw_lidar_ros import Estimator, Returns, Sensor
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.simulation.echo import synthesize_channels
from fmcw_lidar_ros.studies.benchmark.beams import SPEED, echo_pairs, hits
from fmcw_lidar_ros.studies.benchmark.timing import Row
from fmcw_lidar_ros.studies.benchmark.yardsticks import fft_baseline, times_a_beam

_SWEEPS = ("triangular", "sinusoidal")
_BEAMS, _LONG_BEAMS, _NOISE_BEAMS = 2000, 200, 50_000


def measure() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    for sweep in _SWEEPS:
        yield from _one_photodiode(Sensor(sweep, real_valued=True), rng)
    for sweep, speed in (("sawtooth", 0.0), ("triangular", SPEED)):
        yield from _with_reference(sweep, speed, rng)
    for sweep in _SWEEPS:
        yield from _two_echoes(Sensor(sweep), rng)
        yield from _behind_a_reflection(Sensor(sweep), rng)


def _one_photodiode(sensor: Sensor, rng: np.random.Generator) -> Iterator[Row]:
    estimator, name = Estimator(sensor, max_range=290, threads=1), f"real {sensor.modulation}"
    for snr_db in (0, 20):
        distance, velocity = _targets(5, 280, SPEED, (_BEAMS, 1), rng)
        returns, cost = _run(estimator, sensor, distance, velocity, snr_db, rng)
        right = hits(returns, distance, velocity)[:, 0, 0]
        yield Row(f"{name}, {snr_db} dB: right", 100 * right.mean(), "%", cost, at_least=90)
        yield Row(
            f"{name}, {snr_db} dB: wrong", 100 * (returns.valid & ~right).mean(), "%", at_most=1
        )
    noise = rng.standard_normal((_NOISE_BEAMS, sensor.samples_per_beam), np.float32)
    ghosts = int(Estimator(sensor, max_range=290).estimate(noise).valid.sum())
    yield Row(f"{name}: ghosts in {_NOISE_BEAMS:,}", ghosts, at_most=1e-4 * _NOISE_BEAMS)


def _with_reference(sweep: str, speed: float, rng: np.random.Generator) -> Iterator[Row]:
    sensor = Sensor(
        sweep, 10e9, 50e-6, 125e6, linewidth=1e6, real_valued=True, reference_delay=83.3e-9
    )
    estimator = Estimator(sensor, max_range=150, distance_only=not speed, threads=1)
    distance, velocity = _targets(5, 140, speed, (_LONG_BEAMS, 1), rng)
    returns, cost = _run(estimator, sensor, distance, velocity, -15, rng, bend=0.02)
    error = returns.range - distance[:, 0]
    yield Row(
        f"reference, {sweep}: within 5 cm",
        100 * np.mean(np.abs(error) < 0.05),
        "%",
        cost,
        at_least=95,
    )
    yield Row(f"reference, {sweep}: RMSE", 1e3 * np.sqrt(np.nanmean(error**2)), "mm", at_most=3)


def _two_echoes(sensor: Sensor, rng: np.random.Generator) -> Iterator[Row]:
    estimator, name = Estimator(sensor, max_echoes=2, threads=1), sensor.modulation
    pairs = echo_pairs(sensor, _BEAMS)
    returns, cost = _timed(estimator, sensor, pairs.samples, None)
    both = hits(returns, pairs.range, pairs.velocity).max(axis=1).min(axis=1)
    yield Row(f"two echoes, {name}: both found", 100 * both.mean(), "%", cost, at_least=95)
    distance, velocity = _targets(2, 590, SPEED, (5 * _BEAMS, 1), rng)
    returns, cost = _run(
        estimator, sensor, distance, velocity, rng.uniform(0, 30, distance.shape), rng
    )
    yield Row(
        f"one echo, {name}: a second", 100 * returns.echoes[1].valid.mean(), "%", cost, at_most=0.1
    )


def _behind_a_reflection(sensor: Sensor, rng: np.random.Generator) -> Iterator[Row]:
    estimator = Estimator(sensor, max_range=150, min_range=3, threads=1)
    distance, velocity = _targets(8, 140, SPEED, (_BEAMS // 4, 2), rng)
    distance[:, 1], velocity[:, 1] = 1.5, 0.0
    for above_db in (10, 30, 40):
        returns, cost = _run(estimator, sensor, distance, velocity, [0, above_db], rng)
        found = hits(returns, distance, velocity)[:, 0, 0]
        yield Row(
            f"{above_db} dB below a reflection, {sensor.modulation}", 100 * found.mean(), "%", cost
        )


def _targets(
    near: float, far: float, speed: float, shape: tuple[int, int], rng: np.random.Generator
) -> tuple[Floats, Floats]:
    return rng.uniform(near, far, shape), rng.uniform(-speed, speed, shape)


def _run(
    estimator: Estimator,
    sensor: Sensor,
    distance: Floats,
    velocity: Floats,
    snr_db: ArrayLike,
    rng: np.random.Generator,
    bend: float = 0.0,
) -> tuple[Returns, str]:
    channels = synthesize_channels(sensor, distance, velocity, snr_db, rng, bend)
    return _timed(estimator, sensor, *channels)


def _timed(
    estimator: Estimator, sensor: Sensor, iq: NDArray[Any], reference: NDArray[Any] | None
) -> tuple[Returns, str]:
    start = time.process_time()
    returns = estimator.estimate(iq, reference=reference)
    microseconds = 1e6 * (time.process_time() - start) / len(iq)
    (baseline,) = times_a_beam(fft_baseline(sensor))
    return returns, f"{microseconds:,.0f} us a beam, {microseconds / baseline:.1f} x FFT"
