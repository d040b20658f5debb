"""The driver node: from a device or a capture to `iq` and `metadata`."""

import dataclasses
import threading
import time
from collections.abc import Mapping
from typing import Protocol

from rclpy.lifecycle import LifecycleNode, LifecycleState, TransitionCallbackReturn

from fmcw_lidar_ros.config.config import Config
from fmcw_lidar_ros.config.driver_settings import DriverSettings, parse_address
from fmcw_lidar_ros.device.counters import LinkCounters
from fmcw_lidar_ros.device.decoders import MAX_STAMP_NS
from fmcw_lidar_ros.device.sources import Source, open_source
from fmcw_lidar_ros.device.stamps import HostStamps
from fmcw_lidar_ros.device.timing import TimingWatch
from fmcw_lidar_ros.formats.captures.background import BackgroundFile
from fmcw_lidar_ros.formats.iq.table import MESSAGE_BYTES
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.ros.log import FAILURE, INFO, log
from fmcw_lidar_ros.ros.nodes.diagnostics import ERROR, OK, WARN, Diagnostics, Verdict
from fmcw_lidar_ros.ros.nodes.mount import publish_mount
from fmcw_lidar_ros.ros.nodes.parameters import Parameters, init_node
from fmcw_lidar_ros.ros.runner import every, run, start_thread
from fmcw_lidar_ros.ros.transport.iq_publisher import IqPublisher
from fmcw_lidar_ros.ros.transport.readiness import starting_estimators
from fmcw_lidar_ros.sensor.frame import Description, Frame, move_frame

# With no message to fit, frames can be large enough to share among threads. Larger ones leave
# less time idle, but the last of a scan holds up its cloud for longer.
_LIVE_FRAME, _STORED_FRAME = 4 << 20, 8 << 20
_SHOW_TIME = 0.25  # Seconds in which the parameters follow a new description.
_POLL_TIME = 0.02  # Seconds between two looks for a capture's subscribers.
_JOIN_TIME = 1.0  # A name lookup may hang for longer; the reader then ends after it.
_SILENCE = 0.9  # Seconds beyond a scan's period; under a second, so that the next report says so.
_READ_ONLY = (
    "frame_id",
    "shards",
    "autostart",
    "mount.parent_frame",
    "mount.position",
    "mount.rpy_deg",
)


class LocalEstimator(Protocol):
    """An estimator in the driver's own process."""

    is_ready: bool

    def take(self, frame: Frame, frame_id: str) -> None: ...


