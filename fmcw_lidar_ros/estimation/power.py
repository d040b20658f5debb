"""The offset, power and echo power of beams, found without knowing range or velocity."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from fmcw_lidar_ros.sensor.sweeps import Floats

Beams = NDArray[Any]
"""Complex samples, or real ones from a receiver without Q. Time is the last axis."""

# Noise alone gives the moments a deviation of 2 / sqrt(samples).
_CLEAR_OF_NOISE = 3.0 * 2


def remove_offset(beams: Beams) -> Beams:
    """Subtract the mean of each beam in which it is the receiver's and not the echo's.

    A beat that aliases to 0 Hz has a mean too, but its samples circle the origin.
    """
    centred = beams - beams[:, :1]  # Leaves a constant beam exactly zero.
    centred -= centred.mean(axis=1, keepdims=True)
    if not np.iscomplexobj(beams):
        return centred
    circles_origin = _moments(beams)[1] < _moments(centred)[1]
    if circles_origin.all():
        return beams
    centred[circles_origin] = beams[circles_origin]
    return centred


def power_and_echo(beams: Beams) -> tuple[Floats, Floats]:
    """Each beam's mean power, and the echo's part of it: zero if too weak to tell."""
    mean, variance = _moments(beams)
    if not np.iscomplexobj(beams):
        # At any one time, a real beat leaves most of the spectrum to the noise.
        window = np.hanning(min(64, beams.shape[1]))
        frames = sliding_window_view(beams, len(window), axis=1)[:, :: len(window) // 2]
        floor = np.quantile(_power(np.fft.rfft(frames * window)[..., 1:-1]), 0.25, axis=(1, 2))
        echo = mean - floor / (np.log(4 / 3) * np.sum(window**2))
        return mean, np.where(echo > mean * _CLEAR_OF_NOISE / np.sqrt(beams.shape[1]), echo, 0.0)
    # Phase noise leaves the magnitude alone, so its spread is the additive noise's doing.
    squared = mean**2 - variance
    clear = squared > mean**2 * min(_CLEAR_OF_NOISE / np.sqrt(beams.shape[1]), 0.5)
    return mean, np.sqrt(np.where(clear, squared, 0.0))


def noise_of_sum(sum_channel: NDArray[Any]) -> Floats:
    """The noise power of each beam: the variance of its sum channel. NaN where there is none."""
    with np.errstate(invalid="ignore", over="ignore"):
        variance = sum_channel.astype(np.result_type(sum_channel, np.float64)).var(axis=1)
    total = variance.sum(axis=1) if variance.ndim > 1 else variance
    return np.where(np.isfinite(total), total, np.nan)


def _moments(beams: Beams) -> tuple[Floats, Floats]:
    """The mean and variance of each beam's power."""
    power = _power(beams)
    mean = power.mean(axis=1)
    power -= mean[:, None]
    return mean, np.einsum("bn,bn->b", power, power) / power.shape[1]


def _power(beams: Beams) -> Floats:
    return np.asarray((beams * beams.conj()).real)
