"""A scan whose beams are still arriving."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation._estimator import Returns
from fmcw_lidar_ros.model._frame import Frame
from fmcw_lidar_ros.perception._scan import Scan

_FIELDS = [field.name for field in dataclasses.fields(Returns)]
_FLAGS = ("valid", "skipped", "too_near")


class OpenScan:
    def __init__(self, first: Frame) -> None:
        self.description, self.number, self.stamp_ns = first.description, first.scan, first.stamp_ns
        self.received = np.zeros(first.description.scan.beams, bool)
        self.missing = len(self.received)
        self.overtaken_frames = self.overtaken_beams = 0
        """What later scans have brought since this one last had a frame."""
        # Not the frames themselves, which would keep their samples alive.
        self._parts: list[tuple[NDArray[Any], tuple[NDArray[np.float32], ...], Returns]] = []

    def add(self, frame: Frame, returns: Returns) -> None:
        """Take the estimates of beams that this scan does not have yet."""
        self.received[frame.beam] = True
        self.missing -= len(frame.beam)
        self.overtaken_frames = self.overtaken_beams = 0
        geometry = (frame.azimuth.copy(), frame.elevation.copy(), frame.time.copy())
        self._parts.append((frame.beam.copy(), geometry, returns))

    def close(self) -> Scan:
        """The scan as it stands. Lost beams point where the pattern says."""
        beams, geometries, estimates = zip(*self._parts, strict=True)
        beam = np.concatenate(beams)
        columns = [np.concatenate(column) for column in zip(*geometries, strict=True)]
        columns += [np.concatenate([getattr(part, n) for part in estimates]) for n in _FIELDS]
        if self.missing or (beam[1:] < beam[:-1]).any():
            blanks = self._blanks()
            for blank, column in zip(blanks, columns, strict=True):
                blank[beam] = column
            columns = blanks
        azimuth, elevation, time, *returns = columns
        return Scan(
            self.description,
            self.number,
            self.stamp_ns,
            self.received,
            azimuth,
            elevation,
            time,
            Returns(*returns),
        )

    def _blanks(self) -> list[NDArray[Any]]:
        pattern = self.description.scan
        time = np.arange(pattern.beams) * pattern.beam_interval
        geometry = [c.astype(np.float32) for c in (pattern.azimuth, pattern.elevation, time)]
        return geometry + [
            np.full(pattern.beams, False if n in _FLAGS else np.nan) for n in _FIELDS
        ]
