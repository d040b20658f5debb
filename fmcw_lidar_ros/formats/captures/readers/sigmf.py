"""SigMF as plain channels: for a recording that is one of a series, or that a sync channel cuts."""

import functools
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from fmcw_lidar_ros.formats.captures.channel import Channel, Index, Rate
from fmcw_lidar_ros.formats.captures.sigmf import Stream, open_stream
from fmcw_lidar_ros.inputs.errors import InputError

_RATE_TOLERANCE = 1e-6


def read_sigmf(path: Path) -> list[Channel]:
    stream = open_stream(path)
    first, *later = stream.segments
    if later:
        raise InputError(
            f"has {len(stream.segments)} segments; only an unbroken recording can be one of a "
            "series, be cut by capture.sync, or share a capture with another file"
        )
    offset = first.header_bytes + first.start * stream.step
    shape = (max(0, (stream.size - offset) // stream.step),)
    rate = Rate(stream.sample_rate, _RATE_TOLERANCE) if stream.sample_rate else None
    get = functools.partial(_get, stream, offset)
    return [
        Channel(str(place), shape, functools.partial(get, place), not stream.is_real, rate)
        for place in range(stream.channels)
    ]


def _get(stream: Stream, offset: int, place: int, index: Index) -> NDArray[Any]:
    first, count = index[0].start, index[0].stop - index[0].start
    return stream.read(offset + first * stream.step, count)[:, place]
