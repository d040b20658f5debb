"""What short spectra show of a channel: its baseline, its strongest beat and its quadrature."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.ndimage import uniform_filter1d

from fmcw_lidar_ros.formats.captures.cutting.beat import TINY, centred, power_of, short_spectra
from fmcw_lidar_ros.sensor.sweeps import Floats

Records = NDArray[Any]
"""(records, samples), real or complex."""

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
# A line fills three bins of Hann's window. The highest three of noise hold so many bins.
_RIDGE_WIDTH, _RIDGE_BINS, _NOISE_RIDGE = 64, 3, 9.0


def widths(length: int, min_windows: int = 8) -> list[int]:
    """Windows to try, an octave apart."""
    longest = min(max(length // min_windows, SHORTEST), _LONGEST)
    return [SHORTEST << step for step in range((longest // SHORTEST).bit_length())]


def head(records: Records) -> Records:
    return records[: _HEAD_SAMPLES // records.shape[1] + 1, :_HEAD_SAMPLES]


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


def prominence(records: Records, width: int = USUAL_WIDTH) -> float:
    """How far the strongest beat stands over the floor, in a typical window."""
    return _prominence(levelled(head(records)), min(records.shape[1], width))


def _prominence(records: Records, width: int) -> float:
    power = power_of(short_spectra(head(records), width, 1))
    return float(np.median(power.max(axis=-1) / (np.median(power, axis=-1) + TINY)))


def ridge_share(records: Records) -> Floats:
    """The share of each record's power in its strongest beat, however that changes with time."""
    power = power_of(short_spectra(records, min(records.shape[1], _RIDGE_WIDTH), 1))
    lines = _RIDGE_BINS * uniform_filter1d(power, _RIDGE_BINS, mode="wrap").max(axis=2)
    share = lines.sum(axis=1) / (power.sum(axis=(1, 2)) + TINY)
    by_chance = min(_NOISE_RIDGE / power.shape[2], 0.9)
    return np.asarray((share - by_chance) / (1 - by_chance))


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
