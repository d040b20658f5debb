"""The scans that a recording lacks, by the gaps in its scans' numbers."""

import array
import itertools

from fmcw_lidar_ros.config.driver_settings import MAX_SHARDS
from fmcw_lidar_ros.perception.scan_rules import is_restart
from fmcw_lidar_ros.sensor.frame import Frame, ScanKey

_MAX_LATE = 4 * MAX_SHARDS  # Shards are recorded out of order. A scan further back is a restart.


class MissingScans:
    """Collects the numbers of the scans, separately for each time that the device started."""

    def __init__(self) -> None:
        self._newest: ScanKey | None = None
        self._numbers: list[array.array[int]] = []

    def add(self, frame: Frame) -> None:
        """Note the next frame of the recording."""
        scan, stamp_ns = self._newest or frame.key
        step, seconds = frame.scan - scan, (frame.stamp_ns - stamp_ns) / 1e9
        is_late = -_MAX_LATE < step <= 0 and seconds <= 0
        is_anew = step < 0 or is_restart(frame.description.scan, step, max(seconds, 0), _MAX_LATE)
        if not self._newest or (is_anew and not is_late):
            self._numbers.append(array.array("q"))
        if not self._newest or not is_late:
            self._newest = frame.key
        if frame.scan not in self._numbers[-1][-1:]:
            self._numbers[-1].append(frame.scan)

    def describe(self) -> str | None:
        """A message about the scans that are missing so far, if there are any."""
        gaps = [
            range(before + 1, after)
            for numbers in self._numbers
            for before, after in itertools.pairwise(sorted(numbers))
            if after > before + 1
        ]
        if (count := sum(map(len, gaps))) > 1:
            return f"{count:,} scans are missing; the first is {gaps[0].start}"
        return f"scan {gaps[0].start} is missing" if gaps else None
