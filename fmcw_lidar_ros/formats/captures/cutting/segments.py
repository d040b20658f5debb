"""Where the beams of a SigMF recording lie, by its segments and the samples lost between them."""

import itertools
import warnings
from typing import NamedTuple

from fmcw_lidar_ros.formats.captures.cutting.beams import Cut
from fmcw_lidar_ros.formats.captures.cutting.records import MAX_RECORD_RATIO
from fmcw_lidar_ros.formats.captures.readers.sigmf import Recording, Segment
from fmcw_lidar_ros.formats.captures.runs import Stamps, warn_if_cut
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.frame import Description
from fmcw_lidar_ros.sensor.sensor import Sensor

_MAX_LOST_SECONDS = 86_400  # A longer gap is a wrong index.
_MIN_PAUSE = 2.0  # Over a segment's duration. No clock that stamps a stream is always so late.


class _Span(NamedTuple):
    """Samples that were taken without a break."""

    start: int
    samples: int
    lost: int
    """All the samples that were lost before it, less any that triggers took past their beams."""
    stamp_ns: int | None


def cut_segments(recording: Recording, description: Description) -> tuple[list[Cut], Stamps]:
    """Beams lie back to back from the start of a scan, and keep their places after a loss."""
    length = description.sensor.samples_per_beam
    scan_samples = length * description.scan.beams
    losses = _find_losses(recording.segments)
    is_triggered = _is_triggered(recording, losses, description.sensor)
    losses = [0] * len(losses) if is_triggered else losses
    if sum(losses) / scan_samples / description.scan.rate > _MAX_LOST_SECONDS:
        raise InputError(
            f"core:global_index jumps by {sum(losses):,} samples, more than a day of scans; "
            "a segment that omits it counts from 0"
        )
    cuts, stamps, next_beam, end = [], {}, 0, 0
    for span in _spans(recording, losses, length, is_triggered):
        position = span.start + span.lost
        skip = -position % length  # The rest of a beam whose start was lost.
        first, end = (position + skip) // length, position + span.samples
        if span.stamp_ns is not None:
            stamps[first] = span.stamp_ns
        if starts := range(span.start + skip, span.start + span.samples - length + 1, length):
            cuts.append(Cut(len(starts), 0, starts, lost_beams=first - next_beam))
            next_beam = first + len(starts)
    if not cuts:
        raise InputError(f"holds less than one beam of {length} samples")
    recording.check_hash(may_be_cut=recording.is_cut or end % scan_samples > 0)
    _warn_of_gaps(recording, description, losses, end)
    # A clock too coarse to tell segments apart is used for the first alone.
    advances = all(a < b for a, b in itertools.pairwise(stamps.values()))
    return cuts, list(stamps.items())[: None if advances else 1]


def _find_losses(segments: list[Segment]) -> list[int]:
    """The samples that were lost just before each segment."""
    # An omitted index equals the segment's start. After a loss that would turn the count back,
    # so there it means that nothing more was lost.
    totals = [segments[0].unrecorded or 0]
    for segment in segments[1:]:
        totals.append(totals[-1] if segment.unrecorded is None else segment.unrecorded)
    return [0, *(max(0, after - before) for before, after in itertools.pairwise(totals))]


def _is_triggered(recording: Recording, losses: list[int], sensor: Sensor) -> bool:
    """Whether each segment starts at a trigger, so that the time between them is idle, not lost."""
    segments, length = recording.segments, sensor.samples_per_beam
    if recording.is_unbroken:
        return False
    *sizes, last = (b - a for a, b in itertools.pairwise([*recording.starts, recording.samples]))
    # The samples that each one's time leaves for it, where that is stated.
    rooms = [
        None if before is None or after is None else (after - before) * sensor.sample_rate / 1e9
        for before, after in itertools.pairwise(segment.stamp_ns for segment in segments)
    ]
    if len(sizes) > 1 and len(set(sizes)) == 1 and sizes[0] >= length:
        if all(losses[1:]) or all(room and room > _MIN_PAUSE * sizes[0] for room in rooms):
            return True
    elif len(sizes) == 1:
        sizes.append(last)
    # A digitizer rounds each record up.
    spare = [size % length if size >= length else length for size in sizes]
    follow_on = all(room and abs(room - size) < 1 for room, size in zip(rooms, sizes, strict=False))
    return 0 < max(spare) <= round((MAX_RECORD_RATIO - 1) * length) and not follow_on


def _spans(recording: Recording, losses: list[int], length: int, is_triggered: bool) -> list[_Span]:
    spans: list[_Span] = []
    starts, lost = recording.starts, 0
    stops = [*starts[1:], recording.samples]
    for segment, start, stop, loss in zip(recording.segments, starts, stops, losses, strict=True):
        samples, lost = min(stop, recording.samples) - start, lost + loss
        if samples <= 0:
            continue
        if is_triggered and (samples == stop - start >= length):
            spans.append(_Span(start, samples - samples % length, lost, segment.stamp_ns))
            lost -= samples % length
            continue
        # One that starts inside a beam may complete it, unless a header hides a pause.
        is_parted = segment.header_bytes and segment.unrecorded is None
        if spans and (start + lost) % length and lost == spans[-1].lost and not is_parted:
            spans[-1] = spans[-1]._replace(samples=spans[-1].samples + samples)
        else:
            spans.append(_Span(start, samples, lost, segment.stamp_ns))
    return spans


def _warn_of_gaps(
    recording: Recording, description: Description, losses: list[int], end: int
) -> None:
    """`end` counts the samples up to the last, with those that were lost."""
    path, length = recording.path, description.sensor.samples_per_beam
    scan_samples = length * description.scan.beams
    if end % scan_samples:
        warn_if_cut(path, description, *divmod(end, length))
    elif recording.is_cut:
        warnings.warn(f"{path} was cut short after {end // scan_samples} scans", stacklevel=2)
    if any(losses):
        scan = next(itertools.compress(recording.starts, losses)) // scan_samples
        warnings.warn(
            f"{path}: by core:global_index, {sum(losses):,} samples were lost, the first in scan "
            f"{scan}; later beams keep their places",
            stacklevel=2,
        )
    if recording.offset % scan_samples:
        warnings.warn(
            f"{path}: core:offset is not a whole number of scans, but the first sample is taken to "
            "start one; if this is a later part of a split recording, join the parts",
            stacklevel=2,
        )
