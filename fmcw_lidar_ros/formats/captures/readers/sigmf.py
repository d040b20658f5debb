"""A SigMF recording's channels, and what its metadata says of them."""

import contextlib
import datetime
import functools
import hashlib
import itertools
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fmcw_lidar_ros.config.config import Config
from fmcw_lidar_ros.config.driver_settings import MAX_INTERLEAVED
from fmcw_lidar_ros.formats.captures.channel import Channel, Rate
from fmcw_lidar_ros.formats.captures.readers.raw import check_numbers, interleaved
from fmcw_lidar_ros.formats.captures.readers.sigmf_files import (
    META,
    find_dataset,
    is_sigmf,
    list_streams,
)
from fmcw_lidar_ros.formats.captures.stored import BLOCK_BYTES
from fmcw_lidar_ros.formats.iq.metadata import from_content
from fmcw_lidar_ros.inputs.errors import InputError, warn
from fmcw_lidar_ros.inputs.settings import Spec, convert
from fmcw_lidar_ros.inputs.text import naming
from fmcw_lidar_ros.inputs.versions import check_version
from fmcw_lidar_ros.sensor.frame import Description

METADATA_KEY = "fmcw_lidar:metadata"
_SIGMF_VERSION = 1
_MAX_STAMP_SECONDS = 2**31  # What a ROS stamp can hold.


class Segment(NamedTuple):
    """An entry of `captures`."""

    start: int
    """Samples before it in the file."""
    header_bytes: int
    unrecorded: int | None
    """Samples that the device took before it and that are not in the file, if that is stated."""
    stamp_ns: int | None


class Recording:
    """The SigMF recording or GNU Radio file at `path`. `config` serves if its metadata is lost.

    `channels` are its interleaved channels, each `samples` long, without any headers. `starts`
    gives the sample of those at which each of `segments` begins.
    """

    def __init__(self, path: Path, config: Config) -> None:
        self.path, self.dataset = path, find_dataset(path)
        meta = self.dataset.meta or self._assume_raw(config)
        self._global = info = meta["global"]
        major = re.match(r"v?(\d{1,9})", str(info.get("core:version")))
        check_version(max(1, int(major[1])) if major else None, _SIGMF_VERSION, "its SigMF format")
        dtype, is_iq = _read_datatype(info.get("core:datatype"))
        key = "core:num_channels"
        count = convert(key, _read_number(info, key, 1), 1, Spec("", 1, MAX_INTERLEAVED))
        self.offset = _read_number(info, "core:offset")
        self.segments = _read_segments(meta.get("captures"), self.offset)
        self.starts = [segment.start - self.segments[0].start for segment in self.segments]

        sample_bytes = dtype.itemsize * count * (1 + is_iq)
        end = self.dataset.samples.size - _read_number(info, "core:trailing_bytes")
        self.is_cut = self.dataset.is_cut or self.segments[-1].start * sample_bytes >= end
        stored = self.dataset.samples.within(*_between_headers(self.segments, sample_bytes, end))
        hertz = _read_number(info, "core:sample_rate", 0.0)
        rate = Rate(hertz) if hertz else None
        self.channels = [c.replace(rate=rate) for c in interleaved(stored, dtype, count, is_iq)]
        (self.samples,) = self.channels[0].shape

    @functools.cached_property
    def description(self) -> Description | None:
        """The sensor and the scan pattern, if the recording states them."""
        return from_content(self._global[METADATA_KEY]) if METADATA_KEY in self._global else None

    @property
    def is_unbroken(self) -> bool:
        """Whether it has one segment, or says that each follows on from the one before."""
        counts = {segment.unrecorded for segment in self.segments}
        return len(self.segments) == 1 or (len(counts) == 1 and None not in counts)

    def check_hash(self, may_be_cut: bool = False) -> None:
        """Refuse samples that do not match the recording's `core:sha512`.

        A file that `may_be_cut` fails too, but its beams are good, so it only gets a warning.
        """
        stored, sha512 = self.dataset.samples, str(self._global.get("core:sha512") or "")
        if not sha512 or self.dataset.is_checked or self.dataset.is_cut:
            return
        digest = hashlib.sha512()
        for offset in range(0, stored.size, BLOCK_BYTES):
            digest.update(stored.read(offset, min(BLOCK_BYTES, stored.size - offset)).data)
        if digest.hexdigest() != sha512.strip().lower():
            fault = "its samples do not match core:sha512, so they were altered or cut short"
            if not may_be_cut:
                raise InputError(f"{fault}; to read them as they are, remove that key")
            warn(f"{self.path}: {fault}")

    def _assume_raw(self, config: Config) -> dict[str, Any]:
        """Samples whose metadata is lost are read as a raw file's are."""
        driver, lost = config.driver, f"is cut short, and its {META} is lost"
        if not config.sets("sensor"):
            raise InputError(f"{lost}; give a config file with its sensor, scan and sample_format")
        number, kind = np.dtype(driver.sample_format), "r" if config.sensor.real_valued else "c"
        datatype = f"{kind}{number.kind}{8 * number.itemsize}_{driver.byte_order[0]}e"
        try:
            check_numbers(self.dataset.samples, _read_datatype(datatype)[0], config, is_sure=False)
        except InputError as error:
            raise InputError(f"{lost}; it {error}") from None
        warn(f"{self.path} {lost}; by the config, it is read as {datatype}")
        return {"global": {"core:datatype": datatype, "core:num_channels": driver.raw_channels}}


