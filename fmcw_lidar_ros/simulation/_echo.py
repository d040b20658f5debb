"""The paper's signal model: a delayed, Doppler-shifted echo with phase noise and shot noise."""

import functools
import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fmcw_lidar_ros.model._jit import inline, kernel, routine
from fmcw_lidar_ros.model._sensor import Sensor, samples_per_period, sweep_of, to_delay, to_doppler
from fmcw_lidar_ros.model._sweeps import Floats
from fmcw_lidar_ros.simulation._gaussian import TURN, fill_gaussian, phasor

_PHASE_TOLERANCE = 2e-6  # Cycles, from interpolating the sweep's phase.
_MAX_TABLE_ENTRIES = 1 << 22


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
    arrays = np.broadcast_arrays(np.atleast_1d(distance), velocity, snr_db)
    distance, velocity, snr_db = (a if a.ndim == 2 else a[:, np.newaxis] for a in arrays)
    lag = to_delay(sensor, distance) * sensor.sample_rate
    turns = to_doppler(sensor, velocity) / sensor.sample_rate
    amplitude = np.where(np.isfinite(lag + turns), 10 ** (snr_db / 20), 0.0)
    echoes = np.stack([lag, turns, amplitude, rng.random(lag.shape)], axis=-1)
    keys = rng.integers(1 << 64, size=len(lag), dtype=np.uint64)
    iq = np.empty((len(lag), sensor.samples_per_beam), np.complex64)
    diffusion = math.sqrt(sensor.linewidth / sensor.sample_rate / (2 * math.pi))
    table, period = _phase_table(sensor), samples_per_period(sensor)
    _synthesize(table, period, diffusion, np.ascontiguousarray(echoes), keys, iq.view(np.float32))
    return iq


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
    keys: NDArray[np.uint64],
    iq: NDArray[np.float32],
) -> None:
    """`period` and lags are in samples; `diffusion` is the phase noise of one, in cycles."""
    count = iq.shape[1] // 2
    in_phase, quadrature = np.empty(count, np.float32), np.empty(count, np.float32)
    stride, bridge = np.empty(3 * count + 2, np.float32), np.empty(3 * count + 2, np.float32)
    walk, phase = np.empty(3 * count + 2, np.int32), np.empty(count, np.int32)
    for beam in range(len(iq)):
        key = fill_gaussian(keys[beam], in_phase, quadrature)
        before, after = 0, 0
        for echo in echoes[beam]:
            if echo[2] > 0:
                whole = _whole_lag(echo[0], count)
                before, after = max(before, whole), max(after, -whole)
        drawn = False
        for echo in echoes[beam]:
            if not echo[2] > 0:
                continue
            if not drawn:
                length, drawn = before + count + after, True
                fill_gaussian(key, stride[:length], bridge[:length])
                _accumulate(stride[:length], diffusion, walk)
            _beat_phase(table, echo[0] % period, echo[1], echo[3], phase)
            late = before - _whole_lag(echo[0], count)
            _add_phase_noise(
                walk[before:], walk[late:], stride[late:], bridge[late:],
                echo[0] % 1, diffusion, phase,
            )  # fmt: skip
            _add_echo(phase, np.float32(echo[2] * math.sqrt(2)), in_phase, quadrature)
        _interleave(in_phase, quadrature, iq[beam])


@inline
def _whole_lag(lag: float, count: int) -> int:
    # Past a beam's length, the two stretches of the walk are independent however far apart.
    return int(min(max(np.floor(lag), -count - 1), count))


@routine
def _accumulate(stride: NDArray[np.float32], diffusion: float, walk: NDArray[np.int32]) -> None:
    """The laser's phase at the sample times: a Wiener process."""
    scale = np.float32(diffusion)
    for n in range(len(stride)):
        walk[n] = _to_phase(stride[n] * scale)
    total = 0
    for n in range(len(stride)):
        total += walk[n]
        walk[n] = total


@routine
def _beat_phase(
    table: Floats, lag: float, doppler: float, start: float, phase: NDArray[np.int32]
) -> None:
    first, whole = table.shape[1] - len(phase), int(lag)
    position = (lag - whole) * (len(table) - 1)
    row = min(int(position), len(table) - 2)
    now, blend = table[0, first:], position - row
    late, later = table[row, first - whole :], table[row + 1, first - whole :]
    for n in range(len(phase)):
        cycles = now[n] - late[n] - blend * (later[n] - late[n]) + doppler * np.int32(n) + start
        phase[n] = _to_phase(np.float32(cycles - np.rint(cycles)))


@routine
def _add_phase_noise(
    now: NDArray[np.int32],
    late: NDArray[np.int32],
    stride: NDArray[np.float32],
    bridge: NDArray[np.float32],
    fraction: float,
    diffusion: float,
    phase: NDArray[np.int32],
) -> None:
    """The walk now less the walk a delay ago. A Brownian bridge fills in between samples."""
    along = np.float32(diffusion * fraction)
    across = np.float32(diffusion * math.sqrt(fraction * (1 - fraction)))
    for n in range(len(phase)):
        phase[n] += now[n] - late[n] + _to_phase(along * stride[n] + across * bridge[n])


@routine
def _add_echo(
    phase: NDArray[np.int32],
    amplitude: np.float32,
    in_phase: NDArray[np.float32],
    quadrature: NDArray[np.float32],
) -> None:
    for n in range(len(phase)):
        cosine, sine = phasor(phase[n])
        in_phase[n] += amplitude * cosine
        quadrature[n] += amplitude * sine


@routine
def _interleave(
    in_phase: NDArray[np.float32], quadrature: NDArray[np.float32], pairs: NDArray[np.float32]
) -> None:
    scale = np.float32(math.sqrt(0.5))
    for n in range(len(in_phase)):
        pairs[2 * n], pairs[2 * n + 1] = scale * in_phase[n], scale * quadrature[n]


@inline
def _to_phase(cycles: np.float32) -> np.int32:
    # Half scale and then doubled, because half a turn itself does not fit in 32 signed bits.
    return np.int32(np.int32((cycles - np.rint(cycles)) * np.float32(TURN / 2)) << 1)
