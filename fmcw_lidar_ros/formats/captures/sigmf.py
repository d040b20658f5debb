"""A SigMF recording as a capture."""

import contextlib
import datetime
import functools
import itertools
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.config.config import Config
from fmcw_lidar_ros.formats.captures.readers.raw import GLANCE, check_floats
from fmcw_lidar_ros.formats.captures.sample_file import (
    Run,
    SampleCapture,
    check_sample_rate,
    describe_samples,
    warn_if_cut,
)
from fmcw_lidar_ros.formats.captures.sigmf_channels import choose_channels
from fmcw_lidar_ros.formats.captures.sigmf_files import (
    META,
    Recording,
    find_recording,
    matches_hash,
)
from fmcw_lidar_ros.formats.channels import take_channel
from fmcw_lidar_ros.formats.iq.metadata import from_content
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.settings import Spec, convert
from fmcw_lidar_ros.inputs.versions import check_version
from fmcw_lidar_ros.sensor.frame import Description

METADATA_KEY = "fmcw_lidar:metadata"
_SIGMF_VERSION = 1
_LONGEST_LOSS = 86_400  # Seconds.
_MAX_CHANNELS = 64  # All of a beam's channels are read to take one.


class _Segment(NamedTuple):
    start: int
    """Samples before it in the file."""
    header_bytes: int
    skew: int | None
    """Samples that the device took before it and that are not in the file, if that is stated."""
    stamp_ns: int | None


class Stream(NamedTuple):
    """A recording's samples, as its metadata lays them out."""

    recording: Recording
    info: dict[str, Any]
    """The metadata's global object."""
    dtype: np.dtype[Any]
    is_real: bool
    channels: int
    sample_rate: float | None
    segments: list[_Segment]
    size: int
    """Bytes up to the end of the samples."""

    @property
    def step(self) -> int:
        """Bytes from one instant to the next."""
        return self.dtype.itemsize * self.channels * (1 if self.is_real else 2)

    def read(self, offset: int, count: int) -> NDArray[Any]:
        """(count, channels) from a byte offset, with a last axis of 2 if complex."""
        values = np.frombuffer(self.recording.read(offset, count * self.step), self.dtype)
        return values.reshape(count, self.channels, *(() if self.is_real else (2,)))


def open_stream(path: Path, config: Config) -> Stream:
    recording = find_recording(path)
    meta = recording.meta or _assume_raw(path, recording, config)
    info = meta["global"]
    major = re.match(r"v?(\d{1,9})", str(info.get("core:version")))
    check_version(max(1, int(major[1])) if major else None, _SIGMF_VERSION, "its SigMF format")
    count, rate = "core:num_channels", "core:sample_rate"
    return Stream(
        recording,
        info,
        *_datatype(info.get("core:datatype")),
        channels=convert(count, _number(info, count, 1), 1, Spec("", 1, _MAX_CHANNELS)),
        sample_rate=None if info.get(rate) is None else _number(info, rate, 0.0),
        segments=_segments(meta.get("captures"), _index(info, "core:offset")),
        size=recording.size - _index(info, "core:trailing_bytes"),
    )


def recorded_description(stream: Stream) -> Description | None:
    return from_content(stream.info[METADATA_KEY]) if METADATA_KEY in stream.info else None


def check_hash(stream: Stream) -> None:
    recording, sha512 = stream.recording, stream.info.get("core:sha512")
    if sha512 and not (
        recording.is_checked or recording.is_cut or matches_hash(recording, str(sha512))
    ):
        raise InputError(
            "its samples do not match core:sha512, so they were altered or cut short; "
            "to read them as they are, remove that key"
        )


