"""The paper's signal model: a delayed, Doppler-shifted echo with phase noise and shot noise."""

import functools
import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fmcw_lidar_ros.compiled.intrinsics import widen_loops
from fmcw_lidar_ros.compiled.jit import inline, kernel, routine
from fmcw_lidar_ros.compiled.simd import LANES, Singles, load, store
from fmcw_lidar_ros.compiled.vector_math import wrap
from fmcw_lidar_ros.sensor.sensor import Sensor, samples_per_period, sweep_of, to_delay, to_doppler
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.simulation.adc import quantize
from fmcw_lidar_ros.simulation.gaussian import SPARE, fill_gaussian, phasor

_PHASE_TOLERANCE = 2e-6  # Cycles, from interpolating the sweep's phase.
_MAX_TABLE_ENTRIES = 1 << 22
_TURN = 2.0**30


def synthesize(
    sensor: Sensor,
    distance: ArrayLike,
    velocity: ArrayLike,
    snr_db: ArrayLike,
    rng: np.random.Generator,
) -> NDArray[np.complex64]:
    """(beams, samples) of I/Q with noise of power 1. An SNR of -inf gives an empty beam.

    The arguments broadcast to (beams,), or to (beams, echoes) for several echoes of one laser.
    """
    return receive_iq(sensor, tabulate_echoes(sensor, distance, velocity, snr_db), rng)


def tabulate_echoes(
    sensor: Sensor, distance: ArrayLike, velocity: ArrayLike, snr_db: ArrayLike
) -> Floats:
    """(beams, echoes, 3): lag in samples, Doppler shift in cycles a sample, and amplitude."""
    arrays = np.broadcast_arrays(np.atleast_1d(distance), velocity, snr_db)
    distance, velocity, snr_db = (a if a.ndim == 2 else a[:, np.newaxis] for a in arrays)
    lag = to_delay(sensor, distance) * sensor.sample_rate
    turns = to_doppler(sensor, velocity) / sensor.sample_rate
    amplitude = np.where(np.isfinite(lag + turns), 10 ** (snr_db / 20), 0.0)
    return np.ascontiguousarray(np.stack([lag, turns, amplitude], axis=-1))


def receive_iq(sensor: Sensor, echoes: Floats, rng: np.random.Generator) -> NDArray[np.complex64]:
    iq = np.empty((len(echoes), sensor.samples_per_beam), np.complex64)
    _receive(sensor, echoes, rng, iq.view(np.float32), 0.0, np.empty((0, 0), np.int16))
    return iq


def receive_counts(
    sensor: Sensor, echoes: Floats, rng: np.random.Generator, offset: float
) -> NDArray[np.int16]:
    """`receive_iq` and `quantize` in one, so that each beam stays in the cache between them."""
    counts = np.empty((len(echoes), 2 * sensor.samples_per_beam), np.int16)
    _receive(sensor, echoes, rng, np.empty((1, counts.shape[1]), np.float32), offset, counts)
    return counts.reshape(len(echoes), sensor.samples_per_beam, 2)


def _receive(
    sensor: Sensor,
    echoes: Floats,
    rng: np.random.Generator,
    iq: Singles,
    offset: float,
    counts: NDArray[np.int16],
) -> None:
    starts = rng.random(echoes.shape[:2])
    keys = rng.integers(1 << 64, size=len(echoes), dtype=np.uint64)
    diffusion = math.sqrt(sensor.linewidth / sensor.sample_rate / (2 * math.pi))
    table, period = _phase_table(sensor), samples_per_period(sensor)
    _synthesize(table, period, diffusion, echoes, starts, keys, iq, offset, counts)


