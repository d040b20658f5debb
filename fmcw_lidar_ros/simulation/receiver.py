"""From ideal I/Q to what real hardware delivers."""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.sensor.sensor import Sensor, sample_times
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.simulation.adc import FULL_SCALE, quantize
from fmcw_lidar_ros.simulation.amplifier import add_interference, amplify
from fmcw_lidar_ros.simulation.echo import receive_counts, receive_iq, tabulate_echoes
from fmcw_lidar_ros.simulation.light import distort, distorts
from fmcw_lidar_ros.simulation.settings import ReceiverSettings

_RINGING_CYCLES, _RINGING_DECAY = 3.0, 4.0  # Within `ringing_share` of a chirp.


def receive(
    laser: Sensor,
    echoes: Floats,
    faults: ReceiverSettings,
    rng: np.random.Generator,
    slip: Floats | None = None,
) -> tuple[NDArray[np.int16], NDArray[np.int16] | None]:
    """The counts of `digitize` for the signal, and for the reference if the sensor has one.

    `laser` is the sensor as it really sweeps, and `echoes` come from `tabulate_echoes`. `slip`
    (beams,) is how many seconds late each beam starts, besides any jitter.
    """
    bend, (beams, surfaces, _) = faults.random_nonlinearity, echoes.shape
    if faults.reflection_power:
        inside = np.full(beams, faults.reflection_range)
        snr_db = 10 * math.log10(faults.reflection_power)
        echoes = np.hstack([echoes, tabulate_echoes(laser, inside, 0.0, snr_db)])
    if _is_analog(faults) or laser.reference_delay or slip is not None:
        jitter = faults.trigger_jitter
        late = np.asarray(rng.uniform(-jitter, jitter, beams) if jitter else np.zeros(beams))
        late = late if slip is None else late + slip
        flaws = functools.partial(distort, laser, faults, late, surfaces, rng)
        distortion = flaws if distorts(faults) or late.any() else None
        iq, reference = receive_iq(laser, echoes, rng, bend, distortion=distortion)
        samples = digitize(iq, laser, faults, rng, late if late.any() else None)
        return samples, None if reference is None else _convert(reference, laser, faults, rng)
    counts = receive_counts(laser, echoes, rng, bend, faults.dc_offset * FULL_SCALE)
    return _read_out(counts, laser, faults, rng), None


def _is_analog(faults: ReceiverSettings) -> bool:
    """Whether any fault needs the beams as they are before the ADC."""
    turns = faults.phase_jump_deg or faults.ringing_deg
    imbalance = faults.gain_imbalance or faults.phase_imbalance_deg
    interference = faults.tone_power or faults.low_noise_db or faults.other_lidar_power
    return bool(turns or imbalance or interference or faults.clip_level or distorts(faults))


def digitize(
    iq: NDArray[np.complex64],
    sensor: Sensor,
    faults: ReceiverSettings,
    rng: np.random.Generator,
    late: Floats | None = None,
) -> NDArray[np.int16]:
    """(beams, samples, 2) counts of a 16-bit ADC, or (beams, samples) if it is real-valued.

    `late` is the error of each beam's trigger, in seconds.
    """
    if faults.phase_jump_deg or faults.ringing_deg:
        iq = iq * _turning_point_error(sensor, faults, len(iq), late, rng)
    return _convert(add_interference(iq, sensor, faults, rng), sensor, faults, rng)


def _convert(
    iq: NDArray[np.complex64], sensor: Sensor, faults: ReceiverSettings, rng: np.random.Generator
) -> NDArray[np.int16]:
    """The electronics, which the echo's channel and the reference's have alike."""
    if faults.roll_off:
        iq = amplify(iq, sensor, faults)
    pairs: NDArray[np.float32] = np.ascontiguousarray(iq, np.complex64)[..., None].view(np.float32)
    if faults.gain_imbalance or faults.phase_imbalance_deg:
        gain, skew = 1 + faults.gain_imbalance, math.radians(faults.phase_imbalance_deg)
        pairs = pairs @ np.array([[1, gain * math.sin(skew)], [0, gain * math.cos(skew)]], "f4")
    if faults.clip_level:
        limit = faults.clip_level * np.sqrt(2 * np.mean(pairs**2, axis=(1, 2), keepdims=True))
        pairs = np.clip(pairs, -limit, limit)
    counts = np.empty(pairs.shape, np.int16)
    rows = (len(pairs), 2 * pairs.shape[1])
    quantize(pairs.reshape(rows), faults.dc_offset * FULL_SCALE, counts.reshape(rows))
    return _read_out(counts, sensor, faults, rng)


def _read_out(
    counts: NDArray[np.int16], sensor: Sensor, faults: ReceiverSettings, rng: np.random.Generator
) -> NDArray[np.int16]:
    if faults.wild_samples:
        where = rng.integers(counts.shape[1], size=(len(counts), faults.wild_samples))
        values = rng.integers(-FULL_SCALE, FULL_SCALE, (*where.shape, 2))
        counts[np.arange(len(counts))[:, np.newaxis], where] = values
    if sensor.real_valued:
        return np.ascontiguousarray(counts[..., 0])
    return np.ascontiguousarray(counts[..., ::-1]) if sensor.swap_iq else counts


def _turning_point_error(
    sensor: Sensor,
    faults: ReceiverSettings,
    beams: int,
    late: Floats | None,
    rng: np.random.Generator,
) -> NDArray[np.complex64]:
    time = sample_times(sensor) + (np.zeros(1) if late is None else late)[:, np.newaxis]
    chirp, since = np.divmod(np.round(time / sensor.chirp_duration, 9), 1)
    chirp, since = (chirp - chirp[:, :1]).astype(int), since / faults.ringing_share
    jumps = rng.uniform(-1, 1, (beams, chirp[:, -1].max() + 1))
    jumps *= math.radians(faults.phase_jump_deg)
    ringing = np.exp(-_RINGING_DECAY * since) * np.sin(2 * np.pi * _RINGING_CYCLES * since)
    error = np.take_along_axis(np.exp(1j * jumps.cumsum(axis=1)).astype(np.complex64), chirp, 1)
    error *= np.exp(1j * math.radians(faults.ringing_deg) * ringing).astype(np.complex64)
    return error
