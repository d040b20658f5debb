"""A channel as records: stretches of samples that were taken without a break."""

import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.formats.captures.channel import Channel
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.sensor import Sensor, explain_beam_length, is_beam_length

MAX_RECORD_RATIO = 1.05  # Over a beam. A digitizer rounds up, as from 65,000 samples to 65,536.
_MAX_BLANK = 0.25  # A beam with a larger share of empty cells stays unusable.


def fits_beam(sensor: Sensor, length: int) -> bool:
    ratio = length / sensor.samples_per_beam
    return is_beam_length(sensor, length) or 1 < ratio <= MAX_RECORD_RATIO


class Records:
    """Its rows or its columns, whichever are as long as a beam."""

    def __init__(self, channel: Channel, sensor: Sensor, may_be_long: bool) -> None:
        self.channel = (
            channel if _is_in_rows(channel, sensor, may_be_long) else channel.transposed()
        )
        *self.outer, self.length = self.channel.shape
        self.count = math.prod(self.outer)

    def read(self, first: int, count: int, start: int, stop: int) -> NDArray[Any]:
        """(count, stop - start[, 2]) of these records."""
        if not self.outer:
            return self.channel.get((slice(start, stop),))[np.newaxis]
        parts = []
        while count:
            *block, row = map(int, np.unravel_index(first, self.outer))
            rows = min(count, self.outer[-1] - row)
            index = *(slice(at, at + 1) for at in block), slice(row, row + rows), slice(start, stop)
            parts.append(self.channel.get(index)[(0,) * len(block)])
            first, count = first + rows, count - rows
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def samples(self, record: int, start: int, stop: int) -> NDArray[Any]:
        return self.read(record, 1, start, stop)[0]


def _is_in_rows(channel: Channel, sensor: Sensor, may_be_long: bool) -> bool:
    first, last = channel.shape[0], channel.shape[-1]
    if len(channel.shape) == 1:
        return True
    if first == last and fits_beam(sensor, last) and not channel.is_numpy:
        warnings.warn(f"{channel.summary} is square; its rows are taken as the beams", stacklevel=2)
    for fits in (is_beam_length, fits_beam):
        if fits(sensor, last) or fits(sensor, first):
            return fits(sensor, last)
    if may_be_long and min(first, last) < sensor.samples_per_beam < max(first, last):
        return last > first
    raise InputError(
        f"holds {channel.summary}, which is {last} samples a beam, but the config's sensor takes "
        f"{explain_beam_length(sensor)}; it has no columns of that length either"
    )


def fill_blanks(beams: NDArray[Any]) -> NDArray[Any]:
    """Put a beam's mean in its empty cells, which adds nothing to any beat."""
    is_blank = np.isnan(beams)
    at_start = np.logical_and.accumulate(is_blank, axis=1)
    at_end = np.logical_and.accumulate(is_blank[:, ::-1], axis=1)[:, ::-1]
    share = is_blank.mean(axis=1, keepdims=True)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.where(is_blank, 0, beams).mean(axis=1, keepdims=True) / (1 - share)
    return np.where((at_start | at_end) & (share <= _MAX_BLANK), mean, beams)
