"""The yardstick for detection: the FFT receiver that a bench's owner would write.

It serves one period of a triangular sweep, and only beats that do not alias.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from fmcw_lidar_ros.estimation.returns import Returns
from fmcw_lidar_ros.sensor.sensor import Sensor, to_range, to_velocity
from fmcw_lidar_ros.sensor.sweeps import Floats

_PADDING = 4
_BATCH = 16  # Beams at a time, which bounds the memory.


class FftReceiver:
    """`background` holds beams taken with the aperture covered, shaped like those to estimate."""

    def __init__(
        self, sensor: Sensor, background: NDArray[Any], false_alarm_rate: float = 1e-4
    ) -> None:
        self._sensor, chirp = sensor, sensor.samples_per_beam // 2
        self._window = np.hanning(chirp).astype(np.float32)
        frequencies = np.fft.rfftfreq if sensor.real_valued else np.fft.fftfreq
        self._beats = frequencies(_PADDING * chirp, 1 / sensor.sample_rate)
        total = sum(self._power(part).sum(axis=0) for part in _batches(background))
        self._floor = total / len(background)
        # Noise must pass in both chirps, so each may do so at the root of the rate.
        self._threshold = math.log(sensor.samples_per_beam / math.sqrt(false_alarm_rate))

    def estimate(self, iq: NDArray[Any]) -> Returns:
        """From (beams, samples, 2) pairs of I and Q, or (beams, samples) if the sensor is real."""
        sensor = self._sensor
        up, down = np.concatenate([self._peaks(part) for part in _batches(iq)]).T
        if sensor.real_valued:
            down = -down
        delay = (up - down) / 2 * sensor.chirp_duration / sensor.bandwidth
        unknown = np.full(len(iq), np.nan)
        return Returns(
            range=to_range(sensor, delay),
            velocity=to_velocity(sensor, (up + down) / 2),
            snr_db=unknown,
            range_std=unknown,
            velocity_std=unknown,
            amplitude=unknown,
            too_near=np.zeros(len(iq), bool),
            status=np.where(np.isnan(delay), "empty", "valid"),
        )

    def _peaks(self, iq: NDArray[Any]) -> Floats:
        """(beams, chirps) of the highest bin's frequency in Hz, or NaN if noise explains it."""
        ratio = self._power(iq) / self._floor
        return np.where(ratio.max(-1) > self._threshold, self._beats[ratio.argmax(-1)], np.nan)

    def _power(self, iq: NDArray[Any]) -> NDArray[np.float32]:
        samples, chirp = np.ascontiguousarray(iq, np.float32), len(self._window)
        is_real = self._sensor.real_valued
        beams = samples if is_real else samples.view(np.complex64)[..., 0]
        chirps = beams[:, : 2 * chirp].reshape(len(iq), 2, chirp) * self._window
        return np.asarray(np.abs((fft.rfft if is_real else fft.fft)(chirps, _PADDING * chirp)) ** 2)


def _batches(iq: NDArray[Any]) -> list[NDArray[Any]]:
    return [iq[first : first + _BATCH] for first in range(0, len(iq), _BATCH)]
