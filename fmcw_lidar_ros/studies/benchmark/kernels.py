"""The estimator's and the simulator's speed, as ratios to an FFT timed in turn with them."""

import functools
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from fmcw_lidar_ros import Estimator, Sensor
from fmcw_lidar_ros.simulation.echo import synthesize

_SWEEPS = ("triangular", "sinusoidal", "smooth_stair")
_ROUNDS = 15
_BEAMS = 8192
_FFT_BATCHES = (32, 64, 128)  # The baseline is the fastest of these.
_FFT_BEAMS = 2048
_NOISE_BATCHES = 100
_SET_UP = """
import time
from fmcw_lidar_ros import Estimator, Sensor
start = time.perf_counter()
Estimator(Sensor({}))
status = dict(line.split(":", 1) for line in open("/proc/self/status"))
print(time.perf_counter() - start, int(status["VmHWM"].split()[0]) * 1024 / 1e6)
"""


class Row(NamedTuple):
    name: str
    value: float
    unit: str = ""
    detail: str = ""
    at_most: float | None = None
    at_least: float | None = None


def estimator() -> Iterator[Row]:
    for sweep in _SWEEPS:
        sensor = Sensor(sweep)
        whole, gated = Estimator(sensor, threads=1), Estimator(sensor, max_range=150, threads=1)
        strong = _digitize(_echoes(sensor, _BEAMS, 590, 25.0))
        yield _against_fft(f"{sweep}: strong echo", whole.estimate, strong, 1.0)
        for name, snr_db in (("-9 dB echo", -9.0), ("empty beam", -np.inf)):
            weak = _digitize(_echoes(sensor, _BEAMS // 8, 100, snr_db))
            limit = 10 if sweep == "triangular" else 100
            yield _against_fft(f"{sweep}: {name}, 150 m gate", gated.estimate, weak, limit)
    yield from _scaling()
    for name, arguments in (("100 periods", "periods=100"), ("one period", "chirp_duration=2e-4")):
        output = subprocess.check_output([sys.executable, "-c", _SET_UP.format(arguments)])
        seconds, megabytes = map(float, output.split())
        yield Row(f"set-up, 80,000 samples in {name}", megabytes, "MB", f"{seconds:.1f} s", 500)


def simulator() -> Iterator[Row]:
    rng = np.random.default_rng(0)

    def work(targets: NDArray[Any]) -> None:
        for batch in np.split(targets, len(targets) // 256):
            synthesize(Sensor(), batch[:, 0], batch[:, 1], 20.0, rng)

    yield _against_fft("synthesis", work, rng.uniform((2, -30), (590, 30), (_BEAMS // 2, 2)), 3.0)


def false_alarms() -> Iterator[Row]:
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


def _scaling() -> Iterator[Row]:
    sensor, long = Sensor(), Sensor(bandwidth=5e9, sample_rate=2e9)
    one, two = (Estimator(sensor, threads=threads).estimate for threads in (1, 2))
    beams = _digitize(_echoes(sensor, _BEAMS, 590, 25.0))
    many = np.tile(beams, (4, 1, 1))
    with ThreadPoolExecutor(2) as pool:
        jobs = lambda: one(many), lambda: two(many), lambda: list(pool.map(one, [many, many]))
        alone, both, apart = _best_times(time.perf_counter, *jobs)
    rates = f"{len(many) / both:,.0f} and {len(many) / alone:,.0f} beams/s"
    yield Row("two threads over one", alone / both, "x", rates, at_least=1.8)
    yield Row("two separate jobs over one", 2 * alone / apart, "x", "what the two cores allow")

    fit_long = Estimator(long, threads=1).estimate
    long_beams = _digitize(_echoes(long, _BEAMS // 10, 590, 25.0))
    times = _best_times(time.process_time, lambda: fit_long(long_beams), lambda: one(beams))
    slow, fast = 2e9 * times / (long_beams.size, beams.size)
    yield Row(
        "time a sample, 8,000 over 800 a beam",
        slow / fast,
        "x",
        f"{slow:.2f} and {fast:.2f} ns",
        1.5,
    )


def fft_baseline() -> float:
    """Microseconds of CPU time a beam."""
    return float(1e6 * _best_times(time.process_time, *_baselines()).min() / _FFT_BEAMS)


def _baselines() -> list[Callable[[], None]]:
    halves = _echoes(Sensor(), max(_FFT_BATCHES), 100, 25.0).reshape(max(_FFT_BATCHES), 2, -1)

    def baseline(batch: int) -> None:
        for _ in range(_FFT_BEAMS // batch):
            np.abs(scipy.fft.fft(halves[:batch])).argmax(-1)

    return [functools.partial(baseline, batch) for batch in _FFT_BATCHES]


def _against_fft(name: str, work: Callable[[Any], Any], beams: NDArray[Any], limit: float) -> Row:
    times = 1e6 * _best_times(time.process_time, functools.partial(work, beams), *_baselines())
    ours, fft = times[0] / len(beams), times[1:].min() / _FFT_BEAMS
    return Row(name, ours / fft, "x FFT", f"{ours:.2f} and {fft:.2f} us a beam", at_most=limit)


def _best_times(clock: Callable[[], float], *jobs: Callable[[], Any]) -> NDArray[np.float64]:
    """Run the jobs in turn, so that a slow spell of the machine hits all of them."""
    times = np.empty((_ROUNDS, len(jobs)))
    for turn, job in np.ndindex(times.shape):
        start = clock()
        jobs[job]()
        times[turn, job] = clock() - start
    return times.min(axis=0)


def _echoes(sensor: Sensor, count: int, farthest: float, snr_db: float) -> NDArray[np.complex64]:
    rng = np.random.default_rng(0)
    distance, velocity = rng.uniform((2, -30), (farthest, 30), (count, 2)).T
    return synthesize(sensor, distance, velocity, snr_db, rng)


def _digitize(iq: NDArray[np.complex64]) -> NDArray[np.int16]:
    return np.rint(100 * iq.view(np.float32).reshape(len(iq), -1, 2)).astype(np.int16)
