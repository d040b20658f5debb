"""The paper's signal model: a delayed, Doppler-shifted echo with phase noise and shot noise."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fmcw_lidar_ros.compiled.simd import Singles
from fmcw_lidar_ros.sensor.sensor import Sensor, samples_per_period, to_delay, to_doppler
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.simulation.echo_kernel import AMPLITUDE, LAG, synthesize_beams
from fmcw_lidar_ros.simulation.laser import (
    bend_beat,
    draw_bends,
    is_tabulated,
    phase_table,
    sweep_beat,
)

REFERENCE_SNR_DB = 40.0  # An interferometer in fibre has light to spare.
_BLOCK_SAMPLES = 1 << 16  # Their phases stay in the cache.
# The kernel passes over an array without rows.
_NONE, _NO_IQ, _NO_COUNTS = np.empty((0, 0, 0)), np.empty((0, 0), "f4"), np.empty((0, 0), "i2")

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

    `distance` is in metres, `velocity` in m/s and positive when receding, and the SNR is that of
    one sample. They broadcast to (beams,), or to (beams, echoes) for several echoes of one laser.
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
    """(beams, echoes, 3), with the columns `LAG`, `SHIFT` and `AMPLITUDE`."""
    arrays = np.broadcast_arrays(np.atleast_1d(distance), velocity, snr_db)
    distance, velocity, snr_db = (a if a.ndim == 2 else a[:, np.newaxis] for a in arrays)
    lag = to_delay(sensor, distance) * sensor.sample_rate
    shift = (to_doppler(sensor, velocity) + sensor.frequency_offset) / sensor.sample_rate
    amplitude = np.where(np.isfinite(lag + shift), 10 ** (snr_db / 20), 0.0)
    return np.ascontiguousarray(np.stack([lag, shift, amplitude], axis=-1))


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
    _receive(sensor, echoes, rng, bend, *channels, 0.0, _NO_COUNTS, distortion)
    return iq, reference if sensor.reference_delay else None


def receive_counts(
    sensor: Sensor, echoes: Floats, rng: np.random.Generator, bend: float, dc_offset: float
) -> NDArray[np.int16]:
    """`receive_iq` and `quantize` in one, so that each beam stays in the cache between them.

    It makes no reference.
    """
    counts = np.empty((len(echoes), 2 * sensor.samples_per_beam), np.int16)
    _receive(sensor, echoes, rng, bend, _NO_IQ, _NO_IQ, dc_offset, counts)
    return counts.reshape(len(echoes), sensor.samples_per_beam, 2)


def _receive(
    sensor: Sensor,
    echoes: Floats,
    rng: np.random.Generator,
    bend: float,
    iq: Singles,
    reference: Singles,
    dc_offset: float,
    counts: NDArray[np.int16],
    distortion: Distortion | None = None,
) -> None:
    start_phases = rng.random(echoes.shape[:2])
    keys = rng.integers(1 << 64, size=len(echoes), dtype=np.uint64)
    diffusion = math.sqrt(sensor.linewidth / sensor.sample_rate / (2 * math.pi))
    if is_tabulated(sensor):
        table, period = phase_table(sensor), samples_per_period(sensor)
    else:
        table, period = np.zeros((2, sensor.samples_per_beam + 1)), 1.0
    for rows, extra, envelope in _untabulated_beats(sensor, echoes, bend, distortion, rng):
        beams = echoes[rows], extra, envelope, start_phases[rows], keys[rows]
        outputs = iq[rows], reference[rows], dc_offset, counts[rows]
        synthesize_beams(table, period, diffusion, *beams, *outputs)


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
    delay = np.where(echoes[..., AMPLITUDE] > 0, echoes[..., LAG], 0.0) / sensor.sample_rate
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
