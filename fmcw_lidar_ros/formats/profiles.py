"""The range profiles of a capture's beams, as a NumPy archive."""

from pathlib import Path

import numpy as np

from fmcw_lidar_ros.estimation.profile import check_size
from fmcw_lidar_ros.formats.captures.capture import Capture
from fmcw_lidar_ros.formats.output_path import make_room, writing
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.perception.pipeline import Pipeline

_FRAME_BYTES = 8 << 20  # Enough beams to outweigh the set-up of their transform.


def check_profile_path(path: Path, overwrite: bool) -> None:
    """Refuse a `path` that cannot take profiles, before the work starts."""
    if path.suffix.lower() != ".npz":
        raise InputError(f"{path}: the name of a file of profiles must end in .npz")
    make_room(path, overwrite)


def write_profiles(capture: Capture, pipeline: Pipeline, path: Path) -> None:
    """Write `range` and `amplitude` as `Estimator.profile` gives them, on the learned sweep."""
    parts, beams = [], 0
    for frame in capture.frames(_FRAME_BYTES):
        if frame.description.sensor != capture.description.sensor:
            raise InputError("the sensor changes within the capture, so its profiles would differ")
        ranges, amplitude = pipeline.prepare(frame.description).profile(
            frame.samples, frame.reference
        )
        parts.append(amplitude)
        check_size(beams := beams + len(amplitude), len(ranges))
    with writing(path), path.open("wb") as file:
        np.savez(file, range=ranges, amplitude=np.concatenate(parts))