def open_sigmf(path: Path, config: Config) -> SampleCapture:
    stream = open_stream(path, config)
    recorded = recorded_description(stream)
    roles = choose_channels(stream.channels, stream.is_real, config, recorded)
    description = describe_samples(config, recorded, stream.is_real and len(roles.signal) == 1)
    if stream.sample_rate is not None:
        check_sample_rate(stream.sample_rate, description.sensor.sample_rate)
    if recorded:
        config.overrule(recorded, path)

    length = description.sensor.samples_per_beam
    scan_samples, step = length * description.scan.beams, stream.step
    losses = _losses(stream.segments, length)
    runs, stamps, end = [], {}, 0
    for segment, position, offset, samples in _locate(stream, losses, length):
        lead = -position % length  # The rest of a beam whose start was lost.
        first, beams = (position + lead) // length, max(0, (samples - lead) // length)
        if segment.stamp_ns is not None:
            stamps[first] = segment.stamp_ns
        read = functools.partial(_read_beams, stream, offset + lead * step, length)
        reference = functools.partial(read, roles.reference) if roles.reference else None
        runs.append(Run(first, beams, functools.partial(read, roles.signal), reference))
        end = position + samples
    if sum(losses) / scan_samples / description.scan.rate > _LONGEST_LOSS:
        raise InputError(
            f"core:global_index jumps by {sum(losses):,} samples, more than a day of scans; "
            "a segment that omits it counts from 0"
        )
    capture = SampleCapture(
        path, [path, *stream.recording.files], description, runs, _advancing(stamps)
    )
    if end % scan_samples:  # A cut would fail the hash, and its beams are still good.
        warn_if_cut(path, description, *divmod(end, length))
    elif stream.recording.is_cut or stream.segments[-1].start * step >= stream.size:
        warnings.warn(f"{path} was cut short after {end // scan_samples} scans", stacklevel=2)
    else:
        check_hash(stream)
    if any(losses):
        scan = _first_loss(stream.segments, losses) // scan_samples
        warnings.warn(
            f"{path}: by core:global_index, {sum(losses):,} samples were lost, the first in scan "
            f"{scan}; later beams keep their places",
            stacklevel=2,
        )
    if _index(stream.info, "core:offset") % scan_samples:
        warnings.warn(
            f"{path}: core:offset is not a whole number of scans, but the first sample is taken to "
            "start one; if this is a later part of a split recording, join the parts",
            stacklevel=2,
        )
    return capture


def _assume_raw(path: Path, recording: Recording, config: Config) -> dict[str, Any]:
    """Samples whose metadata is lost are read as a raw file's are."""
    number = {"float32": "f32", "int16": "i16"}[config.driver.sample_format]
    datatype = f"{'r' if config.sensor.real_valued else 'c'}{number}_le"
    lost = f"is cut short, and its {META} is lost"
    if not config.sets("sensor"):
        raise InputError(f"{lost}; give a config file with its sensor, scan and sample_format")
    try:
        if number == "f32" and recording.size:
            check_floats(bytes(recording.read(0, min(GLANCE, recording.size))))
    except InputError as error:
        raise InputError(f"{lost}; it {error}") from None
    warnings.warn(f"{path} {lost}; by the config, it is read as {datatype}", stacklevel=2)
    return {"global": {"core:datatype": datatype}}


def _read_beams(
    stream: Stream, offset: int, length: int, channels: tuple[int, ...], first: int, count: int
) -> NDArray[Any]:
    block = stream.read(offset + first * length * stream.step, count * length)
    block = block.reshape(count, length, *block.shape[1:])
    if len(channels) == 2:
        return block.take(channels, axis=2)
    return block[:, :, 0] if stream.channels == 1 else take_channel(block, channels[0])


def _datatype(name: Any) -> tuple[np.dtype[Any], bool]:
    pattern = "([cr])(f32|f64|[iu]32|[iu]16|[iu]8)(?:_([lb])e)?"
    parts = re.fullmatch(pattern, str(name).strip().lower())
    if not parts:
        raise InputError(f"core:datatype is {name!r:.40}, not one such as 'ci16_le' or 'cf32_le'")
    order = ">" if parts[3] == "b" else "<"  # Without one, as the sigmf library reads it on a PC.
    return np.dtype(f"{order}{parts[2][0]}{int(parts[2][1:]) // 8}"), parts[1] == "r"


def _number(group: dict[str, Any], key: str, default: Any) -> Any:
    value = group.get(key)
    return default if value is None else convert(key, value, default, Spec("", 0, 2**63))


