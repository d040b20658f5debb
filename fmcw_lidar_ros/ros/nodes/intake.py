"""The bounded queue between a stream of frames and the estimator, and the time that each gets."""

import collections
import dataclasses
import threading
import time
from collections.abc import Callable

from fmcw_lidar_ros.formats.iq.table import COLUMN_BYTES
from fmcw_lidar_ros.perception.scan_rules import frame_timeout
from fmcw_lidar_ros.sensor.frame import Frame, ScanKey, sample_bytes

MAX_QUEUE_BYTES = 96 << 20  # With DDS's own queue, this keeps the node under 500 MB.
# The scan in hand and the newest are kept beyond that, up to this.
MAX_KEPT_BYTES = 2 << 30
_CATCHING_UP = 1.0  # Seconds. Learning a sweep takes up to about half of that.
_FRAME_OVERHEAD = 4096  # So that a flood of tiny frames is bounded too.
# The longest recent gap between a scan's frames fades by this factor with each frame. One of more
# than these seconds is a pause of the stream, not its pace.
_GAP_DECAY, _LONGEST_GAP = 0.9, 5.0
# Of the time that a frame's beams took to fire, this share is left for the node's other work.
_RESERVE = 0.4
# Of a scan: the unused time that is saved for a dear frame or a stall, and so may delay a cloud.
_MOST_SAVED = 0.2


@dataclasses.dataclass
class _WaitingScan:
    key: ScanKey
    arrived: float
    start_time: float
    """The `time` of the first beam that came."""
    frames: collections.deque[tuple[Frame, str, float]]
    begun: bool = False


@dataclasses.dataclass(frozen=True)
class Job:
    """A frame for the estimator, and when it `arrived` by `time.monotonic`."""

    frame: Frame
    frame_id: str
    arrived: float
    time_budget: float
    """The seconds left until the estimator is needed for the frames that follow."""
    timeout: float
    """The seconds of silence after which the rest of the scan is given up."""


class Intake:
    """Drops whole scans that have waited too long or do not fit, but never the newest."""

    def __init__(self, max_delay: float, is_learning: Callable[[], bool] = bool) -> None:
        """A scan may wait `max_delay` seconds.

        It may wait longer while the estimator `is_learning`, and until it has caught up.
        """
        self._max_delay, self._is_learning, self._excused_until = max_delay, is_learning, 0.0
        self.dropped_scans = 0
        self._scans: collections.deque[_WaitingScan] = collections.deque()
        self._bytes = 0
        self._arrived = self._gap = 0.0
        self._saved_until = 0.0  # When the latest job will have used up its time and all savings.
        self._changed = threading.Condition()

    def put(self, frame: Frame, frame_id: str) -> None:
        """Queue a frame. This never blocks, and any thread may call it."""
        key, size, now = frame.key, _size(frame), time.monotonic()
        with self._changed:
            if not self._scans or self._scans[-1].key != key:
                start_time = float(frame.time.min())
                self._scans.append(_WaitingScan(key, now, start_time, collections.deque()))
            elif self._bytes + size > MAX_KEPT_BYTES:
                return  # Its scan is published without these beams, which count as lost.
            else:
                self._gap = max(_GAP_DECAY * self._gap, min(now - self._arrived, _LONGEST_GAP))
            self._arrived = now
            self._scans[-1].frames.append((frame, frame_id, now))
            self._bytes += size
            self._drop_stale(now)
            self._changed.notify()

    def get(self, timeout: float) -> Job | None:
        """The next frame, or None after `timeout` seconds. The call also ends the job before."""
        saved = max(self._saved_until - time.monotonic(), 0.0)
        with self._changed:
            if not self._changed.wait_for(lambda: self._bytes, timeout):
                return None
            now = time.monotonic()
            self._drop_stale(now)
            while not self._scans[0].frames:
                self._scans.popleft()
            scan = self._scans[0]
            scan.begun = True
            frame, frame_id, arrived = scan.frames.popleft()
            self._bytes -= _size(frame)
            budget = self._budget(scan, frame, saved, now)
            # The default outlasts the third of a second for which Fast DDS may stop receiving,
            # whenever another process joins it.
            silence = frame_timeout(frame, self._gap, least=self._max_delay)
            return Job(frame, frame_id, arrived, budget, silence)

    def _budget(self, scan: _WaitingScan, frame: Frame, saved: float, now: float) -> float:
        """A frame gets most of the time that its beams took to fire, and what earlier ones left.

        Spare time is so spread over the scan, and what a burst brings early is not wasted.
        """
        pattern, newest = frame.description.scan, self._scans[-1]
        duration = len(frame.beam) * pattern.beam_interval
        most = min(_MOST_SAVED / pattern.rate, self._max_delay / 2)
        own = (1 - _RESERVE) * duration + min(saved, most)
        self._saved_until = now + own
        if newest is scan:
            return max(own, scan.arrived + _fired(scan, frame) - _RESERVE * duration - now)
        is_behind = len(self._scans) > 2 or _fired(newest, newest.frames[-1][0]) > most
        return 0.0 if is_behind else own

    def _drop_stale(self, now: float) -> None:
        if self._is_learning():
            self._excused_until = now + _CATCHING_UP
        delay = self._max_delay + _CATCHING_UP * (now < self._excused_until)
        while (index := int(self._scans[0].begun)) < len(self._scans) - 1:
            oldest = self._scans[index]
            if now - oldest.arrived <= delay and self._bytes <= MAX_QUEUE_BYTES:
                return
            del self._scans[index]
            self._bytes -= sum(_size(frame) for frame, _, _ in oldest.frames)
            self.dropped_scans += 1


def _size(frame: Frame) -> int:
    return sample_bytes(frame) + COLUMN_BYTES * len(frame.beam) + _FRAME_OVERHEAD


def _fired(scan: _WaitingScan, frame: Frame) -> float:
    """The seconds from a scan's first beam to the end of a frame's last."""
    pattern = frame.description.scan
    latest = frame.time.item(frame.time.argmax()) + pattern.beam_interval
    return min(latest - scan.start_time, 1 / pattern.rate)
