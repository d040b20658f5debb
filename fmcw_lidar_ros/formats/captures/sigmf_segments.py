"""A SigMF recording's segments: their places, their times, and what was lost between them."""

import contextlib
import datetime
import itertools
import re
import warnings
from typing import Any, NamedTuple

from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.settings import Spec, convert


class Segment(NamedTuple):
    start: int
    """Samples before it in the file."""
    header_bytes: int
    skew: int | None
    """Samples that the device took before it and that are not in the file, if that is stated."""
    stamp_ns: int | None


def read_number(group: dict[str, Any], key: str, default: Any) -> Any:
    value = group.get(key)
    return default if value is None else convert(key, value, default, Spec("", 0, 2**63))


def read_index(group: dict[str, Any], key: str) -> int:
    """A count that began in 1970 has more digits than a float."""
    checked: int = read_number(group, key, 0)
    return group[key] if type(group.get(key)) is int else checked


def read_segments(captures: Any, offset: int) -> list[Segment]:
    if not isinstance(captures or [], list) or not all(isinstance(c, dict) for c in captures or []):
        raise InputError("'captures' must be a list of objects")
    starts = [read_index(capture, "core:sample_start") for capture in captures or [{}]]
    # Indices count from `offset`, but some writers count them from the start of the file.
    offset = offset if min(starts) >= offset else 0
    key = "core:global_index"
    segments = [
        Segment(
            start - offset,
            read_index(capture, "core:header_bytes"),
            None if capture.get(key) is None else read_index(capture, key) - start,
            _parse_time(capture.get("core:datetime")),
        )
        for start, capture in zip(starts, captures or [{}], strict=True)
    ]
    return sorted(segments, key=lambda segment: segment.start)


def find_losses(segments: list[Segment], length: int) -> list[int]:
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


def first_loss(segments: list[Segment], losses: list[int]) -> int:
    return next(itertools.compress(segments, losses)).start - segments[0].start


def locate(
    segments: list[Segment], losses: list[int], length: int, step: int, size: int
) -> list[tuple[Segment, int, int, int]]:
    """Each segment with its place in the sensor's stream, its byte offset and its samples."""
    located: list[tuple[Segment, int, int, int]] = []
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


def advancing(stamps: dict[int, int]) -> dict[int, int]:
    """A clock too coarse to tell segments apart is used for the first alone."""
    if all(a < b for a, b in itertools.pairwise(stamps.values())):
        return stamps
    return dict(itertools.islice(stamps.items(), 1))
