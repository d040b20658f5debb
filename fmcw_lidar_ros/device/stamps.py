"""Carry a device's stamps over to the host's clock."""

from fmcw_lidar_ros.sensor.frame import Frame

_DRIFT = 2e-4  # The two clocks' rates may differ by this much.
_MAX_DELAY_NS = 500_000_000  # Any longer, and a clock is taken to have jumped.


class HostStamps:
    """Transport only adds delay, so the least delayed frame tells the offset between the clocks.

    Scans then keep the device's spacing, free of the network's jitter.
    """

    def __init__(self) -> None:
        self._device_ns = self._host_ns = self._arrival_ns = 0

    def stamp_scan(self, frame: Frame, now_ns: int, speed: float = 1.0) -> int:
        """The host's time of beam 0, from the first frame of a scan, which has just arrived."""
        latest = now_ns - round(float(frame.time[-1]) * 1e9 / speed)
        step = (frame.stamp_ns - self._device_ns) / speed
        stamp = self._host_ns + round(step * (1 + _DRIFT))
        if step <= 0 or not 0 <= latest - stamp <= _MAX_DELAY_NS:
            stamp = latest
        if now_ns >= self._arrival_ns:  # Stamps go back only if the host's clock does.
            stamp = max(stamp, self._host_ns + 1)
        self._device_ns, self._host_ns, self._arrival_ns = frame.stamp_ns, max(stamp, 0), now_ns
        return self._host_ns
