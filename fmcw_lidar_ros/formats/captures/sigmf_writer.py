"""Write frames as a SigMF recording that explains itself."""

import json
import re
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from fmcw_lidar_ros.formats.captures.readers.sigmf import METADATA_KEY
from fmcw_lidar_ros.formats.captures.readers.sigmf_files import ARCHIVES, DATA, META
from fmcw_lidar_ros.formats.channels import interleave
from fmcw_lidar_ros.formats.iq.metadata import to_content
from fmcw_lidar_ros.formats.output_path import make_room, writing
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.text import StrPath
from fmcw_lidar_ros.sensor.frame import Frame

_SIGMF_VERSION = "1.2.0"


def recording_paths(path: StrPath) -> tuple[Path, Path]:
    """The metadata's file and the data file of a recording. `path` may lack its ending."""
    if str(path).lower().endswith((*ARCHIVES, ".npy", ".csv", ".mcap", ".db3")):
        raise InputError(f"{path}: a capture is written as NAME{META} and NAME{DATA}")
    stem = re.sub(f"(?i)({META}|{DATA})$", "", str(path))
    return Path(stem + META), Path(stem + DATA)


class SigmfWriter:
    """A new recording at `path`, which may lack its ending. `title` describes it."""

    def __init__(self, path: StrPath, title: str = "") -> None:
        self.meta_path, self._data_path = recording_paths(path)
        make_room(self.meta_path, overwrite=False)
        make_room(self._data_path, overwrite=False)
        self._title = title
        self._data: BinaryIO | None = None

    def __enter__(self) -> "SigmfWriter":
        return self

    def __exit__(self, *_: object) -> None:
        if self._data:
            with writing(self._data_path):
                self._data.close()

    def write(self, frame: Frame) -> None:
        """Append a frame. All beams of one sensor must come, in firing order."""
        samples = interleave(frame)
        if self._data is None:
            self._write_meta(frame, samples.dtype)  # First, so that a cut capture has it.
        with writing(self._data_path):
            self._data = self._data or self._data_path.open("wb")
            self._data.write(samples.data)

    def _write_meta(self, frame: Frame, dtype: np.dtype[Any]) -> None:
        sensor, content = frame.description.sensor, to_content(frame.description)
        number = "i16" if dtype == np.int16 else "f32"
        extension = {"name": "fmcw_lidar", "version": f"{content['version']}.0.0", "optional": True}
        start = f"{np.datetime64(int(frame.stamp_ns), 'ns')}Z"
        meta = {
            "global": {
                "core:version": _SIGMF_VERSION,
                "core:datatype": f"{'r' if sensor.real_valued else 'c'}{number}_le",
                "core:num_channels": 1 if frame.reference is None else 2,
                "core:sample_rate": sensor.sample_rate,
                "core:description": self._title or "FMCW lidar beams, back to back",
                "core:recorder": "fmcw_lidar_ros",
                "core:extensions": [extension],
                METADATA_KEY: content,
            },
            "captures": [{"core:sample_start": 0, "core:datetime": start}],
            "annotations": [],
        }
        with writing(self.meta_path):
            self.meta_path.write_text(json.dumps(meta, indent=4) + "\n", encoding="utf-8")
