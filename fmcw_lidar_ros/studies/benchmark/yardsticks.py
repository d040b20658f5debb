"""What ordinary receivers do with the same beams. Our speed is stated as a ratio to theirs."""

import functools
import importlib.util
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.signal
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.intrinsics import widen_loops
from fmcw_lidar_ros.compiled.jit import lean_kernel
from fmcw_lidar_ros.sensor.sensor import Sensor, chirps_per_period
from fmcw_lidar_ros.studies.timing import Job, best_times

# Samples in a batch: 32, 64 and 128 of the paper's beams. The baseline is the fastest of these.
_BASELINE_BATCHES = (25_600, 51_200, 102_400)
_BASELINE_SAMPLES = 819_200  # Some milliseconds of work.
_TUNED_BATCH = 12_800  # 16 of the paper's beams, which stay in the cache.
_PLANNING_SECONDS = 1.0


class Work(NamedTuple):
    """A job to time, and how many beams one run of it takes."""

    run: Job
    beams: int


def times_a_beam(*ways: list[Work]) -> list[float]:
    """Microseconds of CPU time a beam for each list: that of its fastest work, or NaN if empty."""
    times = iter(1e6 * best_times(*(work.run for way in ways for work in way)))
    return [min((next(times) / work.beams for work in way), default=math.nan) for way in ways]


def fft_baseline(sensor: Sensor) -> list[Work]:
    """SciPy's FFT of each chirp in complex64, and its highest bin, at several batch sizes."""
    rng, count = np.random.default_rng(0), _chirps(sensor)

    def run(chirps: NDArray[np.complex64], repeats: int) -> None:
        for _ in range(repeats):
            np.abs(scipy.fft.fft(chirps)).argmax(-1)

    ways = []
    for batch in sorted({max(size // sensor.samples_per_beam, 1) for size in _BASELINE_BATCHES}):
        shape = batch, count, 2 * (sensor.samples_per_beam // count)
        chirps = rng.standard_normal(shape, np.float32).view(np.complex64)
        repeats = max(_BASELINE_SAMPLES // chirps.size, 1)
        ways.append(Work(functools.partial(run, chirps, repeats), batch * repeats))
    return ways


def has_tuned_fft() -> bool:
    """Whether pyFFTW is installed."""
    return importlib.util.find_spec("pyfftw") is not None


def tuned_fft(sensor: Sensor, samples: NDArray[np.int16]) -> list[Work]:
    """Integers to floats, a planned FFTW transform of each chirp, and a compiled peak search.

    `samples` are (beams, samples, 2), or (beams, samples) for a real transform. The work gives the
    highest bins as (beams, chirps). Without pyFFTW, the list is empty.
    """
    if not has_tuned_fft():
        return []
    import pyfftw

    batch, count = min(max(_TUNED_BATCH // samples.shape[1], 1), len(samples)), _chirps(sensor)
    shape = batch * count, samples.shape[1] // count
    chirps = pyfftw.empty_aligned(shape, np.float32 if sensor.real_valued else np.complex64)
    bins = shape[1] // 2 + 1 if sensor.real_valued else shape[1]
    spectra = pyfftw.empty_aligned((shape[0], bins), np.complex64)
    flags = "FFTW_MEASURE", "FFTW_DESTROY_INPUT"
    transform = pyfftw.FFTW(chirps, spectra, flags=flags, planning_timelimit=_PLANNING_SECONDS)
    floats, parts = chirps.view(np.float32).ravel(), spectra.view(np.float32)
    batches = samples[: len(samples) // batch * batch].reshape(-1, len(floats))
    power, peaks = np.empty(bins, np.float32), np.empty((len(batches), shape[0]), np.int32)
    bits = power.view(np.int32)

    def run() -> NDArray[np.int32]:
        for counts, found in zip(batches, peaks, strict=True):
            _to_floats(counts, floats)
            transform.execute()
            _find_peaks(parts, power, bits, found)
        return peaks.reshape(-1, count)

    return [Work(run, len(batches) * batch)]


def resampled_fft(sensor: Sensor, samples: NDArray[Any], reference: NDArray[Any]) -> list[Work]:
    """Resample each real chirp at even steps of its reference's phase, and take the highest bin.

    `samples` and `reference` are (beams, samples). The work gives the bins as (beams, chirps).
    """
    count = _chirps(sensor)
    signals, references = (c.reshape(len(c) * count, -1) for c in (samples, reference))
    batch = max(_BASELINE_BATCHES[0] // signals.shape[1], 1)

    def peaks(rows: slice) -> NDArray[np.intp]:
        phase = np.angle(scipy.signal.hilbert(references[rows].astype(np.float32)))
        # The phase only rises, so this does what `np.unwrap` does, in a fraction of its time.
        wraps = np.cumsum(np.diff(phase, prepend=phase[:, :1]) < -np.pi, axis=1)
        even = np.empty(phase.shape, np.float32)
        for row, (rising, signal) in enumerate(
            zip(phase + 2 * np.pi * wraps, signals[rows], strict=True)
        ):
            even[row] = np.interp(np.linspace(rising[0], rising[-1], len(rising)), rising, signal)
        return np.asarray(np.abs(scipy.fft.rfft(even)).argmax(-1))

    def run() -> NDArray[np.intp]:
        found = [peaks(slice(start, start + batch)) for start in range(0, len(signals), batch)]
        return np.concatenate(found).reshape(-1, count)

    return [Work(run, len(samples))]


def _chirps(sensor: Sensor) -> int:
    return round(sensor.periods * chirps_per_period(sensor))


@lean_kernel
def _to_floats(counts: NDArray[np.int16], floats: NDArray[np.float32]) -> None:
    widen_loops()
    for n in range(len(counts)):
        floats[n] = counts[n]


@lean_kernel
def _find_peaks(
    spectra: NDArray[np.float32],
    power: NDArray[np.float32],
    bits: NDArray[np.int32],
    peaks: NDArray[np.int32],
) -> None:
    """`bits` views `power`. Positive floats sort as their bits do, and those loops vectorize."""
    widen_loops()
    for row in range(len(spectra)):
        parts = spectra[row]
        for n in range(len(power)):
            power[n] = parts[2 * n] * parts[2 * n] + parts[2 * n + 1] * parts[2 * n + 1]
        highest = peak = np.int32(0)
        for n in range(len(bits)):
            highest = max(highest, bits[n])
        for n in range(len(bits)):
            peak = max(peak, np.int32(n) if bits[n] == highest else np.int32(0))
        peaks[row] = peak
