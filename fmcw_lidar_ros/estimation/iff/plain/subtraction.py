"""Subtract: take an echo out of the beam. See docs/algorithm.md, "Subtract".

wave = A(n) exp(2 pi j phase),  A(n) = moving mean of x exp(-2 pi j phase)
"""

import numpy as np

from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.plain.beam import Beam, Blocks, Echo, Samples
from fmcw_lidar_ros.estimation.iff.plain.cleaning import remove_offset
from fmcw_lidar_ros.estimation.iff.plain.spans import amplitude_of, dechirp


def subtract(beam: Beam, echo: Echo) -> None:
    phase, used = beam.phase(echo.delay, echo.doppler)
    for attempt in range(c.OFFSET_ROUNDS):
        if attempt:
            restore(beam, echo)
        blocks = dechirp(beam, echo.delay, echo.doppler)
        amplitude = np.interp(beam.time, blocks.time, track(beam, blocks, echo.window, passes=2))
        wave = amplitude * np.exp(2j * np.pi * phase) * used
        echo.wave = 2 * wave.real if beam.scales.real else wave
        beam.residual = beam.residual - echo.wave
        if not remove_offset(beam):
            break
    echo.power = float(np.sum(np.abs(echo.wave) ** 2) / beam.kept.sum())


def restore(beam: Beam, echo: Echo) -> None:
    beam.residual = beam.residual + echo.wave


def track(beam: Beam, blocks: Blocks, window: float, passes: int = 1) -> Samples:
    """An echo's complex amplitude in each block, by least squares over a moving window."""
    amplitude = np.zeros(len(blocks.sums), complex)
    # Where a real beat is near zero, only a longer window tells it from its mirror image.
    for length in [c.LONG_WINDOW * max(window, blocks.length), window][not beam.scales.real :]:
        left = blocks.sums - blocks.used * amplitude - blocks.mirror * amplitude.conj()
        parts = [left, blocks.mirror, blocks.used]
        for _ in range(passes):
            parts = [moving_sum(beam, part, blocks, length) for part in parts]
        amplitude += amplitude_of(parts[0], parts[1], parts[2], c.MIRROR_RIDGE)
    return amplitude


def moving_sum(beam: Beam, values: Samples, blocks: Blocks, window: float) -> Samples:
    index, half, group = np.arange(len(values)), int(window / blocks.length / 2), blocks.group
    low = np.maximum(index - half, np.searchsorted(group, group))
    high = np.minimum(index + half + 1, np.searchsorted(group, group, "right"))
    summed = np.append(0, np.cumsum(values))
    return np.asarray(summed[high] - summed[low])
