"""Runs of beams, read a frame at a time."""

import bisect
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.formats.captures.channel import to_native
from fmcw_lidar_ros.formats.iq.table import beams_per_message
from fmcw_lidar_ros.inputs.errors import warn
from fmcw_lidar_ros.sensor.frame import Description, Frame, pattern_frame
from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern

_READ_BYTES = 4 << 20  # Each read of a file has a fixed cost, so small frames share one.

Read = Callable[[int, int], NDArray[Any]]
Stamps = Sequence[tuple[int, int]]
"""The beams whose times are known, in order, each with its time in ns."""


class Run(NamedTuple):
    """Beams that follow each other in a file."""

    first: int
    """Counted from the first beam of the first scan."""
    beams: int
    read: Read
    """Takes a place in the run and a count, and gives those beams as (count, samples[, 2])."""
    reference: Read | None
    seconds: Callable[[int], float] | None
    """Gives the time of the beam at a place in the run, on a bench without a scanner."""


def read_frames(
    run: Run, description: Description, stamps: Stamps, frame_bytes: int
) -> Iterator[tuple[int, Frame]]:
    """The frames of `run`, each with the count of the run's beams up to its end.

    A frame has up to `frame_bytes`, and beams of one scan only. Scans are stamped from `stamps`,
    unless the run has times of its own.
    """
    channel_bytes = frame_bytes // (2 if run.reference else 1)
    frame_beams = beams_per_message(_read(run, 0, 1)[0], channel_bytes)
    block_beams = frame_beams * max(1, _READ_BYTES // frame_bytes)
    done = block_start = block_end = 0
    while done < run.beams:
        scan, beam = divmod(run.first + done, description.scan.beams)
        left = min(run.beams - done, description.scan.beams - beam)
        count = math.ceil(left / math.ceil(left / frame_beams))  # Equal parts, so none is tiny.
        if done + count > block_end:
            block_start, block_end = done, min(done + block_beams // count * count, run.beams)
            block = _read(run, block_start, block_end - block_start)
        if run.seconds:
            stamp_ns = round(run.seconds(done) * 1e9)
        else:
            stamp_ns = _scan_stamp(scan, description.scan, stamps)
        parts = [channel[done - block_start :][:count] for channel in block]
        done += count
        yield done, pattern_frame(description, scan, stamp_ns, slice(beam, beam + count), *parts)


def _scan_stamp(scan: int, pattern: ScanPattern, stamps: Stamps) -> int:
    """The time of its beam 0, from the last known time up to there, or else the first."""
    known = bisect.bisect(stamps, (scan * pattern.beams + 1,))
    beam, stamp_ns = stamps[max(0, known - 1)] if stamps else (0, 0)
    known_scan, place = divmod(beam, pattern.beams)
    later_ns = (scan - known_scan) * 1e9 / pattern.rate - pattern.time[place] * 1e9
    return max(0, stamp_ns + round(later_ns))


def _read(run: Run, first: int, count: int) -> list[NDArray[Any]]:
    """The samples, and any reference in the same type."""
    channels = [to_native(read(first, count)) for read in (run.read, run.reference) if read]
    if channels[0].dtype != channels[-1].dtype:
        return [channel.astype(np.float32, copy=False) for channel in channels]
    return channels


def warn_if_cut(
    path: Path, description: Description, beams: int, leftover: int, more: str = ""
) -> None:
    """Warn if a capture of so many `beams` and `leftover` samples ends inside a scan.

    `more` is added to the message.
    """
    scan, beam = divmod(beams, description.scan.beams)
    if beams and (beam or leftover):
        warn(
            f"{path} ends after {beam} of the {description.scan.beams} beams of scan {scan}: "
            f"it was cut short, or the scan pattern is not the one that took it{more}"
        )
