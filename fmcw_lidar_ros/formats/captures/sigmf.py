"""A SigMF recording as a capture."""

import functools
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
from fmcw_lidar_ros.formats.captures.sigmf_segments import (
    Segment,
    advancing,
    find_losses,
    first_loss,
    locate,
    read_index,
    read_number,
    read_segments,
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


class Stream(NamedTuple):
    """A recording's samples, as its metadata lays them out."""

    recording: Recording
    info: dict[str, Any]
    """The metadata's global object."""
    dtype: np.dtype[Any]
    is_real: bool
    channels: int
    sample_rate: float | None
    segments: list[Segment]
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
        channels=convert(count, read_number(info, count, 1), 1, Spec("", 1, _MAX_CHANNELS)),
        sample_rate=None if info.get(rate) is None else read_number(info, rate, 0.0),
        segments=read_segments(meta.get("captures"), read_index(info, "core:offset")),
        size=recording.size - read_index(info, "core:trailing_bytes"),
    )


def recorded_description(stream: Stream) -> Description | None:
    return from_content(stream.info[METADATA_KEY]) if METADATA_KEY in stream.info else None


def check_hash(stream: Stream, may_be_cut: Path | None = None) -> None:
    """A file that was cut short fails too, and its beams are still good: that one only warns."""
    recording, sha512 = stream.recording, str(stream.info.get("core:sha512") or "")
    if not sha512 or recording.is_checked or recording.is_cut or matches_hash(recording, sha512):
        return
    fault = "its samples do not match core:sha512, so they were altered or cut short"
    if not may_be_cut:
        raise InputError(f"{fault}; to read them as they are, remove that key")
    warnings.warn(f"{may_be_cut}: {fault}", stacklevel=2)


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
    losses = find_losses(stream.segments, length)
    runs, stamps, end = [], {}, 0
    for segment, position, offset, samples in locate(
        stream.segments, losses, length, step, stream.size
    ):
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
        path, [path, *stream.recording.files], description, runs, advancing(stamps)
    )
    is_cut = stream.recording.is_cut or stream.segments[-1].start * step >= stream.size
    check_hash(stream, path if is_cut or end % scan_samples else None)
    if end % scan_samples:
        warn_if_cut(path, description, *divmod(end, length))
    elif is_cut:
        warnings.warn(f"{path} was cut short after {end // scan_samples} scans", stacklevel=2)
    if any(losses):
        scan = first_loss(stream.segments, losses) // scan_samples
        warnings.warn(
            f"{path}: by core:global_index, {sum(losses):,} samples were lost, the first in scan "
            f"{scan}; later beams keep their places",
            stacklevel=2,
        )
    if read_index(stream.info, "core:offset") % scan_samples:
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
