"""The estimator's speed on strong, weak, empty and mixed beams, and what it finds in them."""

import dataclasses
import functools
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from fmcw_lidar_ros import Estimator, Sensor
from fmcw_lidar_ros.simulation.settings import ReceiverSettings as Flaws
from fmcw_lidar_ros.studies.beams import EMPTY
from fmcw_lidar_ros.studies.benchmark.rows import Row
from fmcw_lidar_ros.studies.benchmark.workloads import (
    NEAREST,
    PAPER,
    SPEED,
    STRONG_DB,
    Workload,
    first_scan,
    workload,
)
from fmcw_lidar_ros.studies.benchmark.yardsticks import Work, fft_baseline, times_a_beam, tuned_fft
from fmcw_lidar_ros.studies.tables import cell
from fmcw_lidar_ros.studies.timing import best_times

_SHORT = Sensor(bandwidth=430e6, chirp_duration=2.4e-6, sample_rate=125e6)
_FAST = Sensor(bandwidth=1e9, chirp_duration=10e-6, sample_rate=500e6)
WIDE = Sensor(bandwidth=10e9, chirp_duration=50e-6, sample_rate=125e6, linewidth=1e6)
_IN_GATE = 0.96  # Targets lie within this share of a gate.
_STRONG_BEAMS, _LONG_BEAMS, _BACKGROUND_BEAMS = 8192, 256, 256
_SLOW_SPEED = 5.0  # The Doppler shift stays below the beat of most targets within 15 m.
_LENGTH_SAMPLES = 1_600_000
_LEARNING_BEAMS = 65_536
_SINGLE_CALLS = 256


def measure() -> Iterator[Row]:
    """CPU time on one thread, except where threads are compared."""
    yield from _strong_echoes()
    yield from _weak_and_empty()
    yield from _scenes()
    yield from _learning()
    yield from _single_beams()
    yield from _lengths()
    yield from _threads()


def against_fft(name: str, load: Workload, at_most: float | None, **settings: Any) -> Row:
    """The time of an `Estimator` with these `settings`, over that of the FFT baseline."""
    work = load.estimating(**settings)
    ours, baseline, tuned = times_a_beam(
        [work], fft_baseline(load.sensor), tuned_fft(load.sensor, load.beams.samples)
    )
    detail = f"tuned FFT {cell(tuned / baseline, '{:.2f}'):<4} {ours:7.1f} us"
    return Row(name, ours / baseline, "x FFT", f"{detail}  {load.score(work.run())}", at_most)


def _within(gate: float) -> tuple[float, float]:
    return NEAREST, _IN_GATE * gate


def _strong_echoes() -> Iterator[Row]:
    yield against_fft("strong echo", workload([STRONG_DB], _STRONG_BEAMS), 0.75)
    reflection = Flaws(reflection_power=10)
    covered = workload([EMPTY], _BACKGROUND_BEAMS, flaws=reflection, seed=1).beams.samples
    load = workload([STRONG_DB], _STRONG_BEAMS, flaws=reflection)
    yield against_fft("strong echo, with a background", load, 0.9, background=covered)


def _weak_and_empty() -> Iterator[Row]:
    yield against_fft("all -6 dB", workload([-6]), 1.3)
    yield against_fft("half -6 dB, half empty", workload([-6, EMPTY]), 1)
    load = workload([-6, EMPTY], ranges=_within(150))
    yield against_fft("half -6 dB, half empty, 150 m gate", load, 1, max_range=150)
    load = workload([-6, STRONG_DB], sensor=_SHORT)
    yield against_fft("half -6 dB, half strong, 430 MHz in 2.4 us", load, 1.5)
    for sweep, at_most in (("sinusoidal", 4), ("smooth_stair", 10)):
        load = workload([EMPTY], sensor=Sensor(sweep))
        yield against_fft(f"empty, {sweep}, 150 m gate", load, at_most, max_range=150)
    for sensor, gate, speed in ((_FAST, 300, SPEED), (WIDE, 15, _SLOW_SPEED)):
        load = workload([-15, EMPTY], _LONG_BEAMS, sensor, _within(gate), speed)
        name = f"half -15 dB, half empty, {sensor.bandwidth / 1e9:g} GHz, {gate} m gate"
        yield against_fft(name, load, 1.5, max_range=gate)


