"""Tell a doubled or late frame from the start of a replay's next loop.

Both bring beams that are no longer wanted. Only a replay brings all of a finished scan again,
so such frames are held until they do, or until fresh beams show that the stream went on.
"""

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.perception.scan import Scan
from fmcw_lidar_ros.sensor.frame import Frame, ScanKey, sample_bytes

_REMEMBERED_SCANS = 32  # A frame from further back is taken for a new scan.
_MAX_HELD_BYTES = 128 << 20  # So many doubles in a row can only be a replay.


class ReplayDetector:
    def __init__(self) -> None:
        self._finished: dict[ScanKey, NDArray[np.bool_]] = {}
        self._awaited: dict[ScanKey, NDArray[np.bool_]] = {}  # The beams that a replay must bring.
        self._held: dict[tuple[ScanKey, bytes], Frame] = {}
        self._held_bytes = 0
        self.paused = False
        """The stream fell silent after its last fresh beam."""

    def remember(self, scan: Scan) -> None:
        """Note that this scan is finished."""
        self._finished[scan.key] = scan.received
        if len(self._finished) > _REMEMBERED_SCANS:
            del self._finished[next(iter(self._finished))]

    def is_late(self, frame: Frame) -> bool:
        """Whether the frame's scan is finished already."""
        return frame.key in self._finished

    def hold(self, frame: Frame, open_beams: NDArray[np.bool_] | None) -> list[Frame]:
        """Hold a frame that brings nothing new. Return all held frames once they prove a replay.

        `open_beams` are those that its scan has, if that is not finished yet.
        """
        key = frame.key
        seen = self._finished[key] if open_beams is None else open_beams
        if key not in self._awaited:
            self._awaited[key] = seen.copy()
        self._awaited[key][frame.beam] = False
        if (name := (key, frame.beam.tobytes())) not in self._held:
            self._held[name] = frame
            self._held_bytes += sample_bytes(frame)
        if open_beams is not None:
            # A short bag loops before its partial scans are finished.
            is_replay = len(self._awaited) > 1 and not any(map(np.any, self._awaited.values()))
        else:
            # One frame that holds a whole scan may be a double, unless the stream had stopped.
            several = len(self._held) > 1 or (self.paused and len(frame.beam) == len(seen))
            is_replay = several and not self._awaited[key].any()
        return list(self._held.values()) if is_replay or self._held_bytes > _MAX_HELD_BYTES else []

    def release(self) -> None:
        """Let go of the held frames."""
        self._awaited, self._held, self._held_bytes, self.paused = {}, {}, 0, False

    def reset(self) -> None:
        self._finished.clear()
        self.release()
