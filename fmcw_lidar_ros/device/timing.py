"""Notice a live device whose pace or clock is not what the driver was told."""

import collections
import itertools
import statistics
from typing import NamedTuple

from fmcw_lidar_ros.sensor.frame import Frame

_INTERVAL = 0.25  # Seconds over which a pace is measured, so that bursts even out.
_CHECKPOINTS = 10  # Their median counts, so that a stall or a restart does not.
_LEAST_CHECKPOINTS = 4
# By how much a pace may be off: by the device's own clock, and by when its scans arrive.
_STAMPED_SHARE, _ARRIVING_SHARE = 0.05, 0.1
# Seconds by which stamps may differ from ROS time. Transport can only make them seem behind.
_MAX_AHEAD, _MAX_BEHIND = 0.1, 1.0
_TAI_OFFSET = 37  # Seconds ahead of UTC, since 2017.


class _Checkpoint(NamedTuple):
    scan: int
    stamp: float
    arrival: float
    offset: float | None
    """Seconds by which the stamp is ahead of ROS time."""


class TimingWatch:
    """Judges a device's scans, and keeps any complaint in `trouble`, which any thread may read.

    `has_clock` says whether the device stamps its scans. The driver adds `stamp_offset` seconds to
    those stamps.
    """

    def __init__(self, has_clock: bool, stamp_offset: float) -> None:
        self.trouble = ""
        self._has_clock, self._stamp_offset = has_clock, stamp_offset
        self._checkpoints: collections.deque[_Checkpoint] = collections.deque(maxlen=_CHECKPOINTS)
        self._rate = 0.0

    def note_scan(self, frame: Frame, now: float, ros_ns: int | None) -> None:
        """Take a scan's first frame, which arrived at `now` seconds of a steady clock.

        `ros_ns` is ROS time, or None if the stamps need not match it.
        """
        has_restarted = bool(self._checkpoints) and frame.scan < self._checkpoints[-1].scan
        if has_restarted or self._rate != frame.description.scan.rate:
            self._rate = frame.description.scan.rate
            self._checkpoints.clear()
        fired = float(frame.time.max())
        if self._checkpoints and now - fired - self._checkpoints[-1].arrival < _INTERVAL:
            return
        offset = (frame.stamp_ns - ros_ns) / 1e9 + fired + self._stamp_offset if ros_ns else None
        stamp = frame.stamp_ns / 1e9 * self._has_clock
        self._checkpoints.append(_Checkpoint(frame.scan, stamp, now - fired, offset))
        is_known = len(self._checkpoints) >= _LEAST_CHECKPOINTS
        self.trouble = (self._judge_pace() or self._judge_clock()) if is_known else ""

    def _judge_pace(self) -> str:
        pairs = [(a, b) for a, b in itertools.pairwise(self._checkpoints) if b.scan > a.scan]
        if len(pairs) < _LEAST_CHECKPOINTS - 1:
            return ""
        arriving = statistics.median((b.scan - a.scan) / (b.arrival - a.arrival) for a, b in pairs)
        period = statistics.median((b.stamp - a.stamp) / (b.scan - a.scan) for a, b in pairs)
        excess, rate = arriving / self._rate - 1, arriving
        if period <= 0:
            is_wrong = abs(excess) > _ARRIVING_SHARE
        elif abs(period * self._rate - 1) <= _STAMPED_SHARE:
            is_wrong = excess > _ARRIVING_SHARE  # A simulator or a full link may well be slower.
        elif abs(period * arriving - 1) <= _ARRIVING_SHARE:
            is_wrong, rate = True, 1 / period
        elif abs(excess) <= _ARRIVING_SHARE:
            return (
                f"the device's stamps advance by {period * arriving:.3g} s a second; "
                "they must count nanoseconds"
            )
        else:
            is_wrong = True
        if not is_wrong:
            return ""
        return (
            f"the device sends {rate:.3g} scans a second, but scan.rate is {self._rate:g}, "
            "so the points' times are wrong"
        )

    def _judge_clock(self) -> str:
        offsets = [each.offset for each in self._checkpoints if each.offset is not None]
        if len(offsets) < _LEAST_CHECKPOINTS:
            return ""
        recent = offsets[-_LEAST_CHECKPOINTS:]
        if min(recent) <= _MAX_AHEAD and max(recent) >= -_MAX_BEHIND:
            return ""
        offset = max(recent)
        remedy = "synchronize the clocks, or set stamp_offset, or set stamp to ros"
        if abs(offset - self._stamp_offset - _TAI_OFFSET) < _MAX_BEHIND / 2:
            remedy = f"the device seems to keep TAI, so set stamp_offset to {-_TAI_OFFSET}"
        side = "ahead of" if offset > 0 else "behind"
        return f"the device's stamps are {abs(offset):.1f} s {side} ROS time; {remedy}"
