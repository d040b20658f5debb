"""What the electronics add to a beam, and their bandwidth. Powers count in that of the noise."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fmcw_lidar_ros.sensor.sensor import Sensor, sample_times
from fmcw_lidar_ros.simulation.settings import ReceiverSettings

_NOISE_SPAN = 4  # Noise is drawn over this many beams, so that it does not repeat with one.


def add_interference(
    iq: NDArray[np.complex64], sensor: Sensor, faults: ReceiverSettings, rng: np.random.Generator
) -> NDArray[np.complex64]:
    """A steady tone, whose phase is free of the trigger, and noise at low frequencies."""
    if faults.tone_power:
        tone = np.exp(2j * np.pi * faults.tone_frequency * sample_times(sensor))
        start = math.sqrt(faults.tone_power) * np.exp(2j * np.pi * rng.random((len(iq), 1)))
        iq = iq + (start * tone).astype(np.complex64)
    if faults.low_noise_db:
        size = _NOISE_SPAN * iq.shape[1]
        low = np.abs(np.fft.fftfreq(size, 1 / sensor.sample_rate)) < faults.low_noise_corner
        spectrum = np.zeros((len(iq), size), np.complex64)
        spectrum[:, low] = rng.standard_normal((len(iq), low.sum(), 2)).view(complex)[..., 0]
        excess = math.sqrt((10 ** (faults.low_noise_db / 10) - 1) * size / 2)
        iq = iq + (excess * np.fft.ifft(spectrum)[:, : iq.shape[1]]).astype(np.complex64)
    return iq


def amplify(iq: NDArray[np.complex64], sensor: Sensor, corner: float) -> NDArray[np.complex64]:
    """Filter echoes and noise alike. Each beam's own end stands in for what came before it."""
    gain = roll_off(np.fft.fftfreq(iq.shape[1], 1 / sensor.sample_rate), corner)
    return np.fft.ifft(np.fft.fft(iq) * gain).astype(np.complex64)


def roll_off(frequency: ArrayLike, corner: float) -> NDArray[np.complex128]:
    """The gain of a two-pole Butterworth low-pass."""
    s = 1j * np.asarray(frequency) / corner
    return np.asarray(1 / (1 + math.sqrt(2) * s + s * s))
