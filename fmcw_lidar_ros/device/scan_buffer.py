"""Collect the bytes of one scan, in any order, and give each whole beam once."""

import bisect
import dataclasses
import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.device.counters import LinkCounters
from fmcw_lidar_ros.device.packets import POINTING
from fmcw_lidar_ros.formats.channels import take_channel
from fmcw_lidar_ros.sensor.frame import Description, Frame, pattern_frame, select_beams

# Past this many holes a block takes no piece that would add one, which bounds its bookkeeping.
_MAX_RUNS = 1024
_MAX_PERIODS = 2  # A beam's time may overrun its scan, as a scanner's speed varies.


@dataclasses.dataclass(frozen=True)
class Layout:
    """How a stream's bytes divide into beams and frames. Each packet asks, so sizes are kept."""

    description: Description
    sample_type: np.dtype[Any]
    samples_per_beam: int
    frame_bytes: int
    pointing_bytes: int = 0
    """Before each beam's samples, from a device that measures directions and times."""

    @functools.cached_property
    def channels(self) -> int:
        """With a reference, its samples and the echo's take turns."""
        return 2 if self.description.sensor.reference_delay else 1

    @functools.cached_property
    def sample_bytes(self) -> int:
        return self.channels * self.sample_type.itemsize

    @functools.cached_property
    def beam_bytes(self) -> int:
        return self.pointing_bytes + self.samples_per_beam * self.sample_bytes

    @functools.cached_property
    def scan_bytes(self) -> int:
        return self.beam_bytes * self.description.scan.beams

    def position(self, beam: int, sample: int) -> int:
        """Where in its scan a payload starts. One from sample 0 on begins with any pointing."""
        return beam * self.beam_bytes + (
            sample and self.pointing_bytes + sample * self.sample_bytes
        )

    def is_between_samples(self, position: int) -> bool:
        within = position % self.beam_bytes
        samples, rest = divmod(within - self.pointing_bytes, self.sample_bytes)
        return not within or (samples > 0 and not rest)


class _Block:
    """The beams of one frame, and which of their bytes have come."""

    def __init__(self, size: int) -> None:
        self.data = np.empty(size, np.uint8).data
        self.edges: list[int] = []  # Start, end, start, end ... of the runs that are filled.
        self.changed: float | None = None

    def fill(self, start: int, piece: memoryview, now: float) -> None:
        end = start + len(piece)
        low, high = bisect.bisect_left(self.edges, start), bisect.bisect_right(self.edges, end)
        if low == high and len(self.edges) >= 2 * _MAX_RUNS:
            return
        self.data[start:end] = piece
        self.edges[low:high] = [start] * (low % 2 == 0) + [end] * (high % 2 == 0)
        self.changed = now


class ScanBuffer:
    def __init__(
        self, layout: Layout, number: int, stamp_ns: int, now: float, counters: LinkCounters
    ) -> None:
        self.number, self.stamp_ns, self._counters = number, stamp_ns, counters
        self.opened = self.changed = now
        self.missing = layout.description.scan.beams
        self._layout, self._beam_bytes = layout, layout.beam_bytes
        # An iq message adds 32 bytes or so to each beam.
        self._block_beams = max(1, layout.frame_bytes // (layout.beam_bytes + 32))
        self._blocks: dict[int, _Block] = {}
        self._given = np.zeros(self.missing, bool)

    @property
    def blocks(self) -> int:
        return len(self._blocks)

    def add(self, position: int, payload: memoryview, now: float) -> None:
        """Put bytes at their place in the scan, which they must not overrun."""
        self.changed = now
        while payload:
            index, start = divmod(position, self._block_beams * self._beam_bytes)
            block = self._blocks.get(index)
            if block is None:
                beams = min(self._block_beams, len(self._given) - index * self._block_beams)
                block = self._blocks[index] = _Block(beams * self._beam_bytes)
            count = len(block.data) - start
            block.fill(start, payload[:count], now)
            position, payload = position + count, payload[count:]

    def take(self, quiet_since: float, keep: int) -> list[Frame]:
        """The new beams of full blocks, and of those to which nothing came after `quiet_since`.

        A block with holes stays, as they may yet fill, but only the `keep` newest do.
        """
        frames, surplus = [], len(self._blocks) - keep
        for age, (index, block) in enumerate(list(self._blocks.items())):
            done = age < surplus or block.edges == [0, len(block.data)]
            if block.changed is not None and (done or block.changed <= quiet_since):
                block.changed = None
                frames += self._whole_beams(index * self._block_beams, block)
            if done:
                del self._blocks[index]
        return sorted(frames, key=lambda frame: int(frame.beam[0]))

    def _whole_beams(self, first: int, block: _Block) -> list[Frame]:
        beams = np.frombuffer(block.data, np.uint8).reshape(-1, self._beam_bytes)
        span = slice(first, first + len(beams))
        if block.edges == [0, len(block.data)] and not np.count_nonzero(self._given[span]):
            self._given[span] = True  # The usual case, and a full block is not kept.
            self.missing -= len(beams)
            return self._frames(span, beams)
        new = np.zeros(len(beams), bool)
        for start, end in zip(block.edges[::2], block.edges[1::2], strict=True):
            new[-(-start // self._beam_bytes) : end // self._beam_bytes] = True
        rows = np.flatnonzero(new & ~self._given[span])
        if not len(rows):
            return []
        self._given[first + rows] = True
        self.missing -= len(rows)
        return self._frames(first + rows, beams[rows])

    def _frames(self, beam: slice | NDArray[Any], data: NDArray[np.uint8]) -> list[Frame]:
        """The frame of these beams, given as rows of bytes, unless none is usable."""
        layout = self._layout
        lead, sample_type = layout.pointing_bytes, layout.sample_type
        block = data[:, lead:].view(sample_type.base)
        block = block.reshape(-1, layout.samples_per_beam, layout.channels, *sample_type.shape)
        where = layout.description, self.number, self.stamp_ns, beam
        if block.shape[2] == 1:
            frame = pattern_frame(*where, block[:, :, 0])
        else:
            frame = pattern_frame(*where, take_channel(block, 0), take_channel(block, 1))
        return self._pointed(frame, data[:, :lead].copy().view(POINTING.base)) if lead else [frame]

    def _pointed(self, frame: Frame, pointing: NDArray[Any]) -> list[Frame]:
        """The frame with what the device measured. A beam that cannot be placed is lost."""
        azimuth, elevation, time = pointing.T.copy()
        frame = dataclasses.replace(frame, azimuth=azimuth, elevation=elevation, time=time)
        last = _MAX_PERIODS / frame.description.scan.rate
        limits = np.array([math.tau, math.pi / 2, last], np.float32)
        with np.errstate(invalid="ignore"):
            usable = (np.abs(pointing) <= limits).all(axis=1) & (time >= 0)
        if usable.all():
            return [frame]
        row = usable.argmin()
        self._counters.lost_beams += len(usable) - int(np.count_nonzero(usable))
        self._counters.fault(
            f"beam {frame.beam[row]} has azimuth {azimuth[row]:g}, elevation {elevation[row]:g} "
            f"and time {time[row]:g}; angles must be radians, and times 0 to {last:g} s at this "
            "scan.rate"
        )
        return [select_beams(frame, usable)] if usable.any() else []
