"""Bring a reference to one scale, and see whether it is clipped."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.jit import lean_kernel
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Singles,
    highest,
    larger,
    load,
    smaller,
    splat,
    store,
    total,
)
from fmcw_lidar_ros.estimation.fringes.rows import before

# A sine's top code is at most 2.4 times as common as the next; a clipped one's is far more so.
_PILE_UP, _LEAST_CLIPPED_SHARE = 5.0, 0.005


def level(reference: NDArray[Any], values: Singles, start: int) -> NDArray[np.bool_]:
    """Put the samples into `values`, about zero and within one of it; zeros for a broken beam.

    `reference` is (beams, samples, channels). `values` is (channels, beams, more samples), and each
    beam begins at `start`. Return whether each beam piles up at its highest or lowest value.
    """
    beams, count, _ = reference.shape
    if np.result_type(reference, np.float32) != np.float32:
        reference = _into_single_range(reference)
    # One kind of array, so that the kernel compiles once.
    samples = np.require(reference, np.float32, ["C", "A", "W"]).reshape(beams, -1)
    piles = np.empty((len(values), beams))
    _level(samples, count, values, start, piles)
    clipped, least = np.zeros(beams, bool), max(_LEAST_CLIPPED_SHARE * count, _PILE_UP)
    for channel, beam in zip(*np.nonzero(piles > least), strict=True):
        counts = np.unique(values[channel, beam, start : start + count], return_counts=True)[1]
        for piled in (counts, counts[::-1]) if len(counts) > 2 else ():
            clipped[beam] |= piled[0] > max(least, _PILE_UP * piled[1:4].mean())
    return clipped


def _into_single_range(reference: NDArray[Any]) -> NDArray[Any]:
    with np.errstate(all="ignore"):
        halves = reference / 2
        halves -= halves[:, :1].copy()
        return np.asarray(halves / np.abs(halves).max(axis=(1, 2), keepdims=True))


@lean_kernel
def _level(samples: Singles, count: int, values: Singles, start: int, piles: NDArray[Any]) -> None:
    """`piles` takes the most samples that share the highest value or the lowest."""
    for beam in range(len(samples)):
        source, scale, broken = samples[beam], 0.0, splat(0.0)
        for channel in range(len(values)):
            row = values[channel, beam, start:]
            if len(values) == 1:
                for at in range(count):
                    row[at] = source[at]
            else:
                part = source[channel:]
                for at in range(count):
                    row[at] = part[2 * at]
            for at in range(count, count + -count % LANES):
                row[at] = row[0]
            high = low = splat(row[0])
            for at in range(0, count, LANES):
                high, low = larger(high, load(row, at)), smaller(low, load(row, at))
                broken += load(row, at) * 0
            top, bottom = highest(high), -highest(0 - low)
            inner_high = inner_low = splat(0.0)
            for at in range(0, count, LANES):
                value, inside = load(row, at), before(count, at)
                inner_high, inner_low = (
                    inner_high + (value < top) * inside,
                    inner_low + (value > bottom) * inside,
                )
                store(row, at, (value - (top / 2 + bottom / 2)) * inside)
            piles[channel, beam] = count - min(total(inner_high), total(inner_low))
            scale = max(scale, top / 2 - bottom / 2)
        usable = scale > 0 and total(broken) == 0
        for channel in range(len(values)):
            row = values[channel, beam, start:]
            for at in range(0, count, LANES):
                store(row, at, load(row, at) / scale if usable else splat(0.0))
