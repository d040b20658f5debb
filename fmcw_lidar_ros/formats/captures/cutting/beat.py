"""Two views of a beat along its records: short spectra, and the frequency at each step."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from fmcw_lidar_ros.estimation.fringes.analytic import analytic
from fmcw_lidar_ros.estimation.phases import phase_steps, wrap
from fmcw_lidar_ros.sensor.sweeps import Floats

HOPS = 4  # In a window.
TINY = 1e-30  # Added to a divisor, which a silent channel would make 0.


def centred(records: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(records - records.mean(axis=-1, keepdims=True))


def power_of(values: NDArray[Any]) -> Floats:
    return np.asarray(np.square(values.real) + np.square(values.imag))


def short_spectra(
    records: NDArray[Any], width: int, hops: int = HOPS, padding: int = 1
) -> NDArray[np.complex64]:
    """(records, windows, bins) of (records, samples). A real record has no negative frequencies."""
    windows = sliding_window_view(centred(records), width, axis=-1)[..., :: width // hops, :]
    tapered = windows * np.hanning(width + 2)[1:-1].astype(np.float32)
    return np.asarray((fft.fft if np.iscomplexobj(records) else fft.rfft)(tapered, padding * width))


def power_shares(records: NDArray[Any], width: int) -> Floats:
    """(records, windows, bins): the share of each window's power in each bin."""
    # Unpadded, they would ripple as a beat moves from bin to bin.
    power = power_of(short_spectra(records, width, padding=2))
    power /= power.sum(axis=-1, keepdims=True) + TINY
    return power


def window_middles(count: int, width: int) -> Floats:
    """(count,) samples from the start of a record to the middle of each of its windows."""
    return np.asarray(np.arange(count) * (width // HOPS) + (width - 1) / 2)


def beats_of(records: NDArray[Any], offset: float = 0.0) -> Floats:
    """(records, samples - 1): the frequency at each step, less `offset`, in cycles a sample."""
    return np.asarray(wrap(phase_steps(analytic(records)) - offset))