def read_sigmf(path: Path, config: Config) -> list[Channel]:
    """The channels of a recording that is read as any other file is, so it must be unbroken."""
    recording = Recording(path, config)
    recording.check_hash()
    if not recording.is_unbroken:
        raise InputError(
            f"has {len(recording.segments)} segments; only an unbroken recording can be one of a "
            "series, be cut by capture.sync, or share a capture with another file"
        )
    return [channel.replace(is_cut=recording.dataset.is_cut) for channel in recording.channels]


def read_collection(path: Path, config: Config) -> list[Channel]:
    """Each recording is a channel, or a group of them, under its name."""
    channels = []
    for name, file in list_streams(path).items():
        with naming(file):
            found = read_sigmf(file, config)
        channels += [c.replace(name=f"{name}/{c.name}" if found[1:] else name) for c in found]
    return channels


def recorded_description(path: Path, config: Config) -> Description | None:
    """What the file at `path` says of its sensor. Only SigMF can."""
    return Recording(path, config).description if is_sigmf(path) else None


def _between_headers(segments: list[Segment], sample_bytes: int, end: int) -> list[tuple[int, int]]:
    """The ranges of bytes that hold samples, in a dataset whose samples stop at byte `end`."""
    headed = [segments[0], *(each for each in segments[1:] if each.header_bytes)]
    skips = itertools.accumulate(each.header_bytes for each in headed)
    ranges = itertools.pairwise([*(each.start * sample_bytes for each in headed), end])
    return [(skip + a, min(skip + b, end)) for skip, (a, b) in zip(skips, ranges, strict=True)]


def _read_datatype(name: Any) -> tuple[np.dtype[Any], bool]:
    """The type of a number, and whether the samples are complex."""
    pattern = "([cr])(f32|f64|[iu]32|[iu]16|[iu]8)(?:_([lb])e)?"
    parts = re.fullmatch(pattern, str(name).strip().lower())
    if not parts:
        raise InputError(f"core:datatype is {name!r:.40}, not one such as 'ci16_le' or 'cf32_le'")
    order = ">" if parts[3] == "b" else "<"  # Without one, as the sigmf library reads it on a PC.
    return np.dtype(f"{order}{parts[2][0]}{int(parts[2][1:]) // 8}"), parts[1] == "c"


def _read_number(group: dict[str, Any], key: str, default: Any = 0) -> Any:
    value = group.get(key)
    checked = default if value is None else convert(key, value, default, Spec("", 0, 2**63))
    return value if type(value) is int else checked  # A count from 1970 is too long for a float.


def _read_segments(captures: Any, offset: int) -> list[Segment]:
    if not isinstance(captures or [], list) or not all(isinstance(c, dict) for c in captures or []):
        raise InputError("'captures' must be a list of objects")
    starts = [_read_number(capture, "core:sample_start") for capture in captures or [{}]]
    # Indices count from `offset`, but some writers count them from the start of the file.
    offset = offset if min(starts) >= offset else 0
    key = "core:global_index"
    segments = [
        Segment(
            start - offset,
            _read_number(capture, "core:header_bytes"),
            None if capture.get(key) is None else _read_number(capture, key) - start,
            _parse_time(capture.get("core:datetime")),
        )
        for start, capture in zip(starts, captures or [{}], strict=True)
    ]
    return sorted(segments, key=lambda segment: segment.start)


def _parse_time(text: Any) -> int | None:
    """Nanoseconds since 1970, which `datetime` alone would round to microseconds."""
    if text is None:
        return None
    pattern = r"(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d)(?:[.,](\d+))? ?(?:Z|([-+]\d\d):?(\d\d))?"
    with contextlib.suppress(ValueError, OverflowError):
        if parts := re.fullmatch(pattern, str(text).strip().upper()):
            zone = f"{parts[4] or '+00'}:{parts[5] or '00'}"
            seconds = datetime.datetime.fromisoformat(f"{parts[1]}T{parts[2]}{zone}").timestamp()
            if 0 <= seconds < _MAX_STAMP_SECONDS:
                return int(seconds) * 10**9 + int((parts[3] or "").ljust(9, "0")[:9])
    warn(
        f"core:datetime {text!r:.40} is ignored: it is not a time like 2025-01-31T12:00:00.5Z "
        "from 1970 to 2038"
    )
    return None
