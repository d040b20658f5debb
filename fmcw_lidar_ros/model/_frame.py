"""The raw data that flows from a source to the estimator, and what explains it."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fmcw_lidar_ros.model._scan_pattern import ScanPattern
from fmcw_lidar_ros.model._sensor import Sensor


@dataclasses.dataclass(frozen=True)
class Description:
    """All that is needed to turn frames into clouds: the content of `metadata`."""

    sensor: Sensor
    scan: ScanPattern


@dataclasses.dataclass(frozen=True)
class Frame:
    """Some beams of one scan: the content of one `iq` message. Arrays have a row per beam."""

    scan: int
    stamp_ns: int
    """When beam 0 of the scan was fired; the same in every frame of the scan."""
    beam: NDArray[np.uint32]
    azimuth: NDArray[np.float32]
    elevation: NDArray[np.float32]
    time: NDArray[np.float32]
    """Seconds after the stamp."""
    samples: NDArray[Any]
    """(beams, samples, 2) int16 or float32; (beams, samples) from a real-valued receiver."""
    description: Description
    """The sensor that took these samples, so that they never meet another's settings."""


def pattern_frame(
    description: Description, scan: int, stamp_ns: int, beam: ArrayLike, samples: NDArray[Any]
) -> Frame:
    """A frame whose beams point and fire as the scan pattern says."""
    pattern, index = description.scan, np.asarray(beam, np.uint32)
    return Frame(
        scan,
        stamp_ns,
        index,
        pattern.azimuth[index].astype(np.float32),
        pattern.elevation[index].astype(np.float32),
        (index * pattern.beam_interval).astype(np.float32),
        samples,
        description,
    )


def select_beams(frame: Frame, rows: slice | NDArray[Any]) -> Frame:
    """Some rows of a frame. A slice copies nothing."""
    names = ("beam", "azimuth", "elevation", "time", "samples")
    return dataclasses.replace(frame, **{name: getattr(frame, name)[rows] for name in names})
