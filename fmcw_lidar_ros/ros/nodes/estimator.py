"""The estimator node: from `iq` and `metadata` to clouds, laser scans and ego velocity."""

import contextlib
import dataclasses
import gc
import importlib
import threading
import time
from collections.abc import Mapping

from rclpy.node import Node
from std_msgs.msg import UInt8

from fmcw_lidar_ros.config.driver_settings import parse_address
from fmcw_lidar_ros.estimation.measured_sweep import FAULT_MESSAGES
from fmcw_lidar_ros.formats.captures.background import BackgroundFile
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.perception.health import AMBIGUOUS, BROKEN, Counters, Trouble, find_trouble
from fmcw_lidar_ros.perception.laser_scan import compile_laser_scanner
from fmcw_lidar_ros.perception.pipeline import Pipeline
from fmcw_lidar_ros.perception.scan import Scan
from fmcw_lidar_ros.ros.log import INFO, log
from fmcw_lidar_ros.ros.nodes.diagnostics import ERROR, OK, WARN, Diagnostics, Verdict
from fmcw_lidar_ros.ros.nodes.intake import Intake, Job
from fmcw_lidar_ros.ros.nodes.outputs import Outputs
from fmcw_lidar_ros.ros.nodes.parameters import Parameters, init_node
from fmcw_lidar_ros.ros.nodes.probe import Probe
from fmcw_lidar_ros.ros.notices import collect_warnings
from fmcw_lidar_ros.ros.runner import every, run, start_thread
from fmcw_lidar_ros.ros.transport.iq_subscriber import IqSubscriber
from fmcw_lidar_ros.ros.transport.seniority import Claim
from fmcw_lidar_ros.ros.transport.topics import HEARTBEAT, HEARTBEAT_PERIOD, READY
from fmcw_lidar_ros.sensor.frame import Description, Frame
from fmcw_lidar_ros.sensor.sensor import Sensor

_IDLE_WAIT = 1.0  # Seconds between two looks at whether the node has stopped.
_SILENCE = 2.0  # Seconds without I/Q, beyond a scan's period, that are reported.
# Commands load these only once they learn. In a stream, that would hold up several clouds.
_LOADED_BY_LEARNING = ("scipy.interpolate", "scipy.ndimage")

_COMPILING = "waiting for the estimator's code to load; a first start compiles it, in half a minute"
_SECOND_SOURCE = (
    "a second driver or player publishes I/Q here, and is ignored while the first lives; "
    "stop it, or give it another namespace"
)
_SECOND_ESTIMATOR = (
    "another estimator publishes on the same topics, so this one does not; "
    "stop one, or give it another namespace"
)


