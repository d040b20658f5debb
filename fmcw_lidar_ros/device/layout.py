"""How the bytes of a scan divide into beams, and what those bytes mean."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.device.counters import LinkCounters
from fmcw_lidar_ros.device.packets import POINTING
from fmcw_lidar_ros.formats.channels import take_channel
from fmcw_lidar_ros.sensor.frame import Description, Frame, ScanKey, pattern_frame, select_beams

_MAX_PERIODS = 2  # A beam's time may overrun its scan, as a scanner's speed varies.


@dataclasses.dataclass(frozen=True)
class ScanLayout:
    """A scan as a device sends it: beam after beam of `samples_per_beam` samples of `sample_type`.

    Each frame takes about `frame_bytes` of it. Every packet needs the sizes, so they are cached.
    """

    description: Description
    sample_type: np.dtype[Any]
    samples_per_beam: int
    frame_bytes: int
    pointing_bytes: int = 0
    """Before each beam's samples, from a device that measures directions and times."""

    @functools.cached_property
    def channels(self) -> int:
        """With a reference, its samples and the echo's are interleaved."""
        return 2 if self.description.sensor.reference_delay else 1

    @functools.cached_property
    def sample_bytes(self) -> int:
        """One sample of all channels."""
        return self.channels * self.sample_type.itemsize

    @functools.cached_property
    def beam_bytes(self) -> int:
        """One beam, with any pointing."""
        return self.pointing_bytes + self.samples_per_beam * self.sample_bytes

    @functools.cached_property
    def scan_bytes(self) -> int:
        """All beams of a scan."""
        return self.beam_bytes * self.description.scan.beams

    def position(self, beam: int, sample: int) -> int:
        """The byte of a scan at which a payload starts. Sample 0 includes its beam's pointing."""
        within = self.pointing_bytes + sample * self.sample_bytes if sample else 0
        return beam * self.beam_bytes + within

    def is_between_samples(self, position: int) -> bool:
        """Whether a payload may end at this byte of a scan."""
        within = position % self.beam_bytes
        samples, rest = divmod(within - self.pointing_bytes, self.sample_bytes)
        return not within or (samples > 0 and not rest)

    def to_frames(
        self, key: ScanKey, beam: slice | NDArray[Any], data: NDArray[Any], counters: LinkCounters
    ) -> list[Frame]:
        """The frame of these beams, from (beams, beam_bytes) `data`; or none if all are bad."""
        start, sample_type = self.pointing_bytes, self.sample_type
        block = data[:, start:].view(sample_type.base)
        block = block.reshape(-1, self.samples_per_beam, self.channels, *sample_type.shape)
        where = self.description, *key, beam
        if self.channels == 1:
            frame = pattern_frame(*where, block[:, :, 0])
        else:
            frame = pattern_frame(*where, take_channel(block, 0), take_channel(block, 1))
        if not start:
            return [frame]
        return _with_pointing(frame, data[:, :start].copy().view(POINTING.base), counters)


def _with_pointing(frame: Frame, pointing: NDArray[Any], counters: LinkCounters) -> list[Frame]:
    """The frame with what the device measured. A beam that cannot be placed is lost."""
    azimuth, elevation, time = pointing.T.copy()
    frame = dataclasses.replace(frame, azimuth=azimuth, elevation=elevation, time=time)
    last = _MAX_PERIODS / frame.description.scan.rate
    limits = np.array([math.tau, math.pi / 2, last], np.float32)
    with np.errstate(invalid="ignore"):
        usable = (np.abs(pointing) <= limits).all(axis=1) & (time >= 0)
    if usable.all():
        return [frame]
    row = usable.argmin()
    counters.lost_beams += len(usable) - int(np.count_nonzero(usable))
    counters.fault(
        f"beam {frame.beam[row]} has azimuth {azimuth[row]:g}, elevation {elevation[row]:g} "
        f"and time {time[row]:g}; angles must be radians, and times 0 to {last:g} s at this "
        "scan.rate"
    )
    return [select_beams(frame, usable)] if usable.any() else []
