"""The paper's signal model: a delayed, Doppler-shifted echo with phase noise and shot noise."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fmcw_lidar_ros.compiled.intrinsics import widen_loops
from fmcw_lidar_ros.compiled.jit import inline, kernel, routine
from fmcw_lidar_ros.compiled.simd import LANES, Singles, load, store
from fmcw_lidar_ros.compiled.vector_math import wrap
from fmcw_lidar_ros.sensor.sensor import Sensor, samples_per_period, to_delay, to_doppler
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.simulation.adc import quantize
from fmcw_lidar_ros.simulation.gaussian import SPARE, fill_gaussian, phasor
from fmcw_lidar_ros.simulation.laser import (
    bend_beat,
    draw_bends,
    is_tabulated,
    phase_table,
    sweep_beat,
)

REFERENCE_SNR_DB = 40.0  # An interferometer in fibre has light to spare.
_BLOCK_SAMPLES = 1 << 16  # Their phases stay in the cache.
_TURN = 2.0**30
_NONE = np.empty((0, 0, 0))

Distortion = Callable[[slice, Floats], tuple[Floats, Floats]]
"""From some rows of the echoes to their (beams, echoes, samples) extra phase and envelope."""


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
    return receive_iq(sensor, tabulate_echoes(sensor, distance, velocity, snr_db), rng)[0]


def synthesize_channels(
    sensor: Sensor,
    distance: ArrayLike,
    velocity: ArrayLike,
    snr_db: ArrayLike,
    rng: np.random.Generator,
    bend: float = 0.0,
    reference_snr_db: float = REFERENCE_SNR_DB,
) -> tuple[NDArray[Any], NDArray[Any] | None]:
    """Like `synthesize`, with the beams' references, or None if the sensor has none.

    Both are real if the sensor is. That halves the power of echo and noise alike, so the SNR stays.
    Each beam's sweep is bent in its own way, by a peak of `bend` times the bandwidth.
    """
    echoes = tabulate_echoes(sensor, distance, velocity, snr_db)
    iq, reference = receive_iq(sensor, echoes, rng, bend, reference_snr_db)
    if not sensor.real_valued:
        return iq, reference
    return iq.real.copy(), None if reference is None else reference.real.copy()


def tabulate_echoes(
    sensor: Sensor, distance: ArrayLike, velocity: ArrayLike, snr_db: ArrayLike
) -> Floats:
    """(beams, echoes, 3): lag in samples, frequency shift in cycles a sample, and amplitude."""
    arrays = np.broadcast_arrays(np.atleast_1d(distance), velocity, snr_db)
    distance, velocity, snr_db = (a if a.ndim == 2 else a[:, np.newaxis] for a in arrays)
    lag = to_delay(sensor, distance) * sensor.sample_rate
    turns = (to_doppler(sensor, velocity) + sensor.frequency_offset) / sensor.sample_rate
    amplitude = np.where(np.isfinite(lag + turns), 10 ** (snr_db / 20), 0.0)
    return np.ascontiguousarray(np.stack([lag, turns, amplitude], axis=-1))


def receive_iq(
    sensor: Sensor,
    echoes: Floats,
    rng: np.random.Generator,
    bend: float = 0.0,
    reference_snr_db: float = REFERENCE_SNR_DB,
    distortion: Distortion | None = None,
) -> tuple[NDArray[np.complex64], NDArray[np.complex64] | None]:
    """The I/Q of the echoes, and that of the reference if the sensor has one."""
    iq = np.empty((len(echoes), sensor.samples_per_beam), np.complex64)
    reference = np.empty_like(iq if sensor.reference_delay else iq[:0])
    if sensor.reference_delay:
        # The interferometer is one more path: still, and past any frequency shifter.
        path = sensor.reference_delay * sensor.sample_rate, 0.0, 10 ** (reference_snr_db / 20)
        echoes = np.hstack([echoes, np.broadcast_to(path, (len(echoes), 1, 3))])
    channels = iq.view(np.float32), reference.view(np.float32)
    _receive(sensor, echoes, rng, bend, *channels, 0.0, np.empty((0, 0), np.int16), distortion)
    return iq, reference if sensor.reference_delay else None


def receive_counts(
    sensor: Sensor, echoes: Floats, rng: np.random.Generator, bend: float, offset: float
) -> NDArray[np.int16]:
    """`receive_iq` and `quantize` in one, so that each beam stays in the cache between them.

    It makes no reference.
    """
    counts = np.empty((len(echoes), 2 * sensor.samples_per_beam), np.int16)
    beam = np.empty((1, counts.shape[1]), np.float32)
    _receive(sensor, echoes, rng, bend, beam, beam[:0], offset, counts)
    return counts.reshape(len(echoes), sensor.samples_per_beam, 2)


def _receive(
    sensor: Sensor,
    echoes: Floats,
    rng: np.random.Generator,
    bend: float,
    iq: Singles,
    reference: Singles,
    offset: float,
    counts: NDArray[np.int16],
    distortion: Distortion | None = None,
) -> None:
    starts = rng.random(echoes.shape[:2])
    keys = rng.integers(1 << 64, size=len(echoes), dtype=np.uint64)
    diffusion = math.sqrt(sensor.linewidth / sensor.sample_rate / (2 * math.pi))
    if is_tabulated(sensor):
        table, period = phase_table(sensor), samples_per_period(sensor)
    else:
        table, period = np.zeros((2, sensor.samples_per_beam + 1)), 1.0
    for rows, extra, envelope in _untabulated_beats(sensor, echoes, bend, distortion, rng):
        beams = echoes[rows], extra, envelope, starts[rows], keys[rows]
        outputs = iq if len(counts) else iq[rows], reference[rows], offset, counts[rows]
        _synthesize(table, period, diffusion, *beams, *outputs)


def _untabulated_beats(
    sensor: Sensor,
    echoes: Floats,
    bend: float,
    distortion: Distortion | None,
    rng: np.random.Generator,
) -> Iterator[tuple[slice, Floats, Floats]]:
    """Some beams at a time, with the phase that the table lacks, and any envelope."""
    if is_tabulated(sensor) and not (bend or distortion):
        yield slice(None), _NONE, _NONE
        return
    delay = np.where(echoes[..., 2] > 0, echoes[..., 0], 0.0) / sensor.sample_rate
    bends = draw_bends(sensor, bend, len(echoes), rng)
    size = max(1, _BLOCK_SAMPLES // (sensor.samples_per_beam * echoes.shape[1]))
    for first in range(0, len(echoes), size):
        rows = slice(first, first + size)
        cycles = bend_beat(sensor, bends[rows], delay[rows])
        if not is_tabulated(sensor):
            cycles += sweep_beat(sensor, delay[rows])
        envelope = _NONE
        if distortion:
            extra, envelope = distortion(rows, echoes[rows])
            cycles += extra
        yield rows, np.ascontiguousarray(cycles), envelope


@kernel
def _synthesize(
    table: Floats,
    period: float,
    diffusion: float,
    echoes: Floats,
    extra: Floats,
    envelope: Floats,
    starts: Floats,
    keys: NDArray[np.uint64],
    iq: Singles,
    reference: Singles,
    offset: float,
    counts: NDArray[np.int16],
) -> None:
    """`period` and lags are in samples; `diffusion` is the phase noise of one, in cycles.

    If `counts` has rows, it takes the result, and `iq` holds one beam at a time. If `reference`
    has rows, it takes each beam's last echo, with noise of its own.
    """
    widen_loops()
    count, last = iq.shape[1] // 2, echoes.shape[1] - 1
    room = 4 * count + 1 + SPARE
    total, stride = np.zeros(room, np.float32), np.zeros(room, np.float32)
    bridge, scratch = np.zeros(room, np.float32), np.zeros(room, np.float32)
    walk, phase = np.zeros(room, np.int32), np.zeros(room, np.float32)
    reference_bridge = np.zeros(room if len(reference) else 0, np.float32)
    width = (count + LANES - 1) // LANES * LANES
    for beam in range(len(echoes)):
        key = fill_gaussian(keys[beam], total, 2 * width, scratch)
        reference_lag = echoes[beam, last, 0] if len(reference) else 0.0
        span = count + math.ceil(reference_lag)
        before, after, heard = 0, 0, False
        for echo in range(echoes.shape[1]):
            if echoes[beam, echo, 2] > 0:
                whole = _whole_lag(echoes[beam, echo, 0], span)
                before, after, heard = max(before, whole), max(after, -whole), True
        if heard:
            key = fill_gaussian(key, stride, before + count + after, scratch)
            _accumulate(stride[: before + count + after], diffusion, walk)
        if len(reference):
            key = fill_gaussian(key, reference_bridge, before + count + after, scratch)
        out = iq[0 if len(counts) else beam]
        for echo in range(echoes.shape[1]):
            if len(reference) and echo == last:
                _interleave(total[:count], total[width:], out)
                key, out = fill_gaussian(key, total, 2 * width, scratch), reference[beam]
            lag, amplitude = echoes[beam, echo, 0], echoes[beam, echo, 2]
            if amplitude > 0:
                key = fill_gaussian(key, bridge, count, scratch)
                doppler, start = echoes[beam, echo, 1], starts[beam, echo]
                _beat_phase(table, lag % period, doppler, start, phase[:count])
                if len(extra):
                    _add_cycles(extra[beam, echo], phase)
                late = before - _whole_lag(lag, span)
                if len(reference):
                    _tie_bridge(reference_bridge[late:], reference_lag % 1, lag % 1, bridge[:count])
                walks = walk[before:], walk[late:], stride[late:], bridge
                _add_phase_noise(*walks, lag % 1, diffusion, phase[:count])
                if len(envelope):
                    shape = envelope[beam, echo]
                    _add_shaped_echo(phase, amplitude * math.sqrt(2), shape, total, width, scratch)
                else:
                    _add_echo(phase, amplitude * math.sqrt(2), total, width)
        _interleave(total[:count], total[width:], out)
        if len(counts):
            quantize(iq, offset, counts[beam : beam + 1])


@inline
def _whole_lag(lag: float, span: int) -> int:
    # Past the span that a beam reads, two stretches of the walk are independent however far apart.
    return int(min(max(np.floor(lag), -span - 1), span))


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
def _add_cycles(cycles: Floats, phase: Singles) -> None:
    widen_loops()
    for n in range(len(cycles)):
        phase[n] += np.float32(cycles[n] - np.rint(cycles[n]))


@routine
def _tie_bridge(other: Singles, other_fraction: float, fraction: float, bridge: Singles) -> None:
    """Correlate two readings of the walk between the same samples, as one Brownian bridge does."""
    widen_loops()
    early, late = min(fraction, other_fraction), max(fraction, other_fraction)
    shared = early * (1 - late) / (late * (1 - early)) if early > 0 else 0.0
    theirs, own = np.float32(math.sqrt(shared)), np.float32(math.sqrt(max(1 - shared, 0.0)))
    for n in range(len(bridge)):
        bridge[n] = theirs * other[n] + own * bridge[n]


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
def _add_shaped_echo(
    phase: Singles, amplitude: float, envelope: Floats, total: Singles, width: int, scratch: Singles
) -> None:
    for n in range(len(envelope)):
        scratch[n] = amplitude * envelope[n]
    for n in range(0, width, LANES):
        cosine, sine = phasor(wrap(load(phase, n)))
        store(total, n, load(total, n) + load(scratch, n) * cosine)
        store(total, width + n, load(total, width + n) + load(scratch, n) * sine)


@routine
def _interleave(in_phase: Singles, quadrature: Singles, pairs: Singles) -> None:
    widen_loops()
    scale = np.float32(math.sqrt(0.5))
    for n in range(len(in_phase)):
        pairs[2 * n], pairs[2 * n + 1] = scale * in_phase[n], scale * quadrature[n]
