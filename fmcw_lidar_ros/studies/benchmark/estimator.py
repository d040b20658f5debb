"""The estimator's speed on strong, weak, empty and mixed beams, and what it finds in them."""

import functools
import math
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros import Estimator, Sensor
from fmcw_lidar_ros.sensor.ambiguity import nyquist_delay
from fmcw_lidar_ros.sensor.sensor import to_range
from fmcw_lidar_ros.studies.benchmark.beams import (
    EMPTY,
    SPEED,
    STRONG_DB,
    Beams,
    echo_pairs,
    random_beams,
    scene_beams,
)
from fmcw_lidar_ros.studies.benchmark.timing import Row, best_times
from fmcw_lidar_ros.studies.benchmark.yardsticks import (
    Work,
    fft_baseline,
    resampled_fft,
    times_a_beam,
    tuned_fft,
)

_PAPER = Sensor()
_SHORT = Sensor(bandwidth=430e6, chirp_duration=2.4e-6, sample_rate=125e6)
_FAST = Sensor(bandwidth=1e9, chirp_duration=10e-6, sample_rate=500e6)
_WIDE: dict[str, Any] = {
    "bandwidth": 10e9,
    "chirp_duration": 50e-6,
    "sample_rate": 125e6,
    "linewidth": 1e6,
}
_REACH = 590.0  # Of the paper's sensor, with a margin.
_IN_GATE = 0.96  # Targets lie within this share of a gate.
_STRONG_BEAMS, _BEAMS, _LONG_BEAMS = 8192, 2048, 128
_REFLECTION_DB, _BACKGROUND_BEAMS = 10.0, 256
_DIM_DB, _WEAK_DB = -6.0, -15.0  # On short beams, and on long ones.
_GATE = 150
_SLOW_SPEED = 5.0  # The Doppler shift stays below the beat of most targets within 15 m.
_LENGTH_SAMPLES = 1_600_000
_LEARNING_BEAMS = 65_536
_SINGLE_CALLS = 256


def measure() -> Iterator[Row]:
    yield from _strong_echoes()
    yield from _weak_and_empty()
    yield from _scenes()
    yield from _real_samples()
    yield from _several_echoes()
    yield from _learning()
    yield from _single_beams()
    yield from _lengths()
    yield from _threads()


def _strong_echoes() -> Iterator[Row]:
    strong = functools.partial(random_beams, _PAPER, _STRONG_BEAMS, _REACH, [STRONG_DB])
    yield against_fft("strong echo", strong(), 0.75, 0.42)
    covered = random_beams(
        _PAPER, _BACKGROUND_BEAMS, _REACH, [EMPTY], reflection_db=_REFLECTION_DB, seed=1
    )
    beams = strong(reflection_db=_REFLECTION_DB)
    yield against_fft("strong echo, with a background", beams, 0.9, 0.6, background=covered.samples)


def _weak_and_empty() -> Iterator[Row]:
    dim = f"{_DIM_DB:g} dB"
    yield against_fft(f"all {dim}", random_beams(_PAPER, _BEAMS, _REACH, [_DIM_DB]), 1.3, 0.7)
    beams = random_beams(_PAPER, _BEAMS, _REACH, [_DIM_DB, EMPTY])
    yield against_fft(f"half {dim}, half empty", beams, 1, 0.5)
    beams = random_beams(_PAPER, _BEAMS, _IN_GATE * _GATE, [_DIM_DB, EMPTY])
    yield against_fft(f"half {dim}, half empty, {_GATE} m gate", beams, 1, 0.5, max_range=_GATE)
    beams = random_beams(_SHORT, _BEAMS, _REACH, [_DIM_DB, STRONG_DB])
    yield against_fft(f"half {dim}, half strong, 430 MHz in 2.4 us", beams, 1.5, 0.7)
    for sweep, limit, aim in (("sinusoidal", 4, 2), ("smooth_stair", 10, 4)):
        beams = random_beams(Sensor(sweep), _BEAMS, _REACH, [EMPTY])
        name = f"empty, {sweep.replace('_', ' ')}, {_GATE} m gate"
        yield against_fft(name, beams, limit, aim, max_range=_GATE)
    for sensor, gate, speed in ((_FAST, 300, SPEED), (Sensor(**_WIDE), 15, _SLOW_SPEED)):
        beams = random_beams(sensor, 2 * _LONG_BEAMS, _IN_GATE * gate, [_WEAK_DB, EMPTY], speed)
        name = f"half {_WEAK_DB:g} dB, half empty, {sensor.bandwidth / 1e9:g} GHz, {gate} m gate"
        yield against_fft(name, beams, 1.5, 1, max_range=gate)


