"""The capture that `background` names: beams taken with the aperture covered."""

import dataclasses
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.config.capture_settings import NO_BACKGROUND, CaptureSettings, names_files
from fmcw_lidar_ros.config.config import Config
from fmcw_lidar_ros.estimation.background import MAX_BEAMS, Background
from fmcw_lidar_ros.formats.captures.capture import Capture, open_capture
from fmcw_lidar_ros.formats.captures.readers.sigmf_files import META
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.text import naming
from fmcw_lidar_ros.sensor.frame import Description
from fmcw_lidar_ros.sensor.packed import Packed, pack
from fmcw_lidar_ros.sensor.sensor import Sensor

MAX_SAMPLES = 1 << 23  # In all beams read; learning takes some 70 bytes for each.
# What shapes a reflection's waveform, and is not changed by a calibration of the same sensor.
_MUST_MATCH = ("real_valued", "sample_rate", "chirp_duration", "periods", "frequency_offset")
_MUST_MATCH_UNLESS_CALIBRATED = ("modulation", "bandwidth")
_TOLERANCE = 1e-6


class BackgroundFile:
    """The background that `config` names. `namespace` picks a sensor if that is a bag.

    It is read only once a sensor is known, since most files do not say which sensor took them.
    """

    def __init__(self, config: Config, namespace: str | None = None) -> None:
        self._config, self._namespace, self._key = config, namespace, config.covered.background
        names = [] if self._key == NO_BACKGROUND else self._key.splitlines()
        self.paths = [Path(name) for name in names]
        for path in self.paths:
            if not names_files(path) and not os.path.exists(f"{path}{META}"):
                raise InputError(f"background: {path} does not exist")
        self.files: list[Path] = []
        """Those that have been opened."""
        self._learned: tuple[Sensor, Packed | InputError] | None = None
        self._applied: tuple[Description, Description] | None = None

    def apply(self, description: Description) -> Description:
        """The description with this background in place of its own, if the key is set."""
        if not self._key:
            return description
        if self._applied is None or self._applied[0] is not description:
            learned = self._learn_once(description.sensor) if self.paths else ()
            self._applied = description, dataclasses.replace(description, background=learned)
        return self._applied[1]

    def _learn_once(self, sensor: Sensor) -> Packed:
        if self._learned is None or self._learned[0] != sensor:
            try:
                beams = self._read(sensor)
                with naming(self.paths[0]):
                    self._learned = sensor, pack(Background.learn(sensor, beams).arrays())
            except InputError as error:  # Kept, so that each later frame is refused cheaply.
                self._learned = sensor, error
        if isinstance(outcome := self._learned[1], InputError):
            raise InputError(f"background: {outcome}")
        return outcome

    def _read(self, sensor: Sensor) -> NDArray[Any]:
        left, parts = min(MAX_BEAMS, MAX_SAMPLES // sensor.samples_per_beam), []
        capture = self._open(sensor)
        self.files = list(capture.files)
        for frame in capture.frames():
            with naming(self.paths[0]):
                _check_alike(frame.description.sensor, sensor)
            # A copy lets go of the other beams. Some beams may be a sample longer than others.
            parts.append(frame.samples[:left, : sensor.samples_per_beam].copy())
            left -= len(parts[-1])
            if not left:
                break
        length = min(part.shape[1] for part in parts)
        return np.concatenate([part[:, :length] for part in parts])

    def _open(self, sensor: Sensor) -> Capture:
        """The reference serves only to find where beams start, so a background may lack it."""
        keys = self._config.capture
        try:
            return self._open_as(sensor, keys)
        except InputError as fault:
            if not sensor.reference_delay:
                raise
            bare = dataclasses.replace(sensor, reference_delay=0.0)
            try:
                return self._open_as(bare, dataclasses.replace(keys, reference=""))
            except InputError:
                raise fault from None

    def _open_as(self, sensor: Sensor, keys: CaptureSettings) -> Capture:
        """Open it as any number of `sensor`'s beams, unless it describes a sensor of its own."""
        channels = {role: self._beside(role, key) for role, key in dataclasses.asdict(keys).items()}
        given = {k: v for k, v in (self._config.given or {}).items() if k.startswith("sensor.")}
        config = dataclasses.replace(
            self._config,
            sensor=sensor,
            scan=self._config.straight_ahead,
            capture=CaptureSettings(**channels),
            given=given | {"sensor.reference_delay": sensor.reference_delay},
        )
        return open_capture(self.paths, config, self._namespace)

    def _beside(self, role: str, key: str) -> str:
        """A `key` that names a file stands for the file of that name beside the background."""
        if not (os.path.isabs(key) and names_files(Path(key))):
            return key
        first = self.paths[0]
        own = (first if first.is_dir() else first.parent) / Path(key).name
        if own.resolve() != Path(key).resolve() and names_files(own):
            return str(own)
        if os.path.isdir(key):  # A channel may have a folder's name.
            return own.name
        raise InputError(
            f"capture.{role} names a file, so the background needs a folder of its own "
            f"that also holds {own.name}"
        )


def _check_alike(found: Sensor, wanted: Sensor) -> None:
    are_named = isinstance(found.modulation, str) and isinstance(wanted.modulation, str)
    for name in _MUST_MATCH + _MUST_MATCH_UNLESS_CALIBRATED * are_named:
        ours, theirs = getattr(wanted, name), getattr(found, name)
        is_number = isinstance(ours, float)
        if not (math.isclose(ours, theirs, rel_tol=_TOLERANCE) if is_number else ours == theirs):
            theirs, ours = (f"{v:.9g}" if is_number else str(v).lower() for v in (theirs, ours))
            raise InputError(f"is from another sensor: its sensor.{name} is {theirs}, not {ours}")