def _index(group: dict[str, Any], key: str) -> int:
    """A count that began in 1970 has more digits than a float."""
    checked: int = _number(group, key, 0)
    return group[key] if type(group.get(key)) is int else checked


def _segments(captures: Any, offset: int) -> list[_Segment]:
    if not isinstance(captures or [], list) or not all(isinstance(c, dict) for c in captures or []):
        raise InputError("'captures' must be a list of objects")
    starts = [_index(capture, "core:sample_start") for capture in captures or [{}]]
    # Indices count from `offset`, but some writers count them from the start of the file.
    offset = offset if min(starts) >= offset else 0
    key = "core:global_index"
    segments = [
        _Segment(
            start - offset,
            _index(capture, "core:header_bytes"),
            None if capture.get(key) is None else _index(capture, key) - start,
            _parse_time(capture.get("core:datetime")),
        )
        for start, capture in zip(starts, captures or [{}], strict=True)
    ]
    return sorted(segments, key=lambda segment: segment.start)


def _losses(segments: list[_Segment], length: int) -> list[int]:
    """The samples that were lost just before each segment."""
    # An omitted index equals the segment's start. After a loss that would turn the count back,
    # so there it means that nothing more was lost.
    skews = [segments[0].skew or 0]
    for segment in segments[1:]:
        skews.append(skews[-1] if segment.skew is None else segment.skew)
    losses = [max(0, after - before) for before, after in itertools.pairwise(skews)]
    # Segments of one length, each after a pause, come from a trigger: that time is idle, not lost.
    sizes = {b.start - a.start for a, b in itertools.pairwise(segments)}
    if len(segments) > 2 and all(losses) and len(sizes) == 1 and not sizes.pop() % length:
        return [0] * len(segments)
    return [0, *losses]


def _first_loss(segments: list[_Segment], losses: list[int]) -> int:
    return next(itertools.compress(segments, losses)).start - segments[0].start


def _locate(stream: Stream, losses: list[int], length: int) -> list[tuple[_Segment, int, int, int]]:
    """Each segment with its place in the sensor's stream, its byte offset and its samples."""
    segments, step, size = stream.segments, stream.step, stream.size
    located: list[tuple[_Segment, int, int, int]] = []
    headers, shift = 0, -segments[0].start
    for segment, lost, after in zip(segments, losses, [*segments[1:], None], strict=True):
        shift += lost
        headers += segment.header_bytes
        position, offset = segment.start + shift, headers + segment.start * step
        samples = (size - offset) // step
        samples = min(samples, after.start - segment.start) if after else samples
        if samples <= 0:
            continue
        if located and position % length:
            earlier, start, at, count = located[-1]
            if (start + count, at + count * step) == (position, offset):  # One beam spans both.
                located[-1] = earlier, start, at, count + samples
                continue
        located.append((segment, position, offset, samples))
    return located


def _parse_time(text: Any) -> int | None:
    """Nanoseconds since 1970, which `datetime` alone would round to microseconds."""
    if text is None:
        return None
    pattern = r"(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d)(?:[.,](\d+))? ?(?:Z|([-+]\d\d):?(\d\d))?"
    with contextlib.suppress(ValueError, OverflowError):
        if parts := re.fullmatch(pattern, str(text).strip().upper()):
            zone = f"{parts[4] or '+00'}:{parts[5] or '00'}"
            seconds = datetime.datetime.fromisoformat(f"{parts[1]}T{parts[2]}{zone}").timestamp()
            if 0 <= seconds < 2**31:  # What a ROS stamp can hold.
                return int(seconds) * 10**9 + int((parts[3] or "").ljust(9, "0")[:9])
    warnings.warn(
        f"core:datetime {text!r:.40} is ignored: it is not a time like 2025-01-31T12:00:00.5Z "
        "from 1970 to 2038",
        stacklevel=2,
    )
    return None


def _advancing(stamps: dict[int, int]) -> dict[int, int]:
    """A clock too coarse to tell segments apart is used for the first alone."""
    if all(a < b for a, b in itertools.pairwise(stamps.values())):
        return stamps
    return dict(itertools.islice(stamps.items(), 1))
