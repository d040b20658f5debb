"""The values in a SigMF recording's metadata.

The `sigmf` library would add 0.13 s and 11 MB to every start, and still need these checks: it takes
any text with a 16 in it for a datatype, cuts a time to microseconds, and refuses a time zone.
"""

import contextlib
import datetime
import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.settings import Spec, convert

_MAX_STAMP_SECONDS = 2**31  # What a ROS stamp can hold.


class Segment(NamedTuple):
    """An entry of `captures`."""

    start: int
    """Samples before it in the file."""
    header_bytes: int
    unrecorded: int | None
    """Samples that the device took before it and that are not in the file, if that is stated."""
    stamp_ns: int | None


def read_datatype(name: Any) -> tuple[np.dtype[Any], bool]:
    """The type of a number, and whether the samples are real."""
    pattern = "([cr])(f32|f64|[iu]32|[iu]16|[iu]8)(?:_([lb])e)?"
    parts = re.fullmatch(pattern, str(name).strip().lower())
    if not parts:
        raise InputError(f"core:datatype is {name!r:.40}, not one such as 'ci16_le' or 'cf32_le'")
    order = ">" if parts[3] == "b" else "<"  # Without one, as the sigmf library reads it on a PC.
    return np.dtype(f"{order}{parts[2][0]}{int(parts[2][1:]) // 8}"), parts[1] == "r"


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
    warnings.warn(
        f"core:datetime {text!r:.40} is ignored: it is not a time like 2025-01-31T12:00:00.5Z "
        "from 1970 to 2038",
        stacklevel=2,
    )
    return None