@functools.lru_cache(maxsize=4)
def _phase_table(sensor: Sensor) -> Floats:
    """The sweep's phase in cycles, from a period before a beam to its end.

    Each row is a further fraction of a sample late, and the last a whole sample. Any delay is
    then a blend of two runs of memory.
    """
    sweep, interval = sweep_of(sensor), 1 / sensor.sample_rate
    index = np.arange(-math.ceil(samples_per_period(sensor)), sensor.samples_per_beam)
    time = index * interval + sensor.trigger_delay
    bend = np.abs(np.diff(sweep.frequency(time))).max() * interval
    steps = math.ceil(math.sqrt(bend / 8 / _PHASE_TOLERANCE))
    steps = max(1, min(steps, _MAX_TABLE_ENTRIES // len(time)))
    return np.array([sweep.phase(time - step / steps * interval) for step in range(steps + 1)])


@kernel
def _synthesize(
    table: Floats,
    period: float,
    diffusion: float,
    echoes: Floats,
    starts: Floats,
    keys: NDArray[np.uint64],
    iq: Singles,
    offset: float,
    counts: NDArray[np.int16],
) -> None:
    """`period` and lags are in samples; `diffusion` is the phase noise of one, in cycles.

    If `counts` has rows, it takes the result, and `iq` holds one beam at a time.
    """
    widen_loops()
    count = iq.shape[1] // 2
    room = 3 * count + 1 + SPARE
    total, stride = np.zeros(room, np.float32), np.zeros(room, np.float32)
    bridge, scratch = np.zeros(room, np.float32), np.zeros(room, np.float32)
    walk, phase = np.zeros(room, np.int32), np.zeros(room, np.float32)
    width = (count + LANES - 1) // LANES * LANES
    for beam in range(len(echoes)):
        key = fill_gaussian(keys[beam], total, 2 * width, scratch)
        before, after, heard = 0, 0, False
        for echo in range(echoes.shape[1]):
            if echoes[beam, echo, 2] > 0:
                whole = _whole_lag(echoes[beam, echo, 0], count)
                before, after, heard = max(before, whole), max(after, -whole), True
        if heard:
            key = fill_gaussian(key, stride, before + count + after, scratch)
            _accumulate(stride[: before + count + after], diffusion, walk)
        for echo in range(echoes.shape[1]):
            lag, amplitude = echoes[beam, echo, 0], echoes[beam, echo, 2]
            if amplitude > 0:
                key = fill_gaussian(key, bridge, count, scratch)
                doppler, start = echoes[beam, echo, 1], starts[beam, echo]
                _beat_phase(table, lag % period, doppler, start, phase[:count])
                late = before - _whole_lag(lag, count)
                walks = walk[before:], walk[late:], stride[late:], bridge
                _add_phase_noise(*walks, lag % 1, diffusion, phase[:count])
                _add_echo(phase, amplitude * math.sqrt(2), total, width)
        _interleave(total[:count], total[width:], iq[0 if len(counts) else beam])
        if len(counts):
            quantize(iq, offset, counts[beam : beam + 1])


@inline
def _whole_lag(lag: float, count: int) -> int:
    # Past a beam's length, the two stretches of the walk are independent however far apart.
    return int(min(max(np.floor(lag), -count - 1), count))


@routine
def _accumulate(stride: Singles, diffusion: float, walk: NDArray[np.int32]) -> None:
    """The laser's phase at the sample times: a Wiener process, in integers that wrap exactly."""
    widen_loops()
    scale = np.float32(diffusion)
    for n in range(len(stride)):
        cycles = stride[n] * scale
        walk[n] = np.int32((cycles - np.rint(cycles)) * np.float32(_TURN))
    total = 0
    for n in range(len(stride)):
        total += walk[n]
        walk[n] = total


@routine
def _beat_phase(table: Floats, lag: float, doppler: float, start: float, phase: Singles) -> None:
    widen_loops()
    first, whole = table.shape[1] - len(phase), int(lag)
    position = (lag - whole) * (len(table) - 1)
    row = min(int(position), len(table) - 2)
    now, blend = table[0, first:], position - row
    late, later = table[row, first - whole :], table[row + 1, first - whole :]
    for n in range(len(phase)):
        cycles = now[n] - late[n] - blend * (later[n] - late[n]) + doppler * np.int32(n) + start
        phase[n] = cycles - np.rint(cycles)


@routine
def _add_phase_noise(
    now: NDArray[np.int32],
    late: NDArray[np.int32],
    stride: Singles,
    bridge: Singles,
    fraction: float,
    diffusion: float,
    phase: Singles,
) -> None:
    """The walk now less the walk a delay ago. A Brownian bridge fills in between samples."""
    widen_loops()
    along = np.float32(diffusion * fraction)
    across = np.float32(diffusion * math.sqrt(fraction * (1 - fraction)))
    for n in range(len(phase)):
        cycles = np.float32(np.int32(now[n] - late[n])) * np.float32(1 / _TURN)
        phase[n] += cycles + along * stride[n] + across * bridge[n]


@routine
def _add_echo(phase: Singles, amplitude: float, total: Singles, width: int) -> None:
    for n in range(0, width, LANES):
        cosine, sine = phasor(wrap(load(phase, n)))
        store(total, n, load(total, n) + amplitude * cosine)
        store(total, width + n, load(total, width + n) + amplitude * sine)


@routine
def _interleave(in_phase: Singles, quadrature: Singles, pairs: Singles) -> None:
    widen_loops()
    scale = np.float32(math.sqrt(0.5))
    for n in range(len(in_phase)):
        pairs[2 * n], pairs[2 * n + 1] = scale * in_phase[n], scale * quadrature[n]
