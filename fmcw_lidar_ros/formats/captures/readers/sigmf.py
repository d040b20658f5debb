"""SigMF as plain channels: for a recording that is one of a series, or that a sync channel cuts."""

import functools
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from fmcw_lidar_ros.config.config import Config
from fmcw_lidar_ros.formats.captures.channel import Channel, Index, Rate
from fmcw_lidar_ros.formats.captures.sigmf import (
    Stream,
    check_hash,
    open_stream,
    recorded_description,
)
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.frame import Description

SIGMF_ENDINGS = (".sigmf", ".sigmf-meta")
_RATE_TOLERANCE = 1e-6


def read_sigmf(path: Path, config: Config) -> list[Channel]:
    stream = open_stream(path, config)
    check_hash(stream)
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
    whole = Channel("", shape, get, not stream.is_real, rate, is_cut=stream.recording.is_cut)
    return [
        whole.but(name=str(place), get=functools.partial(get, place))
        for place in range(stream.channels)
    ]


def own_description(path: Path, config: Config) -> Description | None:
    """What a file says of its sensor. Of a bench's formats, only SigMF can."""
    is_sigmf = path.suffix.lower() in SIGMF_ENDINGS
    return recorded_description(open_stream(path, config)) if is_sigmf else None


def _get(stream: Stream, offset: int, place: int, index: Index) -> NDArray[Any]:
    first, count = index[0].start, index[0].stop - index[0].start
    return stream.read(offset + first * stream.step, count)[:, place]
