"""What the electronics add to a beam, and their bandwidth. Powers count in that of the noise."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fmcw_lidar_ros.sensor.sensor import Sensor, sample_times
from fmcw_lidar_ros.simulation.settings import ReceiverSettings

_NOISE_SPAN = 4  # Interference is drawn over this many beams, so that it does not repeat with one.


def add_interference(
    iq: NDArray[np.complex64], sensor: Sensor, faults: ReceiverSettings, rng: np.random.Generator
) -> NDArray[np.complex64]:
    """A tone whose phase is free of the trigger, noise at low frequencies, and another lidar."""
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
    if faults.other_lidar_power:
        burst = _passing_chirp(len(iq), iq.shape[1], faults.other_lidar_share, rng)
        iq = iq + (math.sqrt(faults.other_lidar_power) * burst).astype(np.complex64)
    return iq


def _passing_chirp(
    beams: int, count: int, share: float, rng: np.random.Generator
) -> NDArray[np.complex128]:
    """What the sampled band keeps of a chirp of power 1 that crosses it in this share of a beam.

    The chirp exp(i pi t^2 / length) has the spectrum sqrt(length) exp(-i pi length f^2), but for a
    constant phase. It rises or falls, and passes 0 Hz anywhere in the beam.
    """
    frequency, length = np.fft.fftfreq(_NOISE_SPAN * count), share * count
    start, middle = rng.random((2, beams, 1))
    direction = rng.choice([-1, 1], (beams, 1))
    cycles = start - middle * count * frequency - direction * length / 2 * frequency**2
    return np.asarray(math.sqrt(length) * np.fft.ifft(np.exp(2j * np.pi * cycles))[:, :count])


def amplify(
    iq: NDArray[np.complex64], sensor: Sensor, faults: ReceiverSettings
) -> NDArray[np.complex64]:
    """Filter echoes and noise alike. Each beam's own end stands in for what came before it."""
    gain = roll_off(np.fft.fftfreq(iq.shape[1], 1 / sensor.sample_rate), faults)
    return np.fft.ifft(np.fft.fft(iq) * gain).astype(np.complex64)


def roll_off(frequency: ArrayLike, faults: ReceiverSettings) -> NDArray[np.complex128]:
    """The gain of a Butterworth low-pass, whose poles lie evenly on the left half of a circle."""
    s, count = 1j * np.asarray(frequency) / faults.roll_off, faults.roll_off_poles
    poles = 1j * np.exp(1j * np.pi * (np.arange(count) + 0.5) / count)
    return np.asarray(1 / np.polyval(np.poly(poles).real, s))
