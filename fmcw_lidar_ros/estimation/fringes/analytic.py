"""Turn a reference's samples into a complex signal that circles about zero."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

# The baseline follows the laser's power. It is taken to lie below this share of the beat.
_BASELINE_SHARE = 1 / 8
# Fringes mirrored at each end, in which the baseline's filter settles.
_MIRRORED_FRINGES = 16
# A sine's top code is at most 2.4 times as common as the next; a clipped one's is far more so.
_PILE_UP, _LEAST_CLIPPED_SHARE = 5.0, 0.005


def normalized(reference: NDArray[Any]) -> NDArray[np.float32]:
    """(beams, channels, samples) about zero and within one of it; zeros for a broken beam."""
    values = np.ascontiguousarray(reference, np.result_type(reference, np.float32))
    with np.errstate(all="ignore"):
        high, low = values.max(axis=2, keepdims=True) / 2, values.min(axis=2, keepdims=True) / 2
        scale = (high - low).max(axis=1, keepdims=True)
        values = ((values - (high + low)) / scale).astype(np.float32, copy=False)
    values[~(np.isfinite(scale) & (scale > 0)).ravel()] = 0
    return values


def is_clipped(values: NDArray[np.float32]) -> NDArray[np.bool_]:
    """Whether the samples of each beam pile up at their highest or lowest value."""
    clipped = np.zeros(len(values), dtype=bool)
    least = max(_LEAST_CLIPPED_SHARE * values.shape[2], _PILE_UP)
    for sign, extreme in ((-1, values.max(axis=2)), (1, values.min(axis=2))):
        piled = np.count_nonzero(values == extreme[..., np.newaxis], axis=2) > least
        for beam, channel in zip(*np.nonzero(piled), strict=True):
            counts = np.unique(sign * values[beam, channel], return_counts=True)[1]
            clipped[beam] |= len(counts) > 2 and counts[0] > _PILE_UP * counts[1:4].mean()
    return clipped


def hilbert_pair(
    values: NDArray[np.float32], beat: float
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Real (beams, samples) without their baseline, and their Hilbert transform."""
    count = values.shape[1]
    before = min(int(_MIRRORED_FRINGES / beat), count // 2)
    size = fft.next_fast_len(count + 2 * before, real=True)
    spectrum = fft.rfft(np.pad(values, ((0, 0), (before, size - count - before)), mode="reflect"))
    frequency = np.arange(spectrum.shape[1], dtype=np.float32) / np.float32(size)
    spectrum *= -np.expm1(-np.square(frequency / np.float32(_BASELINE_SHARE * beat)))
    inside = slice(before, before + count)
    in_phase = fft.irfft(spectrum, size)[:, inside]
    spectrum *= np.complex64(-1j)
    return in_phase, fft.irfft(spectrum, size)[:, inside]


def centred_pair(values: NDArray[np.float32]) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """I and Q about the centre of their circle, which is not their mean if fringes are few."""
    values = values - values.mean(axis=2, keepdims=True)
    power = np.square(values).sum(axis=1)
    moments = np.einsum("bis,bjs->bij", values, values)
    values -= np.linalg.pinv(moments) @ np.einsum("bis,bs->bi", values, power)[..., np.newaxis] / 2
    return values[:, 0], values[:, 1]
