"""A stored capture as a source, played in its own time."""

import time
from collections.abc import Generator, Iterator

from fmcw_lidar_ros.config.config import Config
from fmcw_lidar_ros.formats.captures.capture import lacks_scanner, open_capture
from fmcw_lidar_ros.inputs.errors import InputError, warn
from fmcw_lidar_ros.sensor.frame import Frame, move_frame

_MAX_LAG = 1.0  # Seconds. Further behind, it stops trying to catch up.
_MAX_WAIT = 0.05  # Seconds in one `read`, so that the driver can stop.


class CaptureSource:
    """A `Source` that gives each frame of a capture when its last beam would have fired."""

    live = False

    def __init__(self, config: Config, frame_bytes: int) -> None:
        self.trouble = ""
        self._capture = open_capture(config.driver.source.splitlines(), config)
        self.description = self._capture.description
        # A bench's beams may be microseconds apart, and each becomes a scan with its messages.
        self._least_step_ns = round(1e9 / config.scan.rate) * lacks_scanner(self._capture, config)
        self._end = "the capture has ended"
        self._settings = config.driver
        self._frames = self._play(frame_bytes)
        self._next: Frame | None = None
        self._origin: float | None = None

    def read(self) -> list[Frame]:
        try:
            frame = self._next = self._next or next(self._frames, None)
        except InputError as error:  # Each file of a series is opened when its turn comes.
            warn(str(error))
            frame, self._end = None, str(error)
        if frame is None:
            self.trouble = self._end
            time.sleep(_MAX_WAIT)
            return []
        due = (frame.stamp_ns * 1e-9 + float(frame.time.max())) / self._settings.playback_rate
        now = time.monotonic()
        if self._origin is None or now - self._origin - due > _MAX_LAG:
            self._origin = now - due
        wait = self._origin + due - now
        if wait > 0:
            time.sleep(min(wait, _MAX_WAIT))
        if wait > _MAX_WAIT:
            return []
        self._next = None
        return [frame]

    def close(self) -> None:
        self._frames.close()

    def _spaced(self, frames: Iterator[Frame]) -> Iterator[Frame]:
        """No faster than `scan.rate`, on a bench without a scanner."""
        earliest = 0
        for frame in frames:
            if self._least_step_ns:
                frame = move_frame(frame, frame.scan, max(frame.stamp_ns, earliest))
                earliest = frame.stamp_ns + self._least_step_ns
            yield frame

    def _play(self, frame_bytes: int) -> Generator[Frame, None, None]:
        """Scan numbers and stamps run on from one loop to the next."""
        scans = nanoseconds = 0
        while True:
            first = last = None
            for last in self._spaced(self._capture.frames(frame_bytes)):
                first = first or last.key
                scan, stamp_ns = (last.scan + scans) % 2**32, last.stamp_ns + nanoseconds
                yield move_frame(last, scan, stamp_ns)
            if not (self._settings.loop and first and last):
                return
            scans += last.scan - first[0] + 1
            nanoseconds += last.stamp_ns - first[1] + round(1e9 / last.description.scan.rate)
