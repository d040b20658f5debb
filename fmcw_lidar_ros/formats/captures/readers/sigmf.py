"""A SigMF recording's channels, and what its metadata says of them."""

import bisect
import functools
import itertools
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.config.config import Config
from fmcw_lidar_ros.formats.captures.channel import Channel, Index, Rate
from fmcw_lidar_ros.formats.captures.readers.raw import HEAD_BYTES, check_floats
from fmcw_lidar_ros.formats.captures.readers.sigmf_files import (
    META,
    Dataset,
    find_dataset,
    matches_hash,
)
from fmcw_lidar_ros.formats.captures.readers.sigmf_metadata import (
    read_datatype,
    read_index,
    read_number,
    read_segments,
)
from fmcw_lidar_ros.formats.captures.timebase import RATE_TOLERANCE
from fmcw_lidar_ros.formats.channels import take_channel
from fmcw_lidar_ros.formats.iq.metadata import from_content
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.settings import Spec, convert
from fmcw_lidar_ros.inputs.versions import check_version
from fmcw_lidar_ros.sensor.frame import Description

METADATA_KEY = "fmcw_lidar:metadata"
SIGMF_ENDINGS = (".sigmf", ".sigmf-meta")  # Of a recording that is one of several files.
_SIGMF_VERSION = 1
_MAX_CHANNELS = 64  # All of a beam's channels are read to take one.


class Recording:
    """Its samples are counted from the start of its first segment."""

    def __init__(self, path: Path, config: Config) -> None:
        self.path, self.dataset = path, find_dataset(path)
        meta = self.dataset.meta or _assume_raw(path, self.dataset, config)
        self._global = info = meta["global"]
        major = re.match(r"v?(\d{1,9})", str(info.get("core:version")))
        check_version(max(1, int(major[1])) if major else None, _SIGMF_VERSION, "its SigMF format")
        self._dtype, self._is_real = read_datatype(info.get("core:datatype"))
        key = "core:num_channels"
        self._channel_count = convert(key, read_number(info, key, 1), 1, Spec("", 1, _MAX_CHANNELS))
        self._sample_rate = read_number(info, "core:sample_rate", 0.0)
        self._sample_bytes = self._dtype.itemsize * self._channel_count * (2 - self._is_real)
        self._end = self.dataset.size - read_index(info, "core:trailing_bytes")
        self.offset = read_index(info, "core:offset")
        self.segments = read_segments(meta.get("captures"), self.offset)
        self.starts = [segment.start - self.segments[0].start for segment in self.segments]
        self._header_bytes = list(itertools.accumulate(s.header_bytes for s in self.segments))

    @functools.cached_property
    def description(self) -> Description | None:
        return from_content(self._global[METADATA_KEY]) if METADATA_KEY in self._global else None

    @property
    def is_cut(self) -> bool:
        return self.dataset.is_cut or self.segments[-1].start * self._sample_bytes >= self._end

    def channels(self) -> list[Channel]:
        """They are named by their indices. No slice of them may span a segment's header."""
        rate = Rate(self._sample_rate, RATE_TOLERANCE) if self._sample_rate else None
        shape = (self.samples_from(0),)
        return [
            Channel(str(n), shape, functools.partial(self._get, n), not self._is_real, rate)
            for n in range(self._channel_count)
        ]

    def samples_from(self, sample: int) -> int:
        """How many the dataset has room for from this one on."""
        return max(0, (self._end - self._byte_offset(sample)) // self._sample_bytes)

    def header_bytes_before(self, sample: int) -> int:
        return self._header_bytes[bisect.bisect(self.starts, sample) - 1]

    def _byte_offset(self, sample: int) -> int:
        in_file = self.segments[0].start + sample
        return self.header_bytes_before(sample) + in_file * self._sample_bytes

    def check_hash(self, may_be_cut: bool = False) -> None:
        """A file that was cut short fails too, but its beams are good: that one only warns."""
        dataset, sha512 = self.dataset, str(self._global.get("core:sha512") or "")
        if not sha512 or dataset.is_checked or dataset.is_cut or matches_hash(dataset, sha512):
            return
        fault = "its samples do not match core:sha512, so they were altered or cut short"
        if not may_be_cut:
            raise InputError(f"{fault}; to read them as they are, remove that key")
        warnings.warn(f"{self.path}: {fault}", stacklevel=2)

    def _get(self, channel: int, index: Index) -> NDArray[Any]:
        first, count = index[0].start, index[0].stop - index[0].start
        data = self.dataset.read(self._byte_offset(first), count * self._sample_bytes)
        shape = (1, count, self._channel_count, *(() if self._is_real else (2,)))
        block = np.frombuffer(data, self._dtype).reshape(shape)
        if self._is_real or self._channel_count == 1:
            return block[0, :, channel]
        return np.asarray(take_channel(block, channel)[0])


def read_sigmf(path: Path, config: Config) -> list[Channel]:
    """For a recording whose segments will not be followed, so that it may have only one."""
    recording = Recording(path, config)
    recording.check_hash()
    if len(recording.segments) > 1:
        raise InputError(
            f"has {len(recording.segments)} segments; only an unbroken recording can be one of a "
            "series, be cut by capture.sync, or share a capture with another file"
        )
    return [channel.replace(is_cut=recording.dataset.is_cut) for channel in recording.channels()]


def recorded_description(path: Path, config: Config) -> Description | None:
    """What one of a capture's files says of its sensor. Only SigMF can."""
    return Recording(path, config).description if path.suffix.lower() in SIGMF_ENDINGS else None


def _assume_raw(path: Path, dataset: Dataset, config: Config) -> dict[str, Any]:
    """Samples whose metadata is lost are read as a raw file's are."""
    number = {"float32": "f32", "int16": "i16"}[config.driver.sample_format]
    datatype = f"{'r' if config.sensor.real_valued else 'c'}{number}_le"
    lost = f"is cut short, and its {META} is lost"
    if not config.sets("sensor"):
        raise InputError(f"{lost}; give a config file with its sensor, scan and sample_format")
    try:
        if number == "f32" and dataset.size:
            check_floats(bytes(dataset.read(0, min(HEAD_BYTES, dataset.size))))
    except InputError as error:
        raise InputError(f"{lost}; it {error}") from None
    warnings.warn(f"{path} {lost}; by the config, it is read as {datatype}", stacklevel=2)
    return {"global": {"core:datatype": datatype}}
