"""Where the beams of a SigMF recording lie, by its segments and the samples lost between them."""

import itertools
import warnings
from typing import NamedTuple

from fmcw_lidar_ros.formats.captures.cutting.beams import Cut
from fmcw_lidar_ros.formats.captures.readers.sigmf import Recording
from fmcw_lidar_ros.formats.captures.readers.sigmf_metadata import Segment
from fmcw_lidar_ros.formats.captures.runs import Stamps, warn_if_cut
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.frame import Description

_MAX_LOST_SECONDS = 86_400  # A longer gap is a wrong index.


class _Span(NamedTuple):
    """Samples with no loss and no header between them."""

    start: int
    samples: int
    lost: int
    """All the samples that were lost before it."""
    stamp_ns: int | None


def cut_segments(recording: Recording, description: Description) -> tuple[list[Cut], Stamps]:
    """Beams lie back to back from the start of a scan, and keep their places after a loss."""
    length = description.sensor.samples_per_beam
    scan_samples = length * description.scan.beams
    losses = _find_losses(recording.segments, length)
    if sum(losses) / scan_samples / description.scan.rate > _MAX_LOST_SECONDS:
        raise InputError(
            f"core:global_index jumps by {sum(losses):,} samples, more than a day of scans; "
            "a segment that omits it counts from 0"
        )
    cuts, stamps, next_beam, end = [], {}, 0, 0
    for span in _spans(recording, losses, length):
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


def _find_losses(segments: list[Segment], length: int) -> list[int]:
    """The samples that were lost just before each segment."""
    # An omitted index equals the segment's start. After a loss that would turn the count back,
    # so there it means that nothing more was lost.
    totals = [segments[0].unrecorded or 0]
    for segment in segments[1:]:
        totals.append(totals[-1] if segment.unrecorded is None else segment.unrecorded)
    losses = [max(0, after - before) for before, after in itertools.pairwise(totals)]
    # Segments of one length, each after a pause, come from a trigger: that time is idle, not lost.
    sizes = {b.start - a.start for a, b in itertools.pairwise(segments)}
    if len(segments) > 2 and all(losses) and len(sizes) == 1 and not sizes.pop() % length:
        return [0] * len(segments)
    return [0, *losses]


def _spans(recording: Recording, losses: list[int], length: int) -> list[_Span]:
    spans: list[_Span] = []
    starts, totals = recording.starts, itertools.accumulate(losses)
    for segment, start, stop, lost in zip(
        recording.segments, starts, [*starts[1:], None], totals, strict=True
    ):
        samples = recording.samples_from(start)
        samples = samples if stop is None else min(samples, stop - start)
        if not samples:
            continue
        if spans and (start + lost) % length:  # It starts inside a beam, which may yet be whole.
            last, headers = spans[-1], recording.header_bytes_before
            if lost == last.lost and headers(start) == headers(last.start):
                spans[-1] = last._replace(samples=last.samples + samples)
                continue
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
