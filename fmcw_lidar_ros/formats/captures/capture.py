"""Any stored I/Q as a stream of frames, in constant memory.

A bag holds frames already (`bag`). Any other capture becomes frames in five steps:

1. `series` and `files` list its files in order, and `gaps` finds those that are missing.
2. `readers` give each file's arrays as channels, and `axes` marks the times among them.
3. `acquisitions` and `roles` pick the signal, and any reference and sync.
4. `cutting` finds where each beam starts.
5. `sample_capture` numbers the beams, and `runs` reads them.
"""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Protocol

from fmcw_lidar_ros.config.config import Config
from fmcw_lidar_ros.formats.bags.names import is_bag
from fmcw_lidar_ros.formats.captures.readers.sigmf import recorded_description
from fmcw_lidar_ros.formats.captures.readers.sigmf_files import (
    COLLECTION,
    META,
    list_streams,
)
from fmcw_lidar_ros.formats.captures.sample_capture import SampleCapture
from fmcw_lidar_ros.formats.iq.table import MESSAGE_BYTES
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.text import StrPath, naming
from fmcw_lidar_ros.sensor.frame import Description, Frame


class Capture(Protocol):
    """Stored beams, with what describes them."""

    description: Description
    """That of the first frame. In a bag, later frames may have another."""
    frame_id: str | None
    """The sensor's frame, if the capture names one."""
    namespace: str | None
    """The namespace of a bag's topics."""
    files: list[Path]
    """All that it reads."""
    file: Path | None
    """In a series of several files, the one that gave the latest frame."""
    progress: float
    """The share of the capture that `frames` has given."""

    def frames(self, frame_bytes: int = MESSAGE_BYTES) -> Iterator[Frame]:
        """All frames from the start, of about `frame_bytes` each. Samples may be read-only."""


def open_capture(
    path: StrPath | Sequence[StrPath],
    config: Config,
    namespace: str | None = None,
    needs_signal: bool = True,
) -> Capture:
    """Open a file, a folder, a pattern or several files. `config` overrules what they say.

    `namespace` picks one sensor from a bag of several. Without `needs_signal`, a capture may hold
    only a reference, which its frames then also give as their samples.
    """
    names = [path] if isinstance(path, str | os.PathLike) else path
    paths = [Path(name).expanduser() for name in names]
    if not (bag := next(filter(is_bag, paths), None)):
        return SampleCapture(
            _recordings(paths[0]) if len(paths) == 1 else paths, config, needs_signal
        )
    with naming(bag):
        if len(paths) > 1:
            raise InputError("bags are read one at a time")
        bag.stat()
    from fmcw_lidar_ros.formats.captures.bag import BagCapture  # Its libraries take long to load.

    return BagCapture(bag, config, namespace)


def describes_itself(paths: Sequence[Path]) -> bool:
    """Whether the capture at `paths` can be opened without a config."""
    with naming(path := _recordings(paths[0])[0]):
        return is_bag(path) or recorded_description(path, Config()) is not None


def lacks_scanner(capture: Capture, config: Config) -> bool:
    """Whether neither the capture nor the config says where the beams point."""
    return capture.description.scan is config.straight_ahead


def _recordings(path: Path) -> list[Path]:
    """The files that a name of SigMF stands for, or else just `path`.

    A recording may be named without its ending, as `simulate` takes it. A collection stays one file
    of several channels, unless it has one recording, or each describes a whole capture.
    """
    if path.suffix.lower() == COLLECTION:
        with naming(path):
            streams = list(list_streams(path).values())
            if len(streams) == 1 or (streams and recorded_description(streams[0], Config())):
                return streams
    meta = Path(f"{path}{META}")
    return [meta if meta.exists() and not path.exists() else path]
