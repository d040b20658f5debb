"""Channels that take turns sample by sample, as in packets, sample streams and SigMF."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.sensor.frame import Frame


def interleave(frame: Frame) -> NDArray[Any]:
    """A frame's samples in one block of memory, each followed by the reference's if it has one."""
    if frame.reference is None:
        return np.ascontiguousarray(frame.samples)
    number = np.result_type(frame.samples, frame.reference)
    channels = [np.ascontiguousarray(part, number) for part in (frame.samples, frame.reference)]
    block = np.stack([_whole_samples(part, 2) for part in channels], axis=2)
    return block.view(number).reshape(*block.shape, *frame.samples.shape[2:])


def take_channel(block: NDArray[Any], channel: int) -> NDArray[Any]:
    """A copy of one channel of (beams, samples, channels), with a last axis of 2 if complex."""
    taken = _whole_samples(block, 3)[:, :, channel].copy()
    return taken.view(block.dtype).reshape(*taken.shape, *block.shape[3:])


def _whole_samples(values: NDArray[Any], axes: int) -> NDArray[Any]:
    """I and Q as one item, which NumPy copies several times faster than a pair."""
    return values if values.ndim == axes else values.view(f"V{2 * values.itemsize}")[..., 0]
