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

from fmcw_lidar_ros.config.config import Config
from fmcw_lidar_ros.formats.iq.table import MESSAGE_BYTES, beams_per_message
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.text import naming
from fmcw_lidar_ros.sensor.frame import Description, Frame, pattern_frame

# Mapping all pages at once is far cheaper than a fault for each.
_MAP_FLAGS = mmap.MAP_SHARED | getattr(mmap, "MAP_POPULATE", 0)
_READ_BYTES = 4 << 20  # Each mapping has a fixed cost too, so small frames share one.


class Run(NamedTuple):
    """Beams that follow each other in the file."""

    first: int
    """Counted from the first beam of the first scan."""
    beams: int
    read: Callable[[int, int], NDArray[Any]]
    """Gives so many beams from such a place in the run, as (beams, samples[, 2])."""


class SampleCapture:
    """A SigMF or .npy capture. `stamps` holds the known times of beams, in ns, by beam count."""

    frame_id = namespace = None

    def __init__(
        self, path: Path, description: Description, runs: list[Run], stamps: dict[int, int]
    ) -> None:
        self.description, self.progress = description, 0.0
        self._path, self._runs = path, [run for run in runs if run.beams]
        self._anchors = sorted(stamps.items()) or [(0, 0)]
        if not self._runs:
            samples = description.sensor.samples_per_beam
            raise InputError(f"holds less than one beam of {samples} samples")

    def frames(self, frame_bytes: int = MESSAGE_BYTES) -> Iterator[Frame]:
        size = self.description.scan.beams
        end = self._runs[-1].first + self._runs[-1].beams
        with naming(self._path):
            most = beams_per_message(to_native(self._runs[0].read(0, 1)), frame_bytes)
            for run in self._runs:
                for first, samples in _stretches(
                    run, size, most * max(1, _READ_BYTES // frame_bytes)
                ):
                    scan, beam = divmod(first, size)
                    stamp_ns, count = self._stamp(scan), _even_part(len(samples), most)
                    for start in range(0, len(samples), count):
                        part = samples[start : start + count]
                        self.progress = (first + start + len(part)) / end
                        rows = slice(beam + start, beam + start + len(part))
                        yield pattern_frame(self.description, scan, stamp_ns, rows, part)

    def _stamp(self, scan: int) -> int:
        pattern = self.description.scan
        first = scan * pattern.beams
        beam, stamp = self._anchors[max(0, bisect.bisect(self._anchors, (first + 1,)) - 1)]
        return max(0, stamp + round((first - beam) / pattern.beams * 1e9 / pattern.rate))


def _stretches(run: Run, scan_beams: int, most: int) -> Iterator[tuple[int, NDArray[Any]]]:
    """Up to `most` beams of one scan at a time, each with the count of the beams before them."""
    done = 0
    while done < run.beams:
        left = min(run.beams - done, scan_beams - (run.first + done) % scan_beams)
        count = _even_part(left, most)
        yield run.first + done, to_native(run.read(done, count))
        done += count


def _even_part(count: int, most: int) -> int:
    """The size of the fewest equal parts of at most `most`, so that none is tiny."""
    return -(-count // -(-count // most))


def describe_samples(config: Config, recorded: Description | None, is_real: bool) -> Description:
    """The description of a file's samples, from the config and from what the file says."""
    if recorded is None and not config.sets("sensor"):
        raise InputError(
            "does not say which sensor took it; give a config file that sets sensor and scan, "
            "with at least one key such as sensor.sample_rate"
        )
    description = config.description if recorded is None else config.amend(recorded)
    if description.sensor.real_valued and not is_real:
        raise InputError("holds complex samples, but the config sets sensor.real_valued")
    if is_real and not description.sensor.real_valued:
        sensor = dataclasses.replace(description.sensor, real_valued=True)
        return Description(sensor, description.scan)
    return description


def check_sample_rate(recorded: float, configured: float) -> None:
    if not abs(recorded - configured) <= 1e-6 * configured:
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
