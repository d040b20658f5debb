"""A stored capture as a source, played in its own time."""

import time
from collections.abc import Generator

from fmcw_lidar_ros.config.config import Config
from fmcw_lidar_ros.formats.captures.capture import open_capture
from fmcw_lidar_ros.sensor.frame import Frame, move_frame


class CaptureSource:
    """Gives each frame when its last beam would have been fired."""

    live = False
    _MAX_LAG = 1.0  # Further behind, it stops trying to catch up.

    def __init__(self, config: Config, frame_bytes: int) -> None:
        self.trouble = ""
        self._capture = open_capture(config.driver.source, config)
        self._settings = config.driver
        self._frames = self._play(frame_bytes)
        self._next: Frame | None = None
        self._origin: float | None = None

    def read(self) -> list[Frame]:
        frame = self._next = self._next or next(self._frames, None)
        if frame is None:
            self.trouble = "the capture has ended"
            time.sleep(0.05)
            return []
        due = (frame.stamp_ns * 1e-9 + float(frame.time[-1])) / self._settings.playback_rate
        now = time.monotonic()
        if self._origin is None or now - self._origin - due > self._MAX_LAG:
            self._origin = now - due
        wait = self._origin + due - now
        if wait > 0:
            time.sleep(min(wait, 0.05))
        if wait > 0.05:
            return []
        self._next = None
        return [frame]

    def close(self) -> None:
        self._frames.close()

    def _play(self, frame_bytes: int) -> Generator[Frame, None, None]:
        """Scan numbers and stamps run on from one loop to the next."""
        scans = nanoseconds = 0
        while True:
            first = last = None
            for last in self._capture.frames(frame_bytes):
                first = first or (last.scan, last.stamp_ns)
                scan, stamp_ns = (last.scan + scans) % 2**32, last.stamp_ns + nanoseconds
                yield move_frame(last, scan, stamp_ns)
            if not (self._settings.loop and first and last):
                return
            scans += last.scan - first[0] + 1
            nanoseconds += last.stamp_ns - first[1] + round(1e9 / last.description.scan.rate)
