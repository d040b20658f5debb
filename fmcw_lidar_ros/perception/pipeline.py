"""Frames in, scans out: the one path that the estimator node and `process` share."""

from collections.abc import Callable

from fmcw_lidar_ros.estimation.background import Background
from fmcw_lidar_ros.estimation.fitter import Fitter
from fmcw_lidar_ros.estimation.method import EstimatorSettings
from fmcw_lidar_ros.estimation.returns import Returns
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.perception.fixed_echo import FixedEcho, find_fixed_echo
from fmcw_lidar_ros.perception.health import Counters
from fmcw_lidar_ros.perception.open_scan import OpenScan
from fmcw_lidar_ros.perception.replays import ReplayDetector
from fmcw_lidar_ros.perception.scan import Scan
from fmcw_lidar_ros.perception.scan_rules import MAX_OPEN_IN_PIPELINE
from fmcw_lidar_ros.sensor.frame import Description, Frame, ScanKey
from fmcw_lidar_ros.sensor.packed import Packed, unpack
from fmcw_lidar_ros.sensor.sensor import Sensor
from fmcw_lidar_ros.sensor.sweeps import Floats


class Pipeline:
    """Estimates frames as they arrive, in any order, and gives each scan once.

    `with_background` may put another background in the place of a description's own.
    """

    def __init__(
        self,
        settings: EstimatorSettings,
        with_background: Callable[[Description], Description] | None = None,
    ) -> None:
        self.counters = Counters()
        self.fixed_echo: FixedEcho | None = None
        """The latest echo or tone to fill most beams of a scan."""
        self.filled_beams = 0
        """The beams of all scans that had one."""
        self._settings, self._with_background = settings, with_background
        self._prepared: tuple[tuple[Sensor, Packed], Fitter | InputError] | None = None
        self._description: Description | None = None
        self._open: dict[ScanKey, OpenScan] = {}
        self._replays = ReplayDetector()

    @property
    def waiting(self) -> bool:
        """Whether a scan lacks beams, so that `flush` would give it."""
        return bool(self._open)

    @property
    def fitter(self) -> Fitter | None:
        """That of the latest sensor, unless it was refused."""
        outcome = self._prepared[1] if self._prepared else None
        return None if isinstance(outcome, InputError) else outcome

    def prepare(self, description: Description) -> Fitter:
        """Set up for a sensor ahead of its frames, or say why the method cannot serve it."""
        if self._with_background:
            description = self._with_background(description)
        sensor, packed = description.sensor, description.background
        outcome: Fitter | InputError
        if self._prepared and self._prepared[0] == (sensor, packed):
            outcome = self._prepared[1]
        else:
            try:
                background = Background.from_arrays(sensor, unpack(packed)) if packed else None
                outcome = Fitter(sensor, self._settings, background)
            except InputError as error:
                outcome = error  # Kept, so that each later frame is refused cheaply.
        self._prepared = (sensor, packed), outcome
        if isinstance(outcome, InputError):
            raise InputError(*outcome.args)
        return outcome

    def add(self, frame: Frame, time_budget: float | None = None) -> list[Scan]:
        """Take a frame and return the scans that it finishes, oldest first.

        After `time_budget` seconds, the search for weak echoes in its beams is skipped.
        """
        fitter = self.prepare(frame.description)
        if frame.reference is None and (delay := frame.description.sensor.reference_delay):
            # Refused before it can end the open scans, which the error would then take with it.
            raise InputError(f"a frame has no reference, but sensor.reference_delay is {delay:g}")
        finished = []
        if frame.description is not self._description and frame.description != self._description:
            finished += self._start_over()
        self._description = frame.description
        frames, scan = [frame], self._open.get(frame.key)
        if scan.count_known(frame) == len(frame.beam) if scan else self._replays.is_late(frame):
            frames = self._replays.hold(frame, scan.received if scan else None)
            # A held frame counts as discarded until it proves to be part of a replay.
            self.counters.discarded_beams += len(frame.beam) - sum(len(f.beam) for f in frames)
            if frames:
                finished += self._start_over()
                fitter.forget()  # So that each replay gives the same points.
        for each in frames:
            finished += self._take(each, fitter, time_budget)
        return finished

    def flush(self) -> list[Scan]:
        """Finish the scans that lack beams. Call it when the stream ends or falls silent."""
        self._replays.paused = True
        return [self._finish(scan) for scan in list(self._open.values())]

    def count(self, sensor: Sensor, returns: Returns) -> None:
        """Take note of beams that belong to no scan."""
        self.counters.add(returns.echoes)
        self._note_fixed_echo(sensor, returns, len(returns.valid), None)

    def _note_fixed_echo(
        self, sensor: Sensor, returns: Returns, beams: int, directions: Floats | None
    ) -> None:
        if echo := find_fixed_echo(sensor, returns, beams, directions):
            self.fixed_echo = echo
            self.filled_beams += beams

    def _start_over(self) -> list[Scan]:
        finished = self.flush()
        self._replays.reset()
        return finished

    def _take(self, frame: Frame, fitter: Fitter, time_budget: float | None) -> list[Scan]:
        scan = self._open.get(frame.key) or OpenScan(frame, fitter)
        new = scan.new_beams(frame)
        beams = len(new.beam)
        self.counters.discarded_beams += len(frame.beam) - beams
        if beams == 0:
            return []
        scan.add(new, time_budget)
        self._open[scan.key] = scan
        self._replays.release()
        others = [other for other in self._open.values() if other is not scan]
        due = [other for other in others if other.note_other(scan, beams)]
        if scan.missing == 0:
            due.append(scan)
        elif not due and len(self._open) > MAX_OPEN_IN_PIPELINE:
            due.append(others[0])
        return [self._finish(each) for each in due]

    def _finish(self, open_scan: OpenScan) -> Scan:
        del self._open[open_scan.key]
        scan, counters = open_scan.close(self._settings), self.counters
        self._replays.remember(scan)
        counters.scans += 1
        counters.lost_beams += open_scan.missing
        counters.add((scan.returns, *scan.further), scan.received)
        beams = len(scan.received) - open_scan.missing
        self._note_fixed_echo(scan.description.sensor, scan.returns, beams, scan.directions)
        return scan
