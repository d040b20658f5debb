"""The scans that a recording lacks, by the gaps in its scans' numbers."""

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
            self._mark_missing(set(self._awaited))
        elif step > 1:
            if old := range(scan + 1, frame.scan - _MAX_LATE):
                self._mark_missing(set(self._awaited))
                self._count(old)
            self._awaited.update(range(scan + 1 + len(old), frame.scan))
            self._mark_missing({late for late in self._awaited if late < frame.scan - _MAX_LATE})

    def describe(self) -> str | None:
        """Call it at the end."""
        self._mark_missing(set(self._awaited))
        if self._missing == 1:
            return f"scan {self._first} is missing"
        return (
            f"{self._missing:,} scans are missing; the first is {self._first}"
            if self._missing
            else None
        )

    def _mark_missing(self, scans: set[int]) -> None:
        self._awaited -= scans
        self._count(sorted(scans))

    def _count(self, scans: range | list[int]) -> None:
        if scans and not self._missing:
            self._first = scans[0]
        self._missing += len(scans)
