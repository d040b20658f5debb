"""A file of samples, beams back to back, read a frame at a time."""

import bisect
import dataclasses
import mmap
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.config.capture_settings import CaptureSettings
from fmcw_lidar_ros.config.config import Config
from fmcw_lidar_ros.formats.iq.table import MESSAGE_BYTES, beams_per_message
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.text import naming
from fmcw_lidar_ros.sensor.frame import Description, Frame, pattern_frame

# Mapping all pages at once is far cheaper than a fault for each.
_MAP_FLAGS = mmap.MAP_SHARED | getattr(mmap, "MAP_POPULATE", 0)
_READ_BYTES = 4 << 20  # Each mapping has a fixed cost too, so small frames share one.


Read = Callable[[int, int], NDArray[Any]]


class Run(NamedTuple):
    """Beams that follow each other in the file."""

    first: int
    """Counted from the first beam of the first scan."""
    beams: int
    read: Read
    """Gives so many beams from such a place in the run, as (beams, samples[, 2])."""
    reference: Read | None = None
    """The same for the reference channel."""
    seconds: Callable[[int], float] | None = None
    """When each beam was taken, on a bench without a scanner."""


class SampleCapture:
    """Any capture but a bag. `stamps` holds the known times of beams, in ns, by beam count."""

    frame_id = namespace = None

    def __init__(
        self,
        path: Path,
        files: list[Path],
        description: Description,
        runs: list[Run],
        stamps: dict[int, int],
    ) -> None:
        self.files, self.description, self.progress = files, description, 0.0
        self._path, self._runs = path, [run for run in runs if run.beams]
        self._anchors = sorted(stamps.items()) or [(0, 0)]
        if not self._runs:
            samples = description.sensor.samples_per_beam
            raise InputError(f"holds less than one beam of {samples} samples")

    def frames(self, frame_bytes: int = MESSAGE_BYTES) -> Iterator[Frame]:
        for path, run, (low, high) in self._each_run():
            with naming(path):
                for done, frame in self._frames_of(run, frame_bytes):
                    self.progress = high - (high - low) * (1 - done / run.beams)
                    yield frame

    def _each_run(self) -> Iterator[tuple[Path, Run, tuple[float, float]]]:
        """Each run with its file, and the share of the capture before its start and its end."""
        end = self._runs[-1].first + self._runs[-1].beams
        for run in self._runs:
            yield self._path, run, (run.first / end, (run.first + run.beams) / end)

    def _frames_of(self, run: Run, frame_bytes: int) -> Iterator[tuple[int, Frame]]:
        """Each frame, with the count of the run's beams up to its end."""
        size = self.description.scan.beams
        share = frame_bytes // (2 if run.reference else 1)
        most = beams_per_message(_read(run, 0, 1)[0], share)
        for first, count in _stretches(run, size, most * max(1, _READ_BYTES // frame_bytes)):
            channels = _read(run, first, count)
            step = _even_part(min(count, size), most)
            for start in range(0, count, size):
                scan, beam = divmod(run.first + first + start, size)
                stamp_ns = self._stamp(scan)
                if run.seconds:
                    stamp_ns = round(run.seconds(first + start) * 1e9)
                for low in range(0, min(count, size), step):
                    high = min(low + step, count, size)
                    parts = [channel[start + low : start + high] for channel in channels]
                    rows = slice(beam + low, beam + high)
                    frame = pattern_frame(self.description, scan, stamp_ns, rows, *parts)
                    yield first + start + high, frame

    def _stamp(self, scan: int) -> int:
        pattern = self.description.scan
        first = scan * pattern.beams
        beam, stamp = self._anchors[max(0, bisect.bisect(self._anchors, (first + 1,)) - 1)]
        anchor, place = divmod(beam, pattern.beams)
        return max(
            0, stamp + round((scan - anchor) * 1e9 / pattern.rate - pattern.time[place] * 1e9)
        )


def _read(run: Run, first: int, count: int) -> list[NDArray[Any]]:
    """The samples, and any reference in the same type."""
    channels = [to_native(read(first, count)) for read in (run.read, run.reference) if read]
    if channels[0].dtype != channels[-1].dtype:
        return [channel.astype(np.float32, copy=False) for channel in channels]
    return channels


def _stretches(run: Run, scan_beams: int, most: int) -> Iterator[tuple[int, int]]:
    """The place in the run and the count of up to `most` beams: of one scan, or whole scans."""
    done = 0
    while done < run.beams:
        left = min(run.beams - done, scan_beams - (run.first + done) % scan_beams)
        count = _even_part(left, most)
        if count == scan_beams:
            count *= min(run.beams - done, most) // scan_beams
        yield done, count
        done += count


def _even_part(count: int, most: int) -> int:
    """The size of the fewest equal parts of at most `most`, so that none is tiny."""
    return -(-count // -(-count // most))


def describe_samples(
    config: Config, recorded: Description | None, is_real: bool, is_array: bool = True
) -> Description:
    """The description of a file's samples, from the config and from what the file says.

    `is_array` is whether the capture is one .npy or SigMF file.
    """
    if recorded is None and not config.sets("sensor"):
        raise InputError(
            "does not say which sensor took it; give a config file "
            "with at least one key such as sensor.sample_rate"
        )
    description = config.description if recorded is None else config.amend(recorded)
    if description.sensor.real_valued and not is_real:
        raise InputError("holds complex samples, but the config sets sensor.real_valued")
    sensor, scan = description.sensor, description.scan
    if is_real and not sensor.real_valued:
        sensor = dataclasses.replace(sensor, real_valued=True)
    if not (recorded or config.sets_directions or (is_array and _assumes_scanner(config, is_real))):
        scan = config.straight_ahead
    return Description(sensor, scan, description.background)


def _assumes_scanner(config: Config, is_real: bool) -> bool:
    """Whether version 0.1 could process an array with this config. Its points must not move."""
    sensor = config.sensor
    return not (
        config.capture != CaptureSettings()
        or sensor.reference_delay
        or sensor.frequency_offset
        or sensor.modulation == "sawtooth"
        or sensor.periods < 1
        or (is_real and config.estimator.method not in ("periodogram", "lorentzian"))
    )


def check_sample_rate(recorded: float, configured: float, tolerance: float = 1e-6) -> None:
    if not abs(recorded - configured) <= tolerance * configured:
        raise InputError(
            f"was recorded at a sample rate of {recorded:.10g}, "
            f"but the config's sensor.sample_rate is {configured:.10g}"
        )


def warn_if_cut(path: Path, description: Description, beams: int, spare_bytes: int) -> None:
    scan, beam = divmod(beams, description.scan.beams)
    if beams and (beam or spare_bytes):
        warnings.warn(
            f"{path} ends after {beam} of the {description.scan.beams} beams of scan {scan}: "
            "it was cut short, or the scan pattern is not the one that took it",
            stacklevel=2,
        )


def map_bytes(path: Path, offset: int, size: int) -> memoryview:
    """Part of a file, with no copy. Its pages are given back with the last view of them."""
    start = offset - offset % mmap.ALLOCATIONGRANULARITY
    with path.open("rb", buffering=0) as file:
        try:
            size += offset - start
            pages = mmap.mmap(file.fileno(), size, _MAP_FLAGS, mmap.PROT_READ, offset=start)
        except ValueError:
            raise InputError("the file became shorter while it was read") from None
    return memoryview(pages)[offset - start :]


def to_native(samples: NDArray[Any]) -> NDArray[Any]:
    """Samples as int16 or float32. Unsigned ones are offset binary, so their middle is zero."""
    kind, size = samples.dtype.kind, samples.dtype.itemsize
    if kind == "u":
        samples = (samples ^ np.array(1 << 8 * size - 1, f"u{size}")).view(f"i{size}")
    native = np.int16 if kind != "f" and size <= 2 else np.float32
    if samples.dtype == native and samples.flags.aligned and samples.flags.c_contiguous:
        return samples
    with np.errstate(over="ignore", invalid="ignore"):
        return np.array(samples, native, order="C")
