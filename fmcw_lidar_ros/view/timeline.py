"""A capture's scans, in any order. They are estimated once, and wait in a temporary file."""

import bisect
import dataclasses
import os
import tempfile
import threading
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fmcw_lidar_ros.config.config import Config
from fmcw_lidar_ros.formats.captures.background import BackgroundFile
from fmcw_lidar_ros.formats.captures.capture import Capture
from fmcw_lidar_ros.formats.scan_packet import RawBeam, ScanPacket, pack_scan, raw_beam, unpack_scan
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.perception.body import mask_body
from fmcw_lidar_ros.perception.pipeline import Pipeline
from fmcw_lidar_ros.perception.scan import Scan
from fmcw_lidar_ros.sensor.frame import Description, Frame, ScanKey, sample_bytes

# The scan in the scope stays in memory up to this size, so that another beam of it comes at once.
_MAX_HELD_BYTES = 128 << 20
_LONGEST_GAP = 10.0  # Seconds. A longer pause between scans is a jump of the clock.


class _Origin(NamedTuple):
    """Where a frame came from, and what it held when it was estimated."""

    place: int
    """Among the capture's frames."""
    file: Path | None
    checksum: int


class _Entry(NamedTuple):
    """A scan in the temporary file."""

    offset: int
    size: int
    stamp_ns: int
    origins: list[_Origin]


class Timeline:
    """`read` fills it on one thread, while others take what is there so far."""

    def __init__(
        self, open_capture: Callable[[], Capture], config: Config, background: BackgroundFile
    ) -> None:
        self._open, self._config, self._background = open_capture, config, background
        self._capture = open_capture()
        self._states = {file: _state(file) for file in (*self._capture.files, *config.files)}
        self._pipeline = Pipeline(config.estimator, background.apply)
        is_configured = self._capture.description.scan is config.scan
        self.assumes_pattern = is_configured and not config.sets("scan")
        """Whether the default pattern stands in for one that nobody gave."""
        self.times: list[float] = []
        """Of each scan, in seconds after the first. They always rise."""
        self.is_whole, self.fault = False, ""
        self._entries: list[_Entry] = []
        self._descriptions: list[Description] = []
        self._spool = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self._ending = threading.Event()
        self._cursor: Iterator[tuple[int, Frame]] = iter(())
        self._next = 0  # The place of the cursor's next frame; 0 if it must start over.
        self._held: tuple[int, list[Frame]] = -1, []

    @property
    def progress(self) -> float:
        """The share of the capture that has been estimated."""
        return self._capture.progress

    def changed_file(self) -> Path | None:
        """A file that has been overwritten or removed since the capture was opened, if any has."""
        return next((file for file, state in self._states.items() if _state(file) != state), None)

    def end(self) -> None:
        """Make `read` return early."""
        self._ending.set()

    def read(self) -> None:
        """Estimate the capture. A fault ends this early, and the scans before it stay."""
        origins: dict[ScanKey, list[_Origin]] = {}
        try:
            for place, frame in enumerate(self._capture.frames()):
                if self._ending.is_set():
                    return
                origin = _Origin(place, self._capture.file, _checksum(frame))
                origins.setdefault(frame.key, []).append(origin)
                for scan in self._pipeline.add(frame):
                    self._keep(scan, origins.pop(scan.key, []))
            for scan in self._pipeline.flush():
                self._keep(scan, origins.pop(scan.key, []))
        except (InputError, OSError) as error:
            self.fault = str(error)
        self.is_whole = True

    def at(self, seconds: float) -> int:
        """The index of the last scan to begin by then."""
        return max(bisect.bisect(self.times, seconds) - 1, 0)

    def packet(self, index: int) -> ScanPacket:
        """The scan at this index of `times`."""
        entry = self._entries[index]
        data = os.pread(self._spool.fileno(), entry.size, entry.offset)
        return unpack_scan(data, lambda place: self._descriptions[int(place)])

    def files(self, index: int) -> list[Path]:
        """The files of a series from which a scan's beams came, in their order."""
        return list(dict.fromkeys(o.file for o in self._entries[index].origins if o.file))

    def raw(self, index: int, beam: int) -> RawBeam | None:
        """A beam's samples, which are those that were estimated, or else an InputError.

        Call it from one thread only. Going back reads the capture again from its start.
        """
        if self._held[0] != index:
            frames, size = [], 0
            for frame in self._frames_of(self._entries[index]):
                size += sample_bytes(frame)
                if size <= _MAX_HELD_BYTES or beam in frame.beam:
                    frames.append(frame)
            self._held = index if size <= _MAX_HELD_BYTES else -1, frames
        return next(filter(None, (raw_beam(frame, beam) for frame in self._held[1])), None)

    def _frames_of(self, entry: _Entry) -> Iterator[Frame]:
        checksums = {origin.place: origin.checksum for origin in entry.origins}
        if not 0 < self._next <= min(checksums, default=0):
            self._cursor = enumerate(self._open().frames())
        self._next = 0  # After a fault, it starts over.
        for place, frame in self._cursor:
            if place in checksums:
                if checksums.pop(place) != _checksum(frame):
                    break
                yield frame
            if not checksums:
                self._next = place + 1
                return
        raise InputError("the capture has changed since it was read")

    def _keep(self, scan: Scan, origins: list[_Origin]) -> None:
        config, description = self._config, self._background.apply(scan.description)
        if not self._descriptions or self._descriptions[-1] is not description:
            self._descriptions.append(description)
        scan = mask_body(scan, config.outputs, config.estimator.min_range)
        stored_id = None if config.sets("frame_id") else self._capture.frame_id
        frame_id = stored_id or config.driver.frame_id
        packet = ScanPacket(
            dataclasses.replace(scan, description=description), frame_id, config.estimator
        )
        data, offset = pack_scan(packet, str(len(self._descriptions) - 1)), self._spool.tell()
        if self._spool.write(data) != len(data):
            raise InputError(f"{tempfile.gettempdir()} is full; set TMPDIR to another folder")
        seconds, period = 0.0, 1 / description.scan.rate
        if self._entries:
            gap = (scan.stamp_ns - self._entries[-1].stamp_ns) / 1e9
            seconds = self.times[-1] + (gap if 0 < gap < _LONGEST_GAP + period else period)
        self._entries.append(_Entry(offset, len(data), scan.stamp_ns, origins))
        self.times.append(seconds)


def _checksum(frame: Frame) -> int:
    checksum = 0
    for array in (frame.beam, frame.samples, frame.reference):
        if array is not None:
            checksum = zlib.crc32(np.ascontiguousarray(array).data, checksum)
    return checksum


def _state(file: Path) -> tuple[int, ...]:
    try:
        status = file.stat()
    except OSError:
        return ()
    return status.st_ino, status.st_size, status.st_mtime_ns
