"""Phases in cycles, and their steps from one sample to the next."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.power import Beams
from fmcw_lidar_ros.sensor.sweeps import Floats


def phase_steps(beam: Beams) -> Floats:
    """The instantaneous frequency between samples, in cycles a sample."""
    products = beam[..., 1:] * beam[..., :-1].conj()
    # NumPy vectorizes the arctangent only for contiguous arrays.
    return np.asarray(np.arctan2(products.imag.copy(), products.real.copy()) / (2 * np.pi))


def wrap(cycles: Any) -> Any:
    return cycles - np.rint(cycles)


def phasor(cycles: Floats) -> NDArray[np.complex64]:
    """exp(2 pi j cycles) in single precision, whose sines and cosines NumPy vectorizes."""
    angle = (2 * np.pi * wrap(cycles)).astype(np.float32)
    result = np.empty(angle.shape, np.complex64)
    result.real, result.imag = np.cos(angle), np.sin(angle)
    return result


def on_steps(weights: Floats) -> Floats:
    """Turn weights on phases in cycles, which sum to zero, into weights on their steps."""
    return np.asarray(-np.cumsum(weights, axis=-1)[..., :-1])