class EstimatorNode(Node):
    """Estimates on a thread of its own. Without `subscribe`, frames come through `take`."""

    def __init__(self, subscribe: bool = True) -> None:
        init_node(super().__init__, "estimator")
        # A driver in this process reads the background itself.
        own = ("capture", "covered") if subscribe else ()
        parameters = Parameters(self, "estimator", "intake", "outputs", *own)
        parameters.declare()
        self._config = config = parameters.config
        background = BackgroundFile(config) if own else None
        self._pipeline = Pipeline(config.estimator, background.apply if background else None)
        self._sensor: Sensor | None = None
        self._sensor_warning = self._beam_warning = ""
        self._refused_beams = self._warned_frames = 0
        self._pattern = config.description.scan
        self._trouble: Trouble | None = None
        self._claim, self._yielded_scans = Claim(self, config.intake.shard), 0
        self._outputs = Outputs(self, config.outputs, config.estimator)
        self._probe = Probe(self, config, background)
        self._intake = Intake(config.intake.max_delay, self._is_learning)
        self._frame_id, self._refusal = "", ""
        self._busy = self._delay = 0.0
        self.idle_since = 0.0
        """The start of the latest wait that found nothing left to do, by `time.monotonic`."""
        self._last_job = (0.0, 0.0)  # When it ended, and the seconds between scans.
        self._publishing, self._stopped = threading.Lock(), False
        self._subscribes, self.is_ready = subscribe, False
        self._subscriber: IqSubscriber | None = None
        Diagnostics(self, self._count, self._judge)
        log(self, INFO, _COMPILING)
        start_thread(self._work)

    def take(self, frame: Frame, frame_id: str) -> None:
        if self.is_ready:
            self._intake.put(frame, frame_id)

    def destroy_node(self) -> None:
        with self._publishing:  # The thread may be deep in a slow method, so it is not joined.
            self._stopped = True
        if self._subscriber:
            self._subscriber.close()
        super().destroy_node()

    def _is_learning(self) -> bool:
        return bool((fitter := self._pipeline.fitter) and fitter.is_learning)

    def _expected(self) -> Description:
        """A stored source does not wait while its sensor's kernel compiles, so look ahead."""
        source = self._config.driver.source
        if parse_address(source) is None:
            from fmcw_lidar_ros.formats.captures.capture import open_capture

            with contextlib.suppress(InputError, OSError):  # It may be on the driver's host only.
                return open_capture(source.splitlines(), self._config).description
        return self._config.description

    def _open(self) -> None:
        """Start to take I/Q, and let those know who wait for that."""
        shard, self.is_ready = self._config.intake.shard, True
        if self._subscribes:
            self._subscriber = IqSubscriber(self, shard, self.take)
        if shard:
            heartbeat = self.create_publisher(UInt8, HEARTBEAT, 1)
            every(self, HEARTBEAT_PERIOD, lambda: heartbeat.publish(UInt8(data=shard)))
        self.create_publisher(UInt8, READY, 1)
        log(self, INFO, f"ready for I/Q, with the method {self._config.estimator.method}")

    def _work(self) -> None:
        timeout, warned = 0.0, collect_warnings()
        # Load the compiled code before data comes. The real sensor may be another than this.
        with contextlib.suppress(InputError):
            self._prepare(self._expected(), warned)
        compile_laser_scanner()
        for name in _LOADED_BY_LEARNING if self._config.estimator.learn else ():
            importlib.import_module(name)
        gc.freeze()  # A full collection over all that was loaded would hold up a cloud.
        with self._publishing:
            if not self._stopped:
                self._open()
        while not self._stopped:
            asked = time.monotonic()
            job = self._intake.get(timeout if self._pipeline.waiting else _IDLE_WAIT)
            started = time.monotonic()
            if job:
                self._estimate(job, warned)
                timeout = job.timeout
            elif self._pipeline.waiting:
                self._publish(self._pipeline.flush())
            else:
                self.idle_since = asked
                self._claim.release_if_ended()
            self._busy += time.monotonic() - started

    def _estimate(self, job: Job, warned: list[str]) -> None:
        has_budget = self._config.intake.weak_search == "spare_time"
        self._frame_id = job.frame_id
        try:
            self._prepare(job.frame.description, warned)
            scans = self._pipeline.add(job.frame, job.time_budget if has_budget else None)
        except InputError as error:
            self._refusal = str(error)
            self._refused_beams += len(job.frame.beam)
        else:
            self._refusal = ""
            self._probe.note(job.frame)
            if warned:
                self._beam_warning = warned[-1]
                self._warned_frames += 1
            self._publish(scans)
        now = time.monotonic()
        self._delay = max(self._delay, now - job.arrived)
        self._last_job = now, 1 / job.frame.description.scan.rate

    def _prepare(self, description: Description, warned: list[str]) -> None:
        """Tell the warnings about a sensor, which stand while it does, from those about beams."""
        warned.clear()
        sensor, before = description.sensor, self._sensor
        self._sensor, self._pattern = sensor, description.scan
        if sensor is not before and sensor != before:
            self._sensor_warning = self._beam_warning = ""
            self._pipeline.prepare(description)
            self._sensor_warning = warned[0] if warned else ""
            warned.clear()

    def _publish(self, scans: list[Scan]) -> None:
        with self._publishing:
            for scan in [] if self._stopped else scans:
                if not self._claim.holds(scan.description.scan.rate):
                    self._yielded_scans += 1
                    continue
                self._outputs.publish(scan, self._frame_id)
                self._probe.offer(scan, self._frame_id)

    def _count(self) -> dict[str, float]:
        counters = self._pipeline.counters
        missed = self._subscriber.joined_at if self._subscriber else 0
        return dataclasses.asdict(counters) | {
            "lost_beams": max(0, counters.lost_beams - missed),
            "dropped_scans": self._intake.dropped_scans,
            "withheld_scans": self._outputs.withheld_scans,
            "lost_scans": self._subscriber.lost_scans if self._subscriber else 0,
            "bad_messages": self._subscriber.bad_messages if self._subscriber else 0,
            "foreign_messages": self._subscriber.foreign_messages if self._subscriber else 0,
            "_yielded_scans": self._yielded_scans,
            "refused_beams": self._refused_beams,
            "_warned_frames": self._warned_frames,
            "_filled_beams": self._pipeline.filled_beams,
            "_busy": self._busy,
        }

    def _judge(self, growth: Mapping[str, float], seconds: float) -> Verdict:
        learned = fitter.learned if (fitter := self._pipeline.fitter) else None
        figures = {
            "noise_rise_db": learned.noise_rise_db if learned else 0.0,
            "rate": growth["scans"] / seconds,
            "valid_share": growth["valid_beams"] / max(growth["beams"], 1),
            "load": min(1.0, growth["_busy"] / seconds),
            "delay": self._delay,
        }
        self._delay, (then, period) = 0.0, self._last_job
        is_waiting = time.monotonic() - then > _SILENCE + period
        if growth["beams"] or is_waiting:  # Else it stands until a slow scanner's next scan.
            self._trouble = self._find_trouble(growth)
        if not self.is_ready:
            return WARN, _COMPILING, figures
        if growth["_yielded_scans"]:
            return ERROR, _SECOND_ESTIMATOR, figures
        if growth["foreign_messages"]:
            return ERROR, _SECOND_SOURCE, figures
        if self._refusal:
            return ERROR, self._refusal, figures
        if self._trouble and self._trouble.is_error:
            return ERROR, self._trouble.message, figures
        if learned and learned.problem and growth["beams"]:
            return ERROR, learned.problem, figures
        if self._subscriber and growth["bad_messages"]:
            return WARN, f"bad messages: {self._subscriber.last_fault}", figures
        if growth["_warned_frames"] or growth["unusable_beams"]:
            return WARN, self._beam_warning or "some beams' samples are unusable", figures
        if growth["dropped_scans"]:
            return WARN, "overloaded: dropping whole scans, the oldest first", figures
        if growth["lost_beams"] or growth["lost_scans"]:
            return WARN, "beams were lost before they reached the estimator", figures
        if is_waiting:
            return WARN, "waiting for I/Q", figures
        if self._trouble:
            return WARN, self._trouble.message, figures
        if growth["withheld_scans"]:
            return WARN, f"scan is withheld: {self._outputs.blindness}", figures
        if self._sensor_warning:
            return WARN, self._sensor_warning, figures
        news = f"; learned: {learned}" if learned and learned.changes else ""
        return OK, "estimating" + news, figures

    def _find_trouble(self, growth: Mapping[str, float]) -> Trouble | None:
        counts = Counters(**{f.name: int(growth[f.name]) for f in dataclasses.fields(Counters)})
        trouble = find_trouble(counts, self._config.estimator.false_alarm_rate)
        # The method's own warning, of a reference or of aliases, is the more exact.
        cause = BROKEN if self._beam_warning in FAULT_MESSAGES.values() else AMBIGUOUS
        if trouble and trouble.message == cause and self._beam_warning:
            return trouble._replace(message=self._beam_warning)
        echo = self._pipeline.fixed_echo
        if trouble or not echo or growth["_filled_beams"] <= counts.beams / 2:
            return trouble
        return None if echo.may_be_target(self._pattern) else Trouble(echo.advice)


def main() -> None:
    run(EstimatorNode)


if __name__ == "__main__":
    main()