def _scenes() -> Iterator[Row]:
    yield against_fft("highway", first_scan({"scene": "highway"}), 1.1)
    dim = {"scene": "street", "link.transmit_power": 0.02, "link.aperture_diameter": 0.01}
    yield against_fft("street, 20 mW, 10 mm aperture", first_scan(dim), 1.1)


def _learning() -> Iterator[Row]:
    """Over so many calls that the learner's rare looks at the noise count."""
    loads = {"strong echoes": workload([STRONG_DB]), "highway": first_scan({"scene": "highway"})}
    for name, load in loads.items():
        works = (load.estimating(learn=learn) for learn in (True, False))
        learning, stated = best_times(*(functools.partial(_repeat, work) for work in works))
        yield Row(f"learning over none, as stated: {name}", learning / stated, "x", at_most=1.05)
    flaws = {"bandwidth_error": 0.01, "sweep_nonlinearity": 0.02, "trigger_error": 15e-9}
    load = first_scan({"scene": "highway"} | {f"receiver.{k}": v for k, v in flaws.items()})
    work, began = load.estimating(), time.thread_time()
    work.run()
    yield Row("a call that learns a bent sweep: highway", time.thread_time() - began, "s")
    ours, baseline = times_a_beam([work], fft_baseline(PAPER))
    yield Row("highway, once that is learned", ours / baseline, "x FFT", load.score(work.run()))


def _repeat(work: Work) -> None:
    for _ in range(_LEARNING_BEAMS // work.beams):
        work.run()


def _single_beams() -> Iterator[Row]:
    estimate = Estimator(PAPER, threads=1).estimate

    def call_each(load: Workload) -> None:
        for beam in load.beams.samples[:, np.newaxis]:
            estimate(beam)

    for name, snr_db in (("strong", STRONG_DB), ("-6 dB", -6), ("empty", EMPTY)):
        work = Work(functools.partial(call_each, workload([snr_db], _SINGLE_CALLS)), _SINGLE_CALLS)
        ours, baseline = times_a_beam([work], fft_baseline(PAPER))
        yield Row(f"a call with one beam: {name}", ours, "us", f"{ours / baseline:.1f} x FFT")


def _lengths() -> Iterator[Row]:
    """The same bandwidth and sample rate, in beams of 8,000 and 80,000 samples."""
    sensors = [dataclasses.replace(_FAST, chirp_duration=time) for time in (8e-6, 80e-6)]
    for name, snr_db in (("strong", STRONG_DB), ("weak", -15), ("empty", EMPTY)):
        loads = [
            workload([snr_db], _LENGTH_SAMPLES // sensor.samples_per_beam, sensor, _within(300))
            for sensor in sensors
        ]
        jobs = [load.estimating(max_range=300).run for load in loads]
        short, long = 1e9 * best_times(*jobs) / _LENGTH_SAMPLES
        scores = [load.score(job()) for load, job in zip(loads, jobs, strict=True)]
        detail = f"{long:.1f} ns ({scores[1]}) and {short:.1f} ns ({scores[0]})"
        yield Row(f"time a sample, 80,000 over 8,000: {name}", long / short, "x", detail, 1.5)


def _threads() -> Iterator[Row]:
    one, two = (Estimator(PAPER, threads=threads).estimate for threads in (1, 2))
    many = workload([STRONG_DB], 4 * _STRONG_BEAMS).beams.samples
    with ThreadPoolExecutor(2) as pool:
        jobs = lambda: one(many), lambda: two(many), lambda: list(pool.map(one, [many, many]))
        alone, both, apart = best_times(*jobs, clock=time.perf_counter)
    rates = f"{len(many) / both:,.0f} and {len(many) / alone:,.0f} beams/s"
    yield Row("two threads over one", alone / both, "x", rates, at_least=1.8)
    yield Row("two separate jobs over one", 2 * alone / apart, "x", "what the two cores allow")
