"""Any stored I/Q as a stream of frames, in constant memory."""

from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

from fmcw_lidar_ros.config.config import Config
from fmcw_lidar_ros.formats.captures.npy import open_npy
from fmcw_lidar_ros.formats.captures.sigmf import open_sigmf
from fmcw_lidar_ros.formats.captures.sigmf_files import ARCHIVES, DATA, META
from fmcw_lidar_ros.formats.iq.table import MESSAGE_BYTES
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.text import StrPath, naming
from fmcw_lidar_ros.sensor.frame import Description, Frame


class Capture(Protocol):
    @property
    def description(self) -> Description:
        """That of the first frame. In a bag, later frames may have another."""

    @property
    def frame_id(self) -> str | None:
        """The sensor's frame, if the capture names one."""

    @property
    def namespace(self) -> str | None:
        """The namespace of a bag's topics."""

    @property
    def progress(self) -> float:
        """The share of the capture that `frames` has given."""

    def frames(self, frame_bytes: int = MESSAGE_BYTES) -> Iterator[Frame]:
        """All frames from the start. Their samples may be read-only views of the file."""


def open_capture(path: StrPath, config: Config, namespace: str | None = None) -> Capture:
    """Open SigMF, .npy or a bag. What `config` sets replaces what the capture says of itself.

    `namespace` picks one sensor from a bag of several.
    """
    file = Path(path).expanduser()
    with naming(file):
        if not file.exists() and Path(f"{file}{META}").exists():
            file = Path(f"{file}{META}")
        file.stat()
        name = file.name.lower()
        if name.endswith((META, DATA, *ARCHIVES)):
            return open_sigmf(file, config)
        if name.endswith(".npy"):
            return open_npy(file, config)
        if not file.is_dir() and not name.endswith((".mcap", ".db3", ".zstd", "metadata.yaml")):
            raise InputError(
                f"not a capture; give SigMF ({META} or .sigmf), .npy, "
                "or a ROS 2 bag (its folder, .mcap or .db3)"
            )
    from fmcw_lidar_ros.formats.captures.bag import BagCapture  # Its libraries take long to load.

    return BagCapture(file, config, namespace)
