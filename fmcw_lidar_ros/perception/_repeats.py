"""Tell a doubled or late frame from the start of a replay's next loop.

Both bring beams of a scan that is already finished. Only a replay brings all of that scan again,
so such frames are held until they do, or until fresh beams show that the stream went on.
"""

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.model._frame import Frame
from fmcw_lidar_ros.perception._scan import Scan

REMEMBERED_SCANS = 32
MAX_HELD_BYTES = 128 << 20

_Key = tuple[int, int]


class Repeats:
    def __init__(self) -> None:
        self._finished: dict[_Key, NDArray[np.bool_]] = {}
        self._awaited: dict[_Key, NDArray[np.bool_]] = {}
        self._held: dict[tuple[_Key, bytes], Frame] = {}
        self._held_bytes = 0
        self._paused = False

    def remember(self, scan: Scan) -> None:
        self._finished[scan.number, scan.stamp_ns] = scan.received
        if len(self._finished) > REMEMBERED_SCANS:
            del self._finished[next(iter(self._finished))]

    def is_finished(self, frame: Frame) -> bool:
        return (frame.scan, frame.stamp_ns) in self._finished

    def hold(self, frame: Frame) -> list[Frame]:
        """Hold a frame of a finished scan. Return all held frames once they prove a replay."""
        key = frame.scan, frame.stamp_ns
        if key not in self._awaited:
            self._awaited[key] = self._finished[key].copy()
        self._awaited[key][frame.beam] = False
        if (name := (key, frame.beam.tobytes())) not in self._held:
            self._held[name] = frame
            self._held_bytes += frame.samples.nbytes
        # One frame that holds a whole scan may be a double, unless the stream had stopped.
        is_whole = len(frame.beam) == len(self._finished[key])
        several = len(self._held) > 1 or (self._paused and is_whole)
        if (several and not self._awaited[key].any()) or self._held_bytes > MAX_HELD_BYTES:
            return list(self._held.values())
        return []

    def drop(self, paused: bool = False) -> int:
        """Let go of the held frames and return how many beams they had."""
        beams = sum(len(frame.beam) for frame in self._held.values())
        self._awaited, self._held, self._held_bytes, self._paused = {}, {}, 0, paused
        return beams

    def forget(self) -> None:
        self._finished.clear()
        self.drop()
