"""What `iff` finds with one photodiode, a reference or several echoes, and at what cost."""

import dataclasses
from collections.abc import Iterator
from typing import Any

from fmcw_lidar_ros import Sensor
from fmcw_lidar_ros.simulation.settings import ReceiverSettings as Flaws
from fmcw_lidar_ros.studies.beams import EMPTY
from fmcw_lidar_ros.studies.benchmark.estimator import WIDE, against_fft
from fmcw_lidar_ros.studies.benchmark.rows import Row
from fmcw_lidar_ros.studies.benchmark.workloads import SPEED, Workload, echo_pairs, workload
from fmcw_lidar_ros.studies.benchmark.yardsticks import fft_baseline, resampled_fft, times_a_beam
from fmcw_lidar_ros.studies.verdicts import judge, rms

_MANY_BEAMS, _LONG_BEAMS, _NOISE_BEAMS = 10_000, 200, 50_000
# Sweep: its targets of speed with real samples and with two echoes, over the FFT baseline.
_SWEEPS = {"triangular": (3, 10), "sinusoidal": (None, None)}


def measure() -> Iterator[Row]:
    """CPU time on one thread, each followed by what was found."""
    for sweep, (real, two) in _SWEEPS.items():
        yield from _one_photodiode(sweep, real)
        yield from _several_echoes(sweep, two)
    yield from _with_reference("sawtooth", speed=0.0, at_most=2)
    yield from _with_reference("triangular", speed=SPEED, at_most=4)


def _one_photodiode(sweep: str, at_most: float | None) -> Iterator[Row]:
    sensor = Sensor(sweep, real_valued=True)
    for snr_db in (0, 20):
        load = workload([snr_db], sensor=sensor, ranges=(5, 280))
        yield against_fft(f"{sweep}, real, {snr_db} dB", load, at_most, max_range=290)
        found, wrong = _percentages(load, max_range=290)
        yield Row("  found", found, "%", at_least=90)
        yield Row("  wrong", wrong, "%", at_most=1)
    wrong = _percentages(workload([EMPTY], _NOISE_BEAMS, sensor), max_range=290)[1]
    yield Row(f"  points in {_NOISE_BEAMS:,} empty beams", wrong, "%", at_most=0.01)


def _several_echoes(sweep: str, at_most: float | None) -> Iterator[Row]:
    sensor = Sensor(sweep)
    load = echo_pairs(sensor)
    yield against_fft(f"{sweep}, two echoes", load, at_most, max_echoes=2)
    yield Row("  both found", _percentages(load, max_echoes=2)[0], "%", at_least=95)
    load = workload(range(31), _MANY_BEAMS, sensor)
    yield against_fft(f"{sweep}, one echo at 0 to 30 dB, max_echoes 2", load, None, max_echoes=2)
    yield Row("  wrong or double", _percentages(load, max_echoes=2)[1], "%", at_most=0.1)
    for above_db in (10, 30, 40):
        reflection = Flaws(reflection_power=10 ** (above_db / 10))
        load = workload([0], sensor=sensor, ranges=(8, 140), flaws=reflection)
        name = f"{sweep}, 0 dB behind a {above_db} dB reflection"
        yield against_fft(name, load, at_most, min_range=3, max_range=150, learn=False)


def _with_reference(sweep: str, speed: float, at_most: float) -> Iterator[Row]:
    sensor = dataclasses.replace(WIDE, modulation=sweep, real_valued=True, reference_delay=83.3e-9)
    load = workload([-15], _LONG_BEAMS, sensor, (5, 140), speed, Flaws(random_nonlinearity=0.02))
    work, beams = load.estimating(max_range=150, distance_only=not speed), load.beams
    assert beams.reference is not None
    resampling = resampled_fft(sensor, beams.samples, beams.reference)
    ours, theirs, baseline = times_a_beam([work], resampling, fft_baseline(sensor))
    detail = f"{ours:,.0f} us, {ours / baseline:.0f} x FFT"
    yield Row(f"{sweep} with a reference, over resampling", ours / theirs, "x", detail, at_most)
    verdicts = judge(beams, work.run(), metres=0.05)
    yield Row("  within 5 cm", 100 * verdicts.right.mean(), "%", at_least=95)
    yield Row("  RMSE", 1e3 * rms(verdicts.range_error), "mm", at_most=3)


def _percentages(load: Workload, **settings: Any) -> tuple[float, float]:
    """Of the beams: those whose echoes are all found, and the wrong points."""
    found, wrong = load.tally(load.estimating(**settings).run())
    return 100 * found.all(axis=1).mean(), 100 * wrong / len(found)
