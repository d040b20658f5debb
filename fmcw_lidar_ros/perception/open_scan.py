"""A scan whose beams are still arriving."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.fitter import Fitter, Pending
from fmcw_lidar_ros.estimation.method import EstimatorSettings, Fit
from fmcw_lidar_ros.estimation.returns import to_returns
from fmcw_lidar_ros.estimation.status import Status
from fmcw_lidar_ros.perception.far_echoes import mark_far_surfaces
from fmcw_lidar_ros.perception.scan import Scan, rings_of
from fmcw_lidar_ros.perception.scan_rules import is_overtaken, is_straggler
from fmcw_lidar_ros.sensor.frame import Frame, sample_bytes, select_beams

_MOST_HELD_BYTES = 64 << 20  # A larger scan is learned from in parts.
_LOST = {"status": Status.UNUSABLE, "near_echo": False}


class OpenScan:
    """The scan that the frame `first` belongs to. That frame is still to be added."""

    def __init__(self, first: Frame, fitter: Fitter) -> None:
        self.description, self.key, self.stamp_ns = first.description, first.key, first.stamp_ns
        self.received = np.zeros(first.description.scan.beams, bool)
        self.missing = len(self.received)
        self._later_frames = self._later_beams = 0  # Since this scan last had a frame.
        self._fitter = fitter
        self._parts: list[tuple[NDArray[Any], ...]] = []
        self._fits: list[Fit] = []
        self._drafts: list[Pending] = []  # These keep their samples alive.
        self._held_bytes = 0

    def count_known(self, frame: Frame) -> int:
        """How many of the frame's beams this scan has already."""
        return int(np.count_nonzero(self.received.take(frame.beam)))

    def new_beams(self, frame: Frame) -> Frame:
        """The frame's beams that this scan lacks, each once."""
        beam = frame.beam
        if not (np.count_nonzero(beam[1:] <= beam[:-1]) or self.count_known(frame)):
            return frame
        rows = np.unique(beam, return_index=True)[1]
        return select_beams(frame, rows[~self.received[beam[rows]]])

    def add(self, frame: Frame, time_budget: float | None) -> None:
        """Estimate beams that this scan does not have yet.

        The estimator learns from a scan as a whole, however that is cut into frames.
        """
        self._drafts.append(self._fitter.draft(frame.samples, frame.reference, time_budget))
        self._held_bytes += sample_bytes(frame)
        if self._held_bytes > _MOST_HELD_BYTES:
            self._settle()
        self.received.put(frame.beam, True)
        self.missing -= len(frame.beam)
        self._later_frames = self._later_beams = 0
        self._parts.append((frame.beam, frame.azimuth, frame.elevation, frame.time))

    def _settle(self) -> None:
        self._fits += self._fitter.settle(self._drafts) if self._drafts else []
        self._drafts, self._held_bytes = [], 0

    def note_other(self, other: "OpenScan", beams: int) -> bool:
        """Note that another scan has gained `beams`, and say whether it has overtaken this one."""
        pattern = self.description.scan
        if is_straggler(pattern, other.stamp_ns, self.stamp_ns):
            return False
        self._later_frames += 1
        self._later_beams += beams
        return other.missing == 0 or is_overtaken(pattern, self._later_frames, self._later_beams)

    def close(self, settings: EstimatorSettings) -> Scan:
        """The scan as it stands. Lost beams point where the pattern says."""
        self._settle()
        parts = (part + fit for part, fit in zip(self._parts, self._fits, strict=True))
        beam, *columns = map(np.concatenate, zip(*parts, strict=True))
        if self.missing or (beam[1:] < beam[:-1]).any():
            blanks = self._blanks(Fit(*columns[3:]))
            for blank, column in zip(blanks, columns, strict=True):
                blank[beam] = column
            columns = blanks
        azimuth, elevation, time, *fit = columns
        learned, rings = self._fitter.learned, rings_of(self.description.scan, azimuth, elevation)
        sensor, settled = learned.sensor, Fit(*fit)
        if not learned.problem:  # An ambiguous echo would then be no sign of a far surface.
            image = rings.image[np.argsort(elevation[rings.image[:, 0]])]
            settled = mark_far_surfaces(sensor, settled, image)
        first, *further = to_returns(sensor, settings, settled).echoes
        geometry = azimuth, elevation, time
        estimates: tuple[Any, ...] = first, tuple(further), "; ".join(learned.changes)
        return Scan(self.description, *self.key, self.received, *geometry, *estimates)

    def _blanks(self, like: Fit) -> list[NDArray[Any]]:
        pattern = self.description.scan
        fit = [
            np.full((pattern.beams, *column.shape[1:]), _LOST.get(name, np.nan), column.dtype)
            for name, column in like._asdict().items()
        ]
        return [column.copy() for column in pattern.firing[1:]] + fit
