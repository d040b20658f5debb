"""Collect the bytes of one scan, in any order, and give each whole beam once."""

import bisect

import numpy as np

from fmcw_lidar_ros.device.counters import LinkCounters
from fmcw_lidar_ros.device.layout import ScanLayout
from fmcw_lidar_ros.formats.iq.table import COLUMN_BYTES
from fmcw_lidar_ros.sensor.frame import Frame

# Past this many holes a block takes no piece that would add one, which bounds its bookkeeping.
_MAX_RUNS = 1024


class _Block:
    """The beams of one frame, and which of their bytes have come."""

    def __init__(self, size: int) -> None:
        self.data = np.empty(size, np.uint8).data
        self.edges: list[int] = []  # Start, end, start, end ... of the runs that are filled.
        self.changed, self.has_new_bytes = 0.0, False

    @property
    def is_full(self) -> bool:
        return self.edges == [0, len(self.data)]

    def fill(self, start: int, piece: memoryview, now: float) -> None:
        end = start + len(piece)
        low, high = bisect.bisect_left(self.edges, start), bisect.bisect_right(self.edges, end)
        if low == high and len(self.edges) >= 2 * _MAX_RUNS:
            return
        self.data[start:end] = piece
        self.edges[low:high] = [start] * (low % 2 == 0) + [end] * (high % 2 == 0)
        self.changed, self.has_new_bytes = now, True


class ScanBuffer:
    """The scan with this `number` and stamp, whose first bytes came at `now` seconds.

    It is held in blocks of one frame each. `missing` counts the beams that have not been given.
    """

    def __init__(
        self, layout: ScanLayout, number: int, stamp_ns: int, now: float, counters: LinkCounters
    ) -> None:
        self.number, self.stamp_ns, self._counters = number, stamp_ns, counters
        self.opened = self.changed = now
        self.missing = layout.description.scan.beams
        self._layout, self._beam_bytes = layout, layout.beam_bytes
        self._block_beams = max(1, layout.frame_bytes // (layout.beam_bytes + COLUMN_BYTES))
        self._blocks: dict[int, _Block] = {}
        self._given = np.zeros(self.missing, bool)

    @property
    def blocks(self) -> int:
        """How many blocks it holds."""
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
            done = age < surplus or block.is_full
            if block.has_new_bytes and (done or block.changed <= quiet_since):
                block.has_new_bytes = False
                frames += self._whole_beams(index * self._block_beams, block)
            if done:
                del self._blocks[index]
        return sorted(frames, key=lambda frame: int(frame.beam[0]))

    def _whole_beams(self, first: int, block: _Block) -> list[Frame]:
        beams = np.frombuffer(block.data, np.uint8).reshape(-1, self._beam_bytes)
        key, span = (self.number, self.stamp_ns), slice(first, first + len(beams))
        if block.is_full and not np.count_nonzero(self._given[span]):
            self._given[span] = True  # The usual case, and a full block is not kept.
            self.missing -= len(beams)
            return self._layout.to_frames(key, span, beams, self._counters)
        new = np.zeros(len(beams), bool)
        for start, end in zip(block.edges[::2], block.edges[1::2], strict=True):
            new[-(-start // self._beam_bytes) : end // self._beam_bytes] = True
        rows = np.flatnonzero(new & ~self._given[span])
        if not len(rows):
            return []
        self._given[first + rows] = True
        self.missing -= len(rows)
        return self._layout.to_frames(key, first + rows, beams[rows], self._counters)
