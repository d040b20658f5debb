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
# Samples in a window. A short one follows a fast beat, and a long one finds a weak echo.
SHORTEST, _LONGEST = 16, 4096
USUAL_WIDTH = 256  # Where only one is tried: midway between those, in octaves.
_SLOW, _SLOW_SHARE = 0.012, 0.2  # In cycles a sample, and of the power.
_MIN_PROMINENCE = 20.0  # Noise has about 8.
_LEAN = 1.25  # In power: 1 dB.
_HEAD_SAMPLES = 1 << 17  # Samples that tell what a channel is.
# Of two channels' strongest cells. It is 1 for I and Q, and 0.5 for two noises.
MIN_QUADRATURE, _STRONGEST_SHARE = 0.8, 0.003
_MIN_WINDOWS = 128  # For a median over the windows of two noises to stay under that.
# A short record needs a larger share, or chance decides; too large a one takes in the noise.
_MIN_STRONGEST_CELLS, _MAX_STRONGEST_SHARE = 64, 0.1


def widths(length: int, min_windows: int = 8) -> list[int]:
    """Windows to try, an octave apart."""
    longest = min(max(length // min_windows, SHORTEST), _LONGEST)
    return [SHORTEST << step for step in range((longest // SHORTEST).bit_length())]


def head(records: Records) -> Records:
    return records[: _HEAD_SAMPLES // records.shape[1] + 1, :_HEAD_SAMPLES]


def centred(records: Records) -> Records:
    return np.asarray(records - records.mean(axis=-1, keepdims=True))


def levelled(records: Records) -> Records:
    """Without their slow part, if that is much of them and a faster beat shows behind it.

    It may be a baseline, which would steer every measurement. Any echo shows the sweep.
    """
    values, width = centred(records), min(records.shape[1], USUAL_WIDTH)
    cosines = fft.dct(values, norm="ortho")
    cycles = np.arange(values.shape[1], dtype=np.float32) / (2 * values.shape[1])
    cosines *= -np.expm1(-((cycles / _SLOW) ** 4))
    if power_of(cosines).sum() >= (1 - _SLOW_SHARE) * power_of(values).sum():
        return records
    rest = np.asarray(fft.idct(cosines, norm="ortho"))
    return rest if _prominence(rest, width) > _MIN_PROMINENCE else records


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


def prominence(records: Records, width: int = USUAL_WIDTH) -> float:
    """How far the strongest beat stands over the floor, in a typical window."""
    return _prominence(levelled(head(records)), min(records.shape[1], width))


def _prominence(records: Records, width: int) -> float:
    power = power_of(short_spectra(head(records), width, 1))
    return float(np.median(power.max(axis=-1) / (np.median(power, axis=-1) + TINY)))


def leans_positive(records: Records) -> bool:
    """Whether clutter fills more of the positive frequencies, wherever the strongest beat lies."""
    power = power_of(short_spectra(head(records), min(records.shape[1], USUAL_WIDTH), 1))
    level, half = np.log(power.mean(axis=(0, 1)) + TINY), power.shape[-1] // 2
    return bool(np.mean(level[1:half] - level[:-half:-1]) > np.log(_LEAN))


def quadrature(first: Records, second: Records) -> float:
    """1 if the two hold the same beats, a quarter of a cycle apart."""
    both, scores = levelled(head(first) + 1j * head(second)), []
    for width in widths(first.shape[1], 1)[::-2]:
        i, q = (short_spectra(each, width, 1)[..., 2:-1] for each in (both.real, both.imag))
        i, q = (each / (np.sqrt(power_of(each).mean()) or 1.0) for each in (i, q))
        power = power_of(i) + power_of(q)
        share = max(_STRONGEST_SHARE, min(_MIN_STRONGEST_CELLS / power.size, _MAX_STRONGEST_SHARE))
        top = power >= np.quantile(power, 1 - share)
        crossed = 2 * np.abs((i * q.conj()).imag)
        scores.append(crossed[top].sum() / (power[top].sum() or 1.0))
        if power.size >= _MIN_WINDOWS * power.shape[-1]:  # A baseline may rule a few windows.
            peaks = power.argmax(axis=-1, keepdims=True)
            scores.append(np.median(np.take_along_axis(crossed / (power + TINY), peaks, -1)))
    return float(max(scores))