def _scenes() -> Iterator[Row]:
    yield against_fft("highway", scene_beams({"scene": "highway"}), 1.1, 0.55)
    dim = {"scene": "street", "link.transmit_power": 0.02, "link.aperture_diameter": 0.01}
    yield against_fft("street, 20 mW, 10 mm aperture", scene_beams(dim), 1.1, 0.55)


def _real_samples() -> Iterator[Row]:
    beams = random_beams(Sensor(real_valued=True), _BEAMS, _IN_GATE * 290, [20.0])
    yield against_fft("real samples, 20 dB, 290 m gate", beams, 3, 1.5, max_range=290)
    for name, sweep, speed, limit in (
        ("ramp, still", "sawtooth", 0, 2),
        ("triangle, moving", "triangular", SPEED, 4),
    ):
        sensor = Sensor(sweep, **_WIDE, real_valued=True, reference_delay=83.3e-9)
        gate = 3 * float(to_range(sensor, nyquist_delay(sensor)))
        beams = random_beams(sensor, _LONG_BEAMS // 2, _IN_GATE * gate, [_WEAK_DB], speed)
        assert beams.reference is not None
        work = estimating(beams, max_range=gate, distance_only=not speed)
        ours, theirs = times_a_beam([work], resampled_fft(sensor, beams.samples, beams.reference))
        detail = f"aim 1; {ours:,.0f} and {theirs:,.0f} us; {beams.score(work.run())}"
        yield Row(f"reference, {name}: over resampling", ours / theirs, "x", detail, limit)


def _several_echoes() -> Iterator[Row]:
    yield against_fft("two echoes", echo_pairs(_PAPER, _BEAMS), 10, 4, max_echoes=2)
    beams = random_beams(_PAPER, _BEAMS, _IN_GATE * _GATE, [0.0], reflection_db=30.0, nearest=8.0)
    name = f"0 dB behind a 30 dB reflection, {_GATE} m gate"
    yield against_fft(name, beams, 10, 4, min_range=3, max_range=_GATE, learn=False)


def _learning() -> Iterator[Row]:
    """Over so many calls that the learner's rare looks at the noise count."""
    for name, beams in (
        ("strong echoes", random_beams(_PAPER, _BEAMS, _REACH, [STRONG_DB])),
        ("highway", scene_beams({"scene": "highway"})),
    ):
        works, calls = (
            (estimating(beams, learn=learn) for learn in (True, False)),
            _LEARNING_BEAMS // len(beams.samples),
        )
        learning, stated = best_times(*(functools.partial(_repeat, each, calls) for each in works))
        yield Row(f"learning over none, as stated: {name}", learning / stated, "x", at_most=1.05)
    flaws = {"bandwidth_error": 0.01, "sweep_nonlinearity": 0.02, "trigger_error": 15e-9}
    beams = scene_beams({"scene": "highway"} | {f"receiver.{k}": v for k, v in flaws.items()})
    work, began = estimating(beams), time.thread_time()
    work.run()
    yield Row("a call that learns a bent sweep: highway", time.thread_time() - began, "s")
    ours, baseline = times_a_beam([work], fft_baseline(_PAPER))
    yield Row("highway, once that is learned", ours / baseline, "x FFT", beams.score(work.run()))


def _repeat(work: Work, calls: int) -> None:
    for _ in range(calls):
        work.run()


def _single_beams() -> Iterator[Row]:
    estimate = Estimator(_PAPER, threads=1).estimate

    def call_each(samples: NDArray[np.int16]) -> None:
        for beam in samples[:, np.newaxis]:
            estimate(beam)

    for name, snr_db in (("strong", STRONG_DB), (f"{_DIM_DB:g} dB", _DIM_DB), ("empty", EMPTY)):
        samples = random_beams(_PAPER, _SINGLE_CALLS, _REACH, [snr_db]).samples
        work = Work(functools.partial(call_each, samples), _SINGLE_CALLS)
        ours, baseline = times_a_beam([work], fft_baseline(_PAPER))
        yield Row(f"a call with one beam: {name}", ours, "us", f"{ours / baseline:.1f} x FFT")


def against_fft(name: str, beams: Beams, limit: float, aim: float, **settings: Any) -> Row:
    work, sensor = estimating(beams, **settings), beams.sensor
    ours, baseline, tuned = times_a_beam(
        [work], fft_baseline(sensor), tuned_fft(sensor, beams.samples)
    )
    beside = "-" if math.isnan(tuned) else f"{tuned / baseline:.2f}"
    columns = f"aim {aim:<5}  tuned FFT {beside:<4} {ours:7.1f} us"
    return Row(name, ours / baseline, "x FFT", f"{columns}  {beams.score(work.run())}", limit)


def _lengths() -> Iterator[Row]:
    """The same bandwidth and sample rate, in chirps of 8 and 80 us."""
    sensors = [Sensor(bandwidth=1e9, chirp_duration=t, sample_rate=500e6) for t in (8e-6, 80e-6)]
    gate, lengths = 300, np.array([sensor.samples_per_beam for sensor in sensors])
    estimators = [Estimator(sensor, max_range=gate, threads=1) for sensor in sensors]
    for name, snr_db in (("strong", STRONG_DB), ("weak", _WEAK_DB), ("empty", EMPTY)):
        both = [
            random_beams(s, _LENGTH_SAMPLES // s.samples_per_beam, _IN_GATE * gate, [snr_db])
            for s in sensors
        ]
        jobs = [
            functools.partial(e.estimate, b.samples) for e, b in zip(estimators, both, strict=True)
        ]
        short, long = 1e9 * best_times(*jobs) / _LENGTH_SAMPLES
        scores = [beams.score(job()) for beams, job in zip(both, jobs, strict=True)]
        yield Row(
            f"time a sample, {lengths[1]:,} over {lengths[0]:,}: {name}",
            long / short,
            "x",
            f"{long:.1f} ns ({scores[1]}) and {short:.1f} ns ({scores[0]})",
            at_most=1.5,
        )


def _threads() -> Iterator[Row]:
    one, two = (Estimator(_PAPER, threads=threads).estimate for threads in (1, 2))
    many = np.tile(random_beams(_PAPER, _STRONG_BEAMS, _REACH, [STRONG_DB]).samples, (4, 1, 1))
    with ThreadPoolExecutor(2) as pool:
        jobs = lambda: one(many), lambda: two(many), lambda: list(pool.map(one, [many, many]))
        alone, both, apart = best_times(*jobs, clock=time.perf_counter)
    rates = f"{len(many) / both:,.0f} and {len(many) / alone:,.0f} beams/s"
    yield Row("two threads over one", alone / both, "x", rates, at_least=1.8)
    yield Row("two separate jobs over one", 2 * alone / apart, "x", "what the two cores allow")


def estimating(beams: Beams, **settings: Any) -> Work:
    estimate = Estimator(beams.sensor, threads=1, **settings).estimate
    return Work(lambda: estimate(beams.samples, reference=beams.reference), len(beams.samples))
