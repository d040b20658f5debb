"""The channels of a capture's files, read before anything is known of the sensor."""

import collections
import glob
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fmcw_lidar_ros.config.config import Config, load_config
from fmcw_lidar_ros.formats.captures.axes import find_axes
from fmcw_lidar_ros.formats.captures.channel import Channel, Rate, list_channels
from fmcw_lidar_ros.formats.captures.readers.by_format import read_channels
from fmcw_lidar_ros.formats.captures.readers.raw import RAW_ENDINGS
from fmcw_lidar_ros.formats.captures.roles import MAX_SCOPE_CHANNELS
from fmcw_lidar_ros.formats.captures.series import SCOPE_CHANNEL, list_files
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.text import naming
from fmcw_lidar_ros.sensor.sensor import MIN_SAMPLES_PER_BEAM, Sensor
from fmcw_lidar_ros.survey.spectra import (
    TINY,
    USUAL_WIDTH,
    Records,
    centred,
    power_of,
    short_spectra,
)

# Of a channel. It holds four of the longest beams, and keeps a survey to seconds.
MAX_SAMPLES = 1 << 20
_MAX_RECORDS = 256  # However short they are, as each may be a file to open.
# Of the longest channel; a shorter array is passed over. Recorders may stop a little apart. One
# that passes here, but not the tighter tolerance of `Acquisitions`, is refused there with a reason.
_MIN_LENGTH_SHARE = 0.9
# To this sensor any array that could hold a beam is long enough.
_ANY_SENSOR = Sensor(periods=(MIN_SAMPLES_PER_BEAM + 1) / Sensor().samples_per_beam)


class Trace(NamedTuple):
    """The first records of one channel."""

    source: Path
    """Its file, or the folder or pattern of its files."""
    key: str
    """What picks it from that file; empty if the file leaves no choice."""
    records: Records
    length: int
    """Of a whole record."""
    rate: Rate | None
    sample_format: str | None = None
    """Set for bare numbers whose file's ending does not say what they are."""

    @property
    def name(self) -> str:
        return self.key or self.source.name


def read_traces(paths: Sequence[Path]) -> list[Trace]:
    traces = [trace for source, files in _series(paths) for trace in _read_series(source, files)]
    longest = max(trace.records.size for trace in traces)
    shape = next(trace.records.shape for trace in traces if trace.records.size == longest)
    least = _MIN_LENGTH_SHARE * longest
    traces = [t for t in traces if len(t.records) == shape[0] and t.records.size > least]
    length = min(trace.records.shape[1] for trace in traces)
    return [trace._replace(records=trace.records[:, :length]) for trace in traces]


def _series(paths: Sequence[Path]) -> list[tuple[Path, list[Path]]]:
    """Numbered files are one series. Files that are named otherwise hold a channel each."""
    files = []
    for path in paths:
        inside = sorted(path.iterdir()) if path.is_dir() else []
        named = [file for file in inside if SCOPE_CHANNEL.search(file.stem) and file.is_file()]
        files += named or list(list_files([path]))
    groups = collections.defaultdict(list)
    for file in files:
        channel = SCOPE_CHANNEL.search(file.stem)
        start, end = channel.span() if channel else (0, 0)
        before, after = (re.sub(r"\d+", "*", p) for p in (file.stem[:start], file.stem[end:]))
        groups[file.with_name(before + file.stem[start:end] + after + file.suffix)].append(file)
    if len(groups) == 1 and len(paths) == 1:
        return [(paths[0], list(list_files(files)))]
    return [(_source(pattern, group), list(list_files(group))) for pattern, group in groups.items()]


def _source(pattern: Path, files: list[Path]) -> Path:
    return (
        files[0] if len(files) == 1 else Path(glob.escape(os.fspath(pattern.parent)), pattern.name)
    )


