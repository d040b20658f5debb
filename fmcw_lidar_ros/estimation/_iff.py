"""Instantaneous frequency fitting: a global correlation, then Gauss-Newton steps."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation._method import EstimatorSettings, Fit
from fmcw_lidar_ros.estimation._samples import to_complex
from fmcw_lidar_ros.model._errors import InputError
from fmcw_lidar_ros.model._sensor import Sensor, beat_phase, sample_times


class Iff:
    def __init__(self, sensor: Sensor, settings: EstimatorSettings) -> None:
        if sensor.real_valued:
            raise InputError("iff needs I and Q; for real samples use periodogram or lorentzian")
        self._sensor = sensor

    def fit(self, iq: NDArray[Any], sum_channel: NDArray[Any] | None, deadline: float) -> Fit:
        sensor, n = self._sensor, iq.shape[1]
        fs, t, u = sensor.sample_rate, sample_times(sensor, n), np.nan_to_num(to_complex(iq))
        z = u[:, 1:] * u[:, :-1].conj()
        grid = np.linspace(0, 2 * sensor.chirp_duration, 200, endpoint=False)
        match = z @ np.exp(-2j * np.pi * np.diff(beat_phase(sensor, t, grid[:, None], 0.0))).T
        best = np.abs(match).argmax(1)
        peak = match[np.arange(len(z)), best]
        delay, doppler = grid[best], np.angle(peak) * fs / (2 * np.pi)
        for _ in range(3):
            step = np.diff(beat_phase(sensor, t, delay[:, None], doppler[:, None]))
            slope = np.diff(beat_phase(sensor, t, delay[:, None] + 0.01 / fs, doppler[:, None]))
            slope = (slope - step) * 100 * fs
            error = (np.angle(z) / (2 * np.pi) - step + 0.5) % 1 - 0.5
            delay = delay + (slope * error).sum(1) / (slope**2).sum(1)
            doppler = doppler + error.mean(1) * fs
        power = np.mean(np.abs(u) ** 2, axis=1) + 1e-30
        echo = np.abs(peak) / (n - 1)
        spread = error.std(1)
        return Fit(
            delay, doppler, 0.2 * spread / np.sqrt((slope**2).sum(1)), 0.2 * spread * fs / n**0.5,
            echo / np.maximum(power - echo, 1e-6 * power), np.sqrt(echo), echo > 0.7 * power,
            np.zeros(len(z), bool),
        )  # fmt: skip