class DriverNode(LifecycleNode):
    """Holds the source open while it is active. An `estimator` gets each frame too."""

    def __init__(self, estimator: LocalEstimator | None = None) -> None:
        init_node(super().__init__, "driver")
        parameters = Parameters(self, "driver", "sensor", "scan", "capture", "covered")
        parameters.declare(on_change=self._reconfigure, fixed=_READ_ONLY)
        self._config, self._launched = parameters.config, parameters.launched
        self._in_effect = self._config.description
        self._timing: TimingWatch | None = None
        self._estimator = estimator
        self._iq = IqPublisher(self, self._config.driver.shards)
        self._counters, self._stamps = LinkCounters(), HostStamps()
        self._totals = {"scans": 0, "beams": 0, "_busy": 0.0}
        self._source: Source | None = None
        self._reader: tuple[threading.Thread, threading.Event] | None = None
        self._failure = self._background_fault = ""
        self._last_frame = (0.0, 0.0)  # When it came, and the seconds between scans.
        publish_mount(self, self._config.driver.mount, self._config.driver.frame_id)
        Diagnostics(self, self._count, self._judge, needs_clock=True)
        if self._config.driver.autostart:
            self.trigger_configure()
            self._start(self._config)  # Here a fault can end the process, with its message.
            self.trigger_activate()
        parameters.show(self._in_effect)
        every(self, _SHOW_TIME, lambda: parameters.show(self._in_effect))

    def on_activate(self, state: LifecycleState) -> TransitionCallbackReturn:
        try:
            if self._reader is None:
                self._start(self._config)
        except (InputError, OSError) as error:
            self._failure = str(error)
            log(self, FAILURE, self._failure)
            return TransitionCallbackReturn.FAILURE
        return TransitionCallbackReturn.SUCCESS

    def on_deactivate(self, state: LifecycleState) -> TransitionCallbackReturn:
        self._stop()
        return TransitionCallbackReturn.SUCCESS

    on_shutdown = on_error = on_deactivate

    def destroy_node(self) -> None:
        self._stop()
        super().destroy_node()

    def _reconfigure(self, config: Config) -> None:
        if self._reader:
            self._stop()
            try:
                self._start(config)
            except (InputError, OSError):
                self._start(self._config)
                raise
        else:
            self._in_effect = config.description
        self._config = config

    def _start(self, config: Config) -> None:
        frame_bytes, address = MESSAGE_BYTES, parse_address(config.driver.source)
        if self._estimator:
            frame_bytes = _LIVE_FRAME if address else _STORED_FRAME
        background = BackgroundFile(config)
        source = open_source(config, self._counters, frame_bytes)
        self._with_background(source.description, background)  # Before data can pile up.
        if self._background_fault and not source.live:  # A device may yet name another sensor.
            source.close()
            raise InputError(self._background_fault)
        self._source, self._in_effect = source, source.description
        self._timing = address and TimingWatch(
            address.scheme != "gnuradio", config.driver.stamp_offset
        )
        self._failure, stop = "", threading.Event()
        self._reader = start_thread(lambda: self._read(source, config, background, stop)), stop
        log(self, INFO, f"reading {config.driver.source}")

    def _stop(self) -> None:
        if self._reader:
            thread, stop = self._reader
            stop.set()
            thread.join(_JOIN_TIME)
        self._reader = self._source = None

    def _read(
        self, source: Source, config: Config, background: BackgroundFile, stop: threading.Event
    ) -> None:
        settings, scan, stamp_ns, described = config.driver, None, 0, source.description
        speed = 1.0 if source.live else settings.playback_rate
        try:
            if not source.live:
                while (absent := self._absent(settings)) and not stop.wait(_POLL_TIME):
                    source.trouble = f"waiting for {absent} to play the capture to"
            source.trouble = ""
            while not stop.is_set():
                started = time.thread_time()
                for frame in source.read():
                    if scan != (frame.key, frame.description):
                        scan = frame.key, frame.description
                        stamp_ns = self._stamp_scan(frame, settings, speed)
                        self._in_effect = frame.description
                        described = self._with_background(frame.description, background)
                        self._iq.start_scan(described)
                        self._totals["scans"] += 1
                    self._publish(move_frame(frame, frame.scan, stamp_ns, described), speed)
                self._totals["_busy"] += time.thread_time() - started
        finally:
            source.close()

    def _with_background(self, description: Description, background: BackgroundFile) -> Description:
        """One that does not fit is left out, so that a recording still gets the samples."""
        try:
            description, self._background_fault = background.apply(description), ""
        except InputError as fault:
            self._background_fault = str(fault)
        return description

    def _absent(self, settings: DriverSettings) -> str:
        """Whom a capture still waits for, in words; empty for nobody."""
        if self._estimator and not self._estimator.is_ready:
            return "the estimator"
        expected = max(settings.wait_for_subscribers, self._launched)
        if self._iq.subscriptions() + bool(self._estimator) < expected:
            return "a subscriber"
        return ", ".join(starting_estimators(self, self.get_namespace()))

    def _stamp_scan(self, frame: Frame, settings: DriverSettings, speed: float) -> int:
        """The stamp in ns of the scan that `frame` begins, played at `speed` times real time."""
        now_ns, is_ros = self.get_clock().now().nanoseconds, settings.stamp == "ros"
        if self._timing:
            self._timing.note_scan(frame, time.monotonic(), None if is_ros else now_ns)
        if is_ros:
            return self._stamps.stamp_scan(frame, now_ns, speed)
        return min(max(frame.stamp_ns + round(settings.stamp_offset * 1e9), 0), MAX_STAMP_NS - 1)

    def _publish(self, frame: Frame, speed: float) -> None:
        frame_id = self._config.driver.frame_id
        if self._estimator:
            self._estimator.take(frame, frame_id)
        self._iq.publish(frame, frame_id)
        self._totals["beams"] += len(frame.beam)
        self._last_frame = time.monotonic(), 1 / (frame.description.scan.rate * speed)

    def _count(self) -> dict[str, float]:
        counts = dataclasses.asdict(self._counters).items()
        return self._totals | {key: value for key, value in counts if isinstance(value, int)}

    def _judge(self, growth: Mapping[str, float], seconds: float) -> Verdict:
        figures = {"rate": growth["scans"] / seconds, "load": growth["_busy"] / seconds}
        shards, (then, period) = self._config.driver.shards, self._last_frame
        if shards > 1:
            figures["shards_alive"] = len(self._iq.alive(time.monotonic()))
        if self._source is None:
            return (ERROR, self._failure, figures) if self._failure else (OK, "inactive", figures)
        if growth["foreign_packets"]:
            return ERROR, self._counters.last_conflict, figures
        if self._background_fault and then:
            return ERROR, self._background_fault, figures
        if growth["bad_packets"]:
            return WARN, f"bad packets: {self._counters.last_fault}", figures
        if growth["lost_beams"]:
            return WARN, "beams were lost between the device and the driver", figures
        if time.monotonic() - then > _SILENCE + period:
            return WARN, self._source.trouble or "waiting for data from the device", figures
        if shards > 1 and figures["shards_alive"] < shards:
            return WARN, f"{figures['shards_alive']} of {shards} estimators are alive", figures
        if self._timing and self._timing.trouble:
            return WARN, self._timing.trouble, figures
        return OK, "streaming", figures


def main() -> None:
    run(DriverNode)


if __name__ == "__main__":
    main()
