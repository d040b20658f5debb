"""The raw data that flows from a source to the estimator, and what explains it."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fmcw_lidar_ros.sensor.packed import Packed
from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern
from fmcw_lidar_ros.sensor.sensor import Sensor

ScanKey = tuple[int, int]
"""A scan's number and stamp. The number alone comes again when a device restarts."""


@dataclasses.dataclass(frozen=True)
class Description:
    """All that is needed to turn frames into clouds: the content of `metadata`."""

    sensor: Sensor
    scan: ScanPattern
    background: Packed = dataclasses.field(default=(), repr=False)
    """What the estimator learned from beams taken with the aperture covered."""


@dataclasses.dataclass(frozen=True)
class Frame:
    """Some beams of one scan: the content of one `iq` message. Arrays have a row per beam."""

    scan: int
    stamp_ns: int
    """When beam 0 of the scan was fired; the same in every frame of the scan."""
    beam: NDArray[np.uint32]
    """Each beam's place in the scan's firing order."""
    azimuth: NDArray[np.float32]
    elevation: NDArray[np.float32]
    """Both angles are in radians."""
    time: NDArray[np.float32]
    """Seconds after the stamp."""
    samples: NDArray[Any]
    """(beams, samples, 2) int16 or float32; (beams, samples) from a real-valued receiver."""
    description: Description
    """The sensor that took these samples, so that they never meet another's settings."""
    reference: NDArray[Any] | None = None
    """The reference interferometer, shaped and typed like `samples`, if the sensor has one."""

    @property
    def key(self) -> ScanKey:
        """What tells its scan from all others."""
        return self.scan, self.stamp_ns


def pattern_frame(
    description: Description,
    scan: int,
    stamp_ns: int,
    beam: slice | ArrayLike,
    samples: NDArray[Any],
    reference: NDArray[Any] | None = None,
) -> Frame:
    """A frame whose beams point and fire as the scan pattern says.

    The arguments are the fields of `Frame`. `beam` may also be a slice, which copies nothing.
    """
    rows = beam if isinstance(beam, slice) else np.asarray(beam, np.intp)
    index, azimuth, elevation, time = (column[rows] for column in description.scan.firing)
    return Frame(scan, stamp_ns, index, azimuth, elevation, time, samples, description, reference)


def follows_pattern(frame: Frame) -> bool:
    """False if the device measured the beams' directions or times."""
    planned = (column[frame.beam] for column in frame.description.scan.firing[1:])
    return all(map(np.array_equal, planned, (frame.azimuth, frame.elevation, frame.time)))


def sample_bytes(frame: Frame) -> int:
    """The bytes of a frame's samples and reference."""
    return frame.samples.nbytes + (0 if frame.reference is None else frame.reference.nbytes)


def select_beams(frame: Frame, rows: slice | NDArray[Any]) -> Frame:
    """Some rows of a frame. A slice copies nothing."""
    columns = frame.beam[rows], frame.azimuth[rows], frame.elevation[rows], frame.time[rows]
    samples = frame.samples[rows]
    reference = None if frame.reference is None else frame.reference[rows]
    return Frame(frame.scan, frame.stamp_ns, *columns, samples, frame.description, reference)


def move_frame(
    frame: Frame, scan: int, stamp_ns: int, description: Description | None = None
) -> Frame:
    """The same beams in another scan. On a stream, `dataclasses.replace` is too slow."""
    columns = frame.beam, frame.azimuth, frame.elevation, frame.time, frame.samples
    return Frame(scan, stamp_ns, *columns, description or frame.description, frame.reference)
