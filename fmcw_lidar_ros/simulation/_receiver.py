"""From ideal I/Q to what real hardware delivers."""

import dataclasses
import math

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.model._intrinsics import widen_loops
from fmcw_lidar_ros.model._jit import lean_kernel
from fmcw_lidar_ros.model._sensor import Sensor, sample_times, sweep_of
from fmcw_lidar_ros.simulation._settings import ReceiverSettings

FULL_SCALE = 32767
GAIN = 16.0  # Counts for an amplitude equal to the noise's, so that rounding adds 0.003 dB.
_RINGING_CYCLES, _RINGING_DECAY = 3.0, 4.0  # Within `ringing_share` of a chirp.


def digitize(
    iq: NDArray[np.complex64], sensor: Sensor, faults: ReceiverSettings, rng: np.random.Generator
) -> NDArray[np.int16]:
    """(beams, samples, 2) counts of a 16-bit ADC, or (beams, samples) if it is real-valued."""
    if faults.phase_jump_deg or faults.ringing_deg:
        iq = iq * _turning_point_error(sensor, faults, len(iq), rng)
    pairs: NDArray[np.float32] = np.ascontiguousarray(iq, np.complex64)[..., None].view(np.float32)
    if faults.gain_imbalance or faults.phase_imbalance_deg:
        gain, skew = 1 + faults.gain_imbalance, math.radians(faults.phase_imbalance_deg)
        pairs = pairs @ np.array([[1, gain * math.sin(skew)], [0, gain * math.cos(skew)]], "f4")
    if faults.clip_level:
        limit = faults.clip_level * np.sqrt(2 * np.mean(pairs**2, axis=(1, 2), keepdims=True))
        pairs = np.clip(pairs, -limit, limit)
    counts = np.empty(pairs.shape, np.int16)
    rows = (len(pairs), 2 * pairs.shape[1])
    _quantize(pairs.reshape(rows), faults.dc_offset * FULL_SCALE, counts.reshape(rows))
    if faults.wild_samples:
        where = rng.integers(iq.shape[1], size=(len(counts), faults.wild_samples))
        values = rng.integers(-FULL_SCALE, FULL_SCALE, (*where.shape, 2))
        counts[np.arange(len(counts))[:, np.newaxis], where] = values
    if sensor.real_valued:
        return np.ascontiguousarray(counts[..., 0])
    return np.ascontiguousarray(counts[..., ::-1]) if sensor.swap_iq else counts


def nonlinear_laser(sensor: Sensor, nonlinearity: float) -> Sensor:
    """The sensor as it really sweeps: off by up to this share of the bandwidth."""
    if not nonlinearity:
        return sensor
    angle = np.linspace(0, 2 * np.pi, 4096, endpoint=False)
    time = angle / np.pi * sensor.chirp_duration
    # Harmonics out of step with the sweep, so that up and down differ, as with thermal lag.
    error = np.sin(2 * angle + 0.7) + 0.5 * np.sin(3 * angle + 2.0) + 0.2 * np.sin(5 * angle)
    error *= nonlinearity * sensor.bandwidth / np.abs(error).max()
    table = np.column_stack([time, sweep_of(sensor).frequency(time) + error])
    return dataclasses.replace(sensor, modulation=table)


def _turning_point_error(
    sensor: Sensor, faults: ReceiverSettings, beams: int, rng: np.random.Generator
) -> NDArray[np.complex64]:
    chirp, since = np.divmod(np.round(sample_times(sensor) / sensor.chirp_duration, 9), 1)
    chirp, since = (chirp - chirp[0]).astype(int), since / faults.ringing_share
    jumps = rng.uniform(-1, 1, (beams, chirp[-1] + 1)) * math.radians(faults.phase_jump_deg)
    ringing = np.exp(-_RINGING_DECAY * since) * np.sin(2 * np.pi * _RINGING_CYCLES * since)
    error = np.exp(1j * jumps.cumsum(axis=1)).astype(np.complex64)[:, chirp]
    error *= np.exp(1j * math.radians(faults.ringing_deg) * ringing).astype(np.complex64)
    return error


@lean_kernel
def _quantize(values: NDArray[np.float32], offset: float, counts: NDArray[np.int16]) -> None:
    """The gain backs off for a beam that would overdrive the ADC."""
    widen_loops()
    limit, shift = np.float32(FULL_SCALE), np.float32(offset)
    for beam in range(len(values)):
        row, out, energy = values[beam], counts[beam], np.float32(0)
        for n in range(len(row)):
            energy += row[n] * row[n]
        peak = 1.5 * math.sqrt(2 * energy / len(row)) + 1
        gain = np.float32(min(GAIN, (FULL_SCALE - abs(offset)) / peak))
        for n in range(len(row)):
            out[n] = np.int32(np.rint(min(max(row[n] * gain + shift, -limit), limit)))