def _read_series(source: Path, files: list[Path]) -> list[Trace]:
    traces = _read_file(source, files[0])
    size = max(trace.records.size for trace in traces)
    for file in files[1 : min(MAX_SAMPLES // size, _MAX_RECORDS)]:
        more = _read_file(source, file)
        if [t.key for t in more] != [t.key for t in traces]:
            raise InputError(f"{file} holds other channels than {files[0].name}")
        traces = [
            old._replace(records=_stack([old.records, new.records]))
            for old, new in zip(traces, more, strict=True)
        ]
    return traces


def _read_file(source: Path, file: Path) -> list[Trace]:
    with naming(file):
        channels, sample_format = _read_channels(file)
        channels = find_axes(channels, _ANY_SENSOR)
        names = [channel.name for channel in channels]
        found = {
            name if name and names.count(name) == 1 else str(place): channel.squeezed()
            for place, (name, channel) in enumerate(zip(names, channels, strict=True))
            if not channel.is_axis and max(channel.shape, default=0) >= MIN_SAMPLES_PER_BEAM
        }
        if not found:
            raise InputError(f"has too few samples for a beam; it holds {list_channels(channels)}")
        first = next(iter(found.values()))
        if len(found) > MAX_SCOPE_CHANNELS and len({re.sub(r"\d+", "", key) for key in found}) == 1:
            beams = list(found.values())[: _count(math.prod(first.shape))]
            records = _stack([_load(channel)[0] for channel in beams])
            return [Trace(source, "*", records, records.shape[1], first.rate)]
        parts = [
            part for key, each in found.items() for part in _split(key * (len(found) > 1), each)
        ]
        return [Trace(source, key, *_load(part), part.rate, sample_format) for key, part in parts]


def _read_channels(file: Path) -> tuple[list[Channel], str | None]:
    """Bare numbers are read as real ones, in whichever type makes sense."""
    if file.suffix and RAW_ENDINGS.get(file.suffix.lower()) != (None, None):
        return read_channels(file, Config()), None
    kind, real = "float32", {"sensor.real_valued": True}
    try:
        channels = read_channels(file, load_config(None, real))
    except InputError as error:
        if "sample_format" not in str(error):
            raise
        kind = "int16"
        channels = read_channels(file, load_config(None, real | {"sample_format": kind}))
    size = math.prod(channels[0].shape) if len(channels) == 1 else 0
    return channels, kind if size == file.stat().st_size // np.dtype(kind).itemsize else None


def _split(key: str, channel: Channel) -> list[tuple[str, Channel]]:
    """The few rows or columns of an array are channels, as they are to `process`."""
    shape = channel.shape
    if len(shape) > 2 and shape[-1] == 2 and not channel.is_iq:
        return [(key, channel.as_pairs())]
    axis = len(shape) - 1 if shape[-1] <= MAX_SCOPE_CHANNELS else 0
    if len(shape) < 2 or shape[axis] > MAX_SCOPE_CHANNELS or (len(shape) > 2 and not axis):
        return [(key, channel)]
    return [(f"{key}/{n}".lstrip("/"), channel.take(axis, n)) for n in range(shape[axis])]


def _load(channel: Channel) -> tuple[Records, int]:
    """A matrix may hold its records as rows or as columns."""
    if len(channel.shape) != 2 or channel.shape[0] < MIN_SAMPLES_PER_BEAM:
        return _load_rows(channel)
    if channel.shape[1] < MIN_SAMPLES_PER_BEAM:
        return _load_rows(channel.transposed())
    width = min(*channel.shape, USUAL_WIDTH)
    both = _load_rows(channel), _load_rows(channel.transposed())
    return max(both, key=lambda loaded: _peak_to_mean(loaded[0], width))


def _load_rows(channel: Channel) -> tuple[Records, int]:
    *outer, length = channel.shape
    kept = min(length, MAX_SAMPLES)
    index = [slice(0, 1)] * (len(outer) - 1) + [slice(0, min(n, _count(kept))) for n in outer[-1:]]
    values = np.asarray(channel.get((*index, slice(0, kept))), np.float64)
    values = values.reshape(-1, kept, 1 + channel.is_iq)
    is_known = np.isfinite(values)
    values = np.where(is_known, values, 0.0)
    values /= np.abs(values).max() or 1.0
    mean = values.sum(axis=1, keepdims=True) / np.maximum(is_known.sum(axis=1, keepdims=True), 1)
    values = np.ascontiguousarray(np.where(is_known, values, mean), np.float32)
    return (values.view(np.complex64) if channel.is_iq else values)[..., 0], length


def _count(length: int) -> int:
    return min(max(MAX_SAMPLES // length, 1), _MAX_RECORDS)


def _stack(parts: list[Records]) -> Records:
    length = min(part.shape[1] for part in parts)
    return np.vstack([part[:, :length] for part in parts])


def _peak_to_mean(records: Records, width: int) -> float:
    power = power_of(short_spectra(centred(records), width, 1))
    return float(np.mean(power.max(axis=-1) / (power.mean(axis=-1) + TINY)))
