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
from fmcw_lidar_ros.formats.captures.sample_file import (
    Run,
    SampleCapture,
    check_sample_rate,
    describe_samples,
    warn_if_cut,
)
from fmcw_lidar_ros.formats.captures.sigmf_channels import choose_channels
from fmcw_lidar_ros.formats.captures.sigmf_files import Recording, find_recording
from fmcw_lidar_ros.formats.channels import take_channel
from fmcw_lidar_ros.formats.iq.metadata import from_content
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.settings import Spec, convert
from fmcw_lidar_ros.inputs.versions import check_version
from fmcw_lidar_ros.sensor.frame import Description

METADATA_KEY = "fmcw_lidar:metadata"
_SIGMF_VERSION = 1
_MAX_CHANNELS = 64  # All of a beam's channels are read to take one.


class _Segment(NamedTuple):
    start: int
    """Samples before it in the file."""
    header_bytes: int
    global_index: int | None
    stamp_ns: int | None


class Stream(NamedTuple):
    """A recording's samples, as its metadata lays them out."""

    recording: Recording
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


def open_stream(path: Path) -> Stream:
    recording = find_recording(path)
    info = recording.meta["global"]
    major = re.match(r"v?(\d{1,9})", str(info.get("core:version")))
    check_version(max(1, int(major[1])) if major else None, _SIGMF_VERSION, "its SigMF format")
    count, rate = "core:num_channels", "core:sample_rate"
    return Stream(
        recording,
        *_datatype(info.get("core:datatype")),
        channels=convert(count, _number(info, count, 1), 1, Spec("", 1, _MAX_CHANNELS)),
        sample_rate=None if info.get(rate) is None else _number(info, rate, 0.0),
        segments=_segments(recording.meta.get("captures")),
        size=recording.size - _number(info, "core:trailing_bytes", 0),
    )


def open_sigmf(path: Path, config: Config) -> SampleCapture:
    stream = open_stream(path)
    info = stream.recording.meta["global"]
    recorded = from_content(info[METADATA_KEY]) if METADATA_KEY in info else None
    roles = choose_channels(stream.channels, stream.is_real, config, recorded)
    description = describe_samples(config, recorded, stream.is_real and len(roles.signal) == 1)
    if stream.sample_rate is not None:
        check_sample_rate(stream.sample_rate, description.sensor.sample_rate)
    if recorded:
        config.overrule(recorded, path)

    length = description.sensor.samples_per_beam
    segments, step, size = stream.segments, stream.step, stream.size
    runs, stamps, end = [], {}, 0
    for segment, position, offset, samples in _locate(segments, description, step, size):
        lead = -position % length  # The rest of a beam whose start was lost.
        first, beams = (position + lead) // length, max(0, (samples - lead) // length)
        if segment.stamp_ns is not None:
            stamps[first] = segment.stamp_ns
        read = functools.partial(_read_beams, stream, offset + lead * step, length)
        reference = functools.partial(read, roles.reference) if roles.reference else None
        runs.append(Run(first, beams, functools.partial(read, roles.signal), reference))
        end = position + samples
    warn_if_cut(path, description, *divmod(end, length))
    if segments[-1].start * step >= size > 0 and not end % (length * description.scan.beams):
        warnings.warn(f"{path} was cut short: its last segment has no samples", stacklevel=2)
    return SampleCapture(path, description, runs, _advancing(stamps))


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
    if not parts or not (parts[3] or parts[2].endswith("8")):
        raise InputError(f"core:datatype is {name!r:.40}, not one such as 'ci16_le' or 'cf32_le'")
    order = ">" if parts[3] == "b" else "<"
    return np.dtype(f"{order}{parts[2][0]}{int(parts[2][1:]) // 8}"), parts[1] == "r"


def _number(group: dict[str, Any], key: str, default: Any) -> Any:
    value = group.get(key)
    return default if value is None else convert(key, value, default, Spec("", 0, 2**62))


def _segments(captures: Any) -> list[_Segment]:
    if not isinstance(captures or [], list) or not all(isinstance(c, dict) for c in captures or []):
        raise InputError("'captures' must be a list of objects")
    segments = [
        _Segment(
            _number(capture, "core:sample_start", 0),
            _number(capture, "core:header_bytes", 0),
            _number(capture, "core:global_index", 0) if "core:global_index" in capture else None,
            _parse_time(capture.get("core:datetime")),
        )
        for capture in captures or [{}]
    ]
    return sorted(segments, key=lambda segment: segment.start)


def _locate(
    segments: list[_Segment], description: Description, step: int, size: int
) -> list[tuple[_Segment, int, int, int]]:
    """Each segment with its place in the sensor's stream, its byte offset and its samples."""
    length = description.sensor.samples_per_beam
    # Segments of one length come from a trigger, and the time between them is idle, not lost.
    gaps = {b.start - a.start for a, b in itertools.pairwise(segments)}
    triggered = len(segments) > 2 and len(gaps) == 1 and not gaps.pop() % length
    located: list[tuple[_Segment, int, int, int]] = []
    headers, shift = 0, -segments[0].start
    for before, segment, after in zip([None, *segments], segments, [*segments[1:], None]):  # noqa: B905
        lost = 0
        if before and None not in (before.global_index, segment.global_index):
            lost = (segment.global_index or 0) - (before.global_index or 0)
            lost -= segment.start - before.start
        if (
            lost > 0
            and not triggered
            and (segment.start + shift) % (length * description.scan.beams)
        ):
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
