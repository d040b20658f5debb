"""Carry a device's stamps over to the host's clock."""

import statistics

from fmcw_lidar_ros.sensor.frame import Frame

_DRIFT = 2e-4  # The two clocks' rates may differ by this much.
_MAX_DELAY_NS = 500_000_000  # Any longer, and a clock is taken to have jumped.
# A shorter delay is a step in a clock if every scan has it for this long. Two such spans,
# of which the first holds the step, must fit in 2 s.
_STEP_TIME_NS = 700_000_000
# It must also pass this multiple of the jitter, which is held between these limits.
_JITTERS, _LEAST_STEP_NS, _SURE_STEP_NS = 3, 1_000_000, 20_000_000


class HostStamps:
    """Transport only adds delay, so the least delayed frame tells the offset between the clocks.

    Scans then keep the device's spacing, free of the network's jitter.
    """

    def __init__(self) -> None:
        self._device_ns = self._host_ns = self._arrival_ns = 0
        self._delays: list[int] = []
        self._delays_since_ns = 0

    def stamp_scan(self, frame: Frame, now_ns: int, speed: float = 1.0) -> int:
        """The host's time in ns of a scan's beam 0, from its first frame, which came at `now_ns`.

        `speed` is the rate at which a capture is played.
        """
        latest = now_ns - round(float(frame.time.max()) * 1e9 / speed)
        step = (frame.stamp_ns - self._device_ns) / speed
        stamp = self._host_ns + round(step * (1 + _DRIFT))
        if step <= 0 or not 0 <= latest - stamp <= _MAX_DELAY_NS:
            stamp = latest
        stamp += self._clock_step(latest - stamp, stamp)
        if now_ns >= self._arrival_ns:  # Stamps go back only if the host's clock does.
            stamp = max(stamp, self._host_ns + 1)
        self._device_ns, self._host_ns, self._arrival_ns = frame.stamp_ns, max(stamp, 0), now_ns
        return self._host_ns

    def _clock_step(self, delay: int, stamp: int) -> int:
        """The delay that all recent scans share, if jitter cannot explain it; else 0."""
        if delay < _LEAST_STEP_NS:
            self._delays.clear()
            return 0
        if not self._delays:
            self._delays_since_ns = stamp
        self._delays.append(delay)
        if stamp - self._delays_since_ns < _STEP_TIME_NS:
            return 0
        least = min(self._delays)
        jitter = statistics.median(self._delays) - least
        found = least if least > min(_JITTERS * jitter, _SURE_STEP_NS) else 0
        self._delays, self._delays_since_ns = [delay - found], stamp
        return found
