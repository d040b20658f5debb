"""When a scan whose beams are still arriving is closed, and when a stream has restarted.

A scan is known by its `ScanKey`. It is closed once it is complete, or a later scan has overtaken
it, or it has timed out, or too many are open. What comes for it after that is late, unless the
stream has restarted: its scan numbers jump, a number comes with another stamp, an old one comes
after a timeout, or, as `replays` detects, a closed scan comes again whole.

The driver applies these rules to packets, and measures overtaking in seconds. The pipeline applies
them to frames, and counts beams instead, so that a file gives the same clouds at any speed.
"""

from fmcw_lidar_ros.sensor.frame import Frame
from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern

# Packets of many scans may mingle if the sensor is fast. Frames leave the driver in scan order.
MAX_OPEN_IN_DRIVER, MAX_OPEN_IN_PIPELINE = 32, 3

REORDER_TIME = 0.02
"""Seconds for which a missing packet may hold up what came after it."""
# Of later scans. One frame out of order, however large, must not close a scan.
_OVERTAKING_FRAMES, _OVERTAKING_SHARE = 3, 0.25

_LEAST_LINK_TIMEOUT = 0.5  # Seconds. A busy host may stall a sender for less.
_LAST_BEAM_TIMEOUT = 0.05  # Seconds. After a scan's last beam, only a late frame can come.
_FRAME_MARGIN = 1.5  # On the usual time between two frames, for their jitter.

_LEAST_WINDOW = 16  # Scans; for a sensor so slow that a second holds fewer.
_RATE_MARGIN = 2  # A device may scan this much faster than its pattern says.


def is_overtaken(pattern: ScanPattern, frames: int, beams: int) -> bool:
    """By the frames and beams that later scans have brought since this one last had any."""
    return frames >= _OVERTAKING_FRAMES and beams >= _OVERTAKING_SHARE * pattern.beams


def is_straggler(pattern: ScanPattern, stamp_ns: int, other_ns: int) -> bool:
    """Whether a scan is a little older than another. After a restart it is far older."""
    return 0 < other_ns - stamp_ns <= MAX_OPEN_IN_PIPELINE * 1e9 / pattern.rate


def packet_timeout(pattern: ScanPattern) -> float:
    """Seconds without a packet after which a scan is closed."""
    return max(_LEAST_LINK_TIMEOUT, 2 * pattern.beam_interval, 2 * pattern.longest_pause)


def sender_timeout(pattern: ScanPattern) -> float:
    """Seconds without a packet after which another device may take over."""
    return max(_LEAST_LINK_TIMEOUT, 2 / pattern.rate)


def frame_timeout(frame: Frame, recent_gap: float, least: float) -> float:
    """Seconds after this frame, without another, after which the open scans are closed.

    A slow sensor or a slow replay leaves long gaps within a scan, which must not cut it up.
    """
    pattern = frame.description.scan
    if frame.beam.item(frame.beam.argmax()) == pattern.beams - 1:
        return _LAST_BEAM_TIMEOUT
    duration = len(frame.beam) * pattern.beam_interval + pattern.longest_pause
    return max(least, _FRAME_MARGIN * duration, _FRAME_MARGIN * recent_gap)


def scans_ahead(number: int, other: int) -> int:
    """The difference of two scan numbers, which wrap at 32 bits."""
    return (number - other + 2**31) % 2**32 - 2**31


def reorder_window(pattern: ScanPattern) -> int:
    """By how many scans a packet may be out of order: those of a second."""
    return max(_LEAST_WINDOW, round(pattern.rate))


def is_restart(pattern: ScanPattern, ahead: int, seconds: float, window: int) -> bool:
    """Whether a scan number has jumped further than `window` and the time passed explain."""
    return not -window <= ahead <= window + _RATE_MARGIN * seconds * pattern.rate
