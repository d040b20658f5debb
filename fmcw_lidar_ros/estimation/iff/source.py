"""A caller's samples and a receiver's background, in the forms that the kernel reads."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.simd import Planes, Singles, aligned, padded, planes
from fmcw_lidar_ros.estimation.background import Background
from fmcw_lidar_ros.sensor.sweeps import Floats

Rows = NDArray[np.intp]
Counts = NDArray[np.int16]

# The ripple of an echo at 0.8 dB, where noise has 1; and at 7 dB, which narrow noise cannot mimic.
_STEADY_RIPPLE, _STEADY_IN_COLOUR = 0.7, 0.3
ON_TIME = np.zeros(0)
_NO_COUNTS, _NO_SINGLES = np.zeros((0, 0), np.int16), np.zeros((0, 0), np.float32)


class Source(NamedTuple):
    """Beams as (beams, values) without gaps within a beam, in one of two types."""

    counts: Counts
    singles: NDArray[np.float32]
    """If there are any, `counts` is the same memory."""
    is_swapped: bool
    rows: Rows
    """Those to estimate."""
    places: Rows
    """Where the result of each goes."""
    is_mirrored: NDArray[np.bool_]
    """Whether each may give its strongest echo only; see `Cleaned`."""
    late: Floats
    """By place, how late each beam started before it was rotated by the whole samples; or empty."""


class Receiver(NamedTuple):
    kept: Singles
    """1 for each sample of a beam that is not blanked."""
    usable: float
    """Their number."""
    waveforms: Planes
    """Those of a background in a row, each as long as `kept`."""
    rank: int
    greatest_ratio: float
    steady_ripple: float
    """A beam with less holds a strong echo."""


def make_source(
    samples: NDArray[Any],
    rows: Rows,
    places: Rows | None = None,
    is_mirrored: NDArray[np.bool_] | None = None,
    late: Floats = ON_TIME,
) -> Source:
    """int16 and float32 are read in place, if each beam lies in one piece."""
    places = rows if places is None else places
    is_swapped = samples.ndim == 3 and samples.strides[2] < 0
    samples = samples[..., ::-1] if is_swapped else samples
    if samples.dtype == np.float64 or not (
        samples[:1].flags.c_contiguous and samples.flags.aligned
    ):
        kind = np.int16 if samples.dtype == np.int16 else np.float32
        with np.errstate(over="ignore"):
            samples, rows = np.ascontiguousarray(samples[rows], kind), np.arange(len(rows))
    values = samples.reshape(len(samples), -1) if len(samples) else _NO_COUNTS
    singles: Any = _NO_SINGLES if values.dtype == np.int16 else values
    is_mirrored = np.zeros(len(rows), bool) if is_mirrored is None else is_mirrored
    return Source(values.view(np.int16), singles, is_swapped, rows, places, is_mirrored, late)


def make_receiver(kept: Floats, background: Background | None) -> Receiver:
    count = padded(len(kept))
    if not background:
        return Receiver(aligned(count, kept), float(kept.sum()), planes(0), 0, 0.0, _STEADY_RIPPLE)
    rows = np.pad(background.waveforms, ((0, 0), (0, count - len(kept))))
    ripple = _STEADY_IN_COLOUR if len(background.gains) else _STEADY_RIPPLE
    return Receiver(
        aligned(count, kept),
        float(kept.sum()),
        planes(rows.size, rows),
        len(rows),
        background.greatest_ratio,
        ripple,
    )
