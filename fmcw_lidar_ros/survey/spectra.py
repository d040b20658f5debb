"""Short spectra along records, of which every measurement here is made."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from fmcw_lidar_ros.sensor.sweeps import Floats

Records = NDArray[Any]
"""(records, samples), real or complex."""

HOPS = 4  # In a window.
TINY = 1e-30  # Added to a divisor, which a silent channel would make 0.
_KURTOSIS_SCATTER = 8.0  # Times the root of the count of samples: 2.5 to 4 deviations for noise.
# Samples in a window. A short one follows a fast beat, and a long one finds a weak echo.
SHORTEST, _LONGEST = 16, 4096
USUAL_WIDTH = 256  # Where only one is tried: midway between those, in octaves.
_FLOOR_WIDTH = 128  # For the noise floor, which a beat lifts if it runs through many bins.


def widths(length: int, min_windows: int = 8) -> list[int]:
    """Windows to try, an octave apart."""
    longest = min(max(length // min_windows, SHORTEST), _LONGEST)
    return [SHORTEST << step for step in range((longest // SHORTEST).bit_length())]


def centred(records: Records) -> Records:
    return np.asarray(records - records.mean(axis=-1, keepdims=True))


def short_spectra(
    records: Records, width: int, hops: int = HOPS, padding: int = 1
) -> NDArray[np.complex64]:
    """(records, windows, bins). A real record has no negative frequencies."""
    windows = sliding_window_view(centred(records), width, axis=-1)[..., :: width // hops, :]
    tapered = windows * np.hanning(width + 2)[1:-1].astype(np.float32)
    return np.asarray((fft.fft if np.iscomplexobj(records) else fft.rfft)(tapered, padding * width))


def power_of(values: NDArray[Any]) -> Floats:
    return np.asarray(np.square(values.real) + np.square(values.imag))


def concentration(records: Records, width: int) -> Floats:
    """(records, windows): how much of each window's power lies in few bins."""
    # Unpadded, it would ripple as a beat moves from bin to bin.
    power = power_of(short_spectra(records, width, padding=2))
    power /= power.sum(axis=-1, keepdims=True) + np.finfo(np.float32).tiny
    return np.asarray(np.sqrt(np.square(power).sum(axis=-1)), np.float64)


def signal_share(records: Records) -> float:
    """Of the power, that which stands over a white floor, or has a steady envelope."""
    power = power_of(short_spectra(records, min(widths(records.shape[1], 2)[-1], _FLOOR_WIDTH), 1))
    over_floor = float(1 - np.median(power) / np.log(2) / (power.mean() or 1.0))
    return max(over_floor, _steady_share(records))


def _steady_share(records: Records) -> float:
    """By the second and fourth moments. A far echo's beat runs too fast for any spectrum."""
    power = power_of(centred(records)).astype(np.float64)
    kurtosis = np.mean(
        np.square(power / (power.mean(axis=-1, keepdims=True) + np.finfo(float).tiny))
    )
    of_noise, of_tone = (2.0, 1.0) if np.iscomplexobj(records) else (3.0, 1.5)
    chance = _KURTOSIS_SCATTER / np.sqrt(records.size)
    return float(np.sqrt(np.clip((of_noise - kurtosis) / (of_noise - of_tone) - chance, 0, 1)))


def analytic(records: Records) -> Records:
    from scipy.signal import hilbert

    return centred(records) if np.iscomplexobj(records) else hilbert(centred(records))
