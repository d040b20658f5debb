"""The scans that a recording lacks, by the gaps in its scans' numbers."""

import math

from fmcw_lidar_ros.config.driver_settings import MAX_SHARDS
from fmcw_lidar_ros.perception.scan_rules import is_restart
from fmcw_lidar_ros.sensor.frame import Frame

_MAX_LATE = 4 * MAX_SHARDS  # Shards are recorded out of order. A scan further back is a restart.


class MissingScans:
    def __init__(self) -> None:
        self._newest: tuple[int, int] | None = None
        self._awaited: set[int] = set()
        self._missing = self._first = 0

    def add(self, frame: Frame) -> None:
        scan, stamp_ns = self._newest or (frame.scan, frame.stamp_ns)
        step, seconds = frame.scan - scan, (frame.stamp_ns - stamp_ns) / 1e9
        if self._newest and -_MAX_LATE < step <= 0 and seconds <= 0:
            self._awaited.discard(frame.scan)
            return
        self._newest = frame.scan, frame.stamp_ns
        if step < 0 or is_restart(frame.description.scan, step, max(seconds, 0), _MAX_LATE):
            self._give_up(math.inf)
        elif step > 1:
            awaited = range(max(scan + 1, frame.scan - _MAX_LATE), frame.scan)
            self._give_up(frame.scan - _MAX_LATE, range(scan + 1, awaited.start))
            self._awaited.update(awaited)

    def describe(self) -> str | None:
        """Call it at the end."""
        self._give_up(math.inf)
        if self._missing > 1:
            return f"{self._missing:,} scans are missing; the first is {self._first}"
        return f"scan {self._first} is missing" if self._missing else None

    def _give_up(self, before: float, others: range = range(0)) -> None:
        """Count as missing the awaited scans before that number, and these others."""
        overdue = {scan for scan in self._awaited if scan < before}
        if not self._missing:
            self._first = min(overdue, default=others.start)
        self._awaited -= overdue
        self._missing += len(overdue) + len(others)
