"""Turn pieces of scans, which may be lost, doubled or out of order, into frames in scan order."""

import math

from fmcw_lidar_ros.device.counters import LinkCounters
from fmcw_lidar_ros.device.layout import ScanLayout
from fmcw_lidar_ros.device.scan_buffer import ScanBuffer
from fmcw_lidar_ros.perception.scan_rules import (
    MAX_OPEN_IN_DRIVER,
    REORDER_TIME,
    is_restart,
    packet_timeout,
    reorder_window,
    scans_ahead,
)
from fmcw_lidar_ros.sensor.frame import Frame

_MAX_OPEN_BYTES = 32 << 20  # Of the oldest scan's unfinished frames; twice that for all scans.


class Assembler:
    """Assembles scans of this `layout`, and adds what is lost or late to `counters`.

    `now` is the time of any steady clock, in seconds.
    """

    def __init__(self, layout: ScanLayout, counters: LinkCounters) -> None:
        self.layout, self._counters = layout, counters
        self._pattern = pattern = layout.description.scan
        self._timeout, self._window = packet_timeout(pattern), reorder_window(pattern)
        self._max_blocks = _MAX_OPEN_BYTES // max(layout.frame_bytes, layout.beam_bytes)
        self._open: list[ScanBuffer] = []
        self._closed: ScanBuffer | None = None  # The latest.
        self._stamps: dict[int, int] = {}  # Of recent scans, by number.
        self._frames: list[Frame] = []

    def add(self, scan: int, stamp_ns: int, position: int, payload: memoryview, now: float) -> None:
        """Take a `payload` that starts at byte `position` of this `scan`."""
        for buffer in self._open:
            if buffer.number == scan and buffer.stamp_ns == stamp_ns:
                break
        else:
            if not self._admit(scan, stamp_ns, now):
                self._counters.late_packets += 1
                return
            buffer = ScanBuffer(self.layout, scan, stamp_ns, now, self._counters)
            self._open.append(buffer)
            self._open.sort(key=lambda other: scans_ahead(other.number, scan))
        blocks = buffer.blocks
        buffer.add(position, payload, now)
        if buffer.blocks > blocks:
            self._make_room()

    def take(self, now: float) -> list[Frame]:
        """The frames that are ready. None of a scan follows one of a later scan."""
        quiet_since = now - REORDER_TIME
        while self._open:
            oldest = self._open[0]
            is_next = self._closed and scans_ahead(oldest.number, self._closed.number) == 1
            if not is_next and oldest.opened > quiet_since:
                break
            self._frames += oldest.take(quiet_since, self._max_blocks)
            overtaken = len(self._open) > 1 and oldest.changed <= quiet_since
            if oldest.missing and not overtaken and now - oldest.changed < self._timeout:
                break
            self._close_oldest()
        frames, self._frames = self._frames, []
        return frames

    def flush(self) -> list[Frame]:
        """At the end of a stream, give all whole beams that are left."""
        self._close_all()
        return self.take(math.inf)

    def _admit(self, scan: int, stamp_ns: int, now: float) -> bool:
        """Tell a new scan from a late packet, and start afresh if the device did."""
        if newest := self._open[-1] if self._open else self._closed:
            quiet = now - max(buffer.changed for buffer in (newest, *self._open))
            is_late = self._closed and scans_ahead(scan, self._closed.number) <= 0
            if (
                is_restart(self._pattern, scans_ahead(scan, newest.number), quiet, self._window)
                or self._stamps.get(scan, stamp_ns) != stamp_ns
                or (is_late and quiet >= self._timeout)
            ):
                self._close_all()
                self._counters.restarts += 1
            elif is_late:
                return False
        self._stamps[scan] = stamp_ns
        if len(self._stamps) > self._window + MAX_OPEN_IN_DRIVER:
            del self._stamps[next(iter(self._stamps))]
        return True

    def _make_room(self) -> None:
        while len(self._open) > 1 and (
            len(self._open) > MAX_OPEN_IN_DRIVER
            or sum(buffer.blocks for buffer in self._open) > 2 * self._max_blocks
        ):
            self._close_oldest()
        if self._open[0].blocks > self._max_blocks:
            self._frames += self._open[0].take(-math.inf, self._max_blocks)

    def _close_oldest(self) -> None:
        oldest = self._open.pop(0)
        self._frames += oldest.take(math.inf, 0)
        unseen = scans_ahead(oldest.number, self._closed.number) - 1 if self._closed else 0
        self._counters.lost_beams += oldest.missing + unseen * self._pattern.beams
        self._closed = oldest

    def _close_all(self) -> None:
        while self._open:
            self._close_oldest()
        self._closed = None
        self._stamps.clear()
