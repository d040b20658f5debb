"""The paper's signal model: a delayed, Doppler-shifted echo with phase noise and shot noise."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fmcw_lidar_ros.model._sensor import Sensor, beat_phase, sample_times, to_delay, to_doppler


def synthesize(
    sensor: Sensor,
    distance: ArrayLike,
    velocity: ArrayLike,
    snr_db: ArrayLike,
    rng: np.random.Generator,
) -> NDArray[np.complex64]:
    """(beams, samples) of I/Q with noise of power 1. An SNR of -inf gives an empty beam."""
    distance, velocity, snr_db = np.broadcast_arrays(np.atleast_1d(distance), velocity, snr_db)
    delay, doppler = to_delay(sensor, distance)[:, None], to_doppler(sensor, velocity)[:, None]
    time = sample_times(sensor)
    both = np.concatenate([np.broadcast_to(time, (len(delay), len(time))), time - delay], axis=1)
    order = both.argsort(axis=1, kind="stable")
    waits = np.diff(np.take_along_axis(both, order, 1), axis=1, prepend=both.min(1)[:, None])
    walk = np.empty_like(both)
    steps = np.sqrt(2 * np.pi * sensor.linewidth * waits) * rng.standard_normal(waits.shape)
    np.put_along_axis(walk, order, steps.cumsum(axis=1), 1)
    phase = 2 * np.pi * (beat_phase(sensor, time, delay, doppler) + rng.random(delay.shape))
    phase += walk[:, : len(time)] - walk[:, len(time) :]
    noise = rng.standard_normal((*phase.shape, 2)).view(np.complex128)[..., 0] / np.sqrt(2)
    return np.asarray(10 ** (snr_db[:, None] / 20) * np.exp(1j * phase) + noise, np.complex64)
