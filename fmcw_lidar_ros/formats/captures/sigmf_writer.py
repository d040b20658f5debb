"""Write frames as a SigMF recording that explains itself."""

import datetime
import re
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import sigmf

from fmcw_lidar_ros.formats.captures.readers.sigmf import METADATA_KEY
from fmcw_lidar_ros.formats.captures.readers.sigmf_files import ARCHIVES, DATA, META
from fmcw_lidar_ros.formats.channels import interleave
from fmcw_lidar_ros.formats.iq.metadata import to_content
from fmcw_lidar_ros.formats.output_path import make_room, writing
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.text import StrPath
from fmcw_lidar_ros.sensor.frame import Frame


def recording_paths(path: StrPath) -> tuple[Path, Path]:
    """Of the metadata and of the samples."""
    if str(path).lower().endswith((*ARCHIVES, ".npy", ".csv", ".mcap", ".db3")):
        raise InputError(f"{path}: a capture is written as NAME{META} and NAME{DATA}")
    stem = re.sub(f"(?i)({META}|{DATA})$", "", str(path))
    return Path(stem + META), Path(stem + DATA)


class SigmfWriter:
    """Takes all beams of one sensor in firing order. `path` may lack its ending."""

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
        samples = interleave(frame)
        if self._data is None:
            self._write_meta(frame, samples.dtype)  # First, so that a cut capture has it.
        with writing(self._data_path):
            self._data = self._data or self._data_path.open("wb")
            self._data.write(samples.data)

    def _write_meta(self, frame: Frame, dtype: np.dtype[Any]) -> None:
        sensor, content = frame.description.sensor, to_content(frame.description)
        number = "i16" if dtype == np.int16 else "f32"
        meta = sigmf.SigMFFile(
            global_info={
                "core:datatype": f"{'r' if sensor.real_valued else 'c'}{number}_le",
                "core:num_channels": 1 if frame.reference is None else 2,
                "core:sample_rate": sensor.sample_rate,
                "core:description": self._title or "FMCW lidar beams, back to back",
                "core:recorder": "fmcw_lidar_ros",
                "core:extensions": [
                    {"name": "fmcw_lidar", "version": f"{content['version']}.0.0", "optional": True}
                ],
                METADATA_KEY: content,
            }
        )
        seconds, rest = divmod(frame.stamp_ns, 10**9)
        start = datetime.datetime.fromtimestamp(seconds, datetime.timezone.utc)
        meta.add_capture(0, {"core:datetime": f"{start:%Y-%m-%dT%H:%M:%S}.{rest:09d}Z"})
        with writing(self.meta_path):
            self.meta_path.write_text(meta.dumps() + "\n", encoding="utf-8")
