"""Open the files that were sampled together, and give each role its channel."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from fmcw_lidar_ros.config.config import Config
from fmcw_lidar_ros.formats.captures.axes import find_axes
from fmcw_lidar_ros.formats.captures.cutting.records import Records
from fmcw_lidar_ros.formats.captures.files import CaptureFiles, SeriesFile
from fmcw_lidar_ros.formats.captures.readers.by_format import read_channels
from fmcw_lidar_ros.formats.captures.readers.sigmf import Recording, recorded_description
from fmcw_lidar_ros.formats.captures.readers.sigmf_files import is_recording
from fmcw_lidar_ros.formats.captures.roles import Channels, Contents, pair
from fmcw_lidar_ros.formats.captures.timebase import check_rate
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.text import naming
from fmcw_lidar_ros.sensor.frame import Description

_LENGTH_TOLERANCE = 0.05  # Recorders that write a file each may stop this share apart.


class Acquisition(NamedTuple):
    """Channels that were sampled together."""

    signal: Records
    reference: Records | None
    sync: Records | None


class Acquisitions:
    """The acquisitions in each file of a series. The arguments are those of `CaptureFiles`.

    `description` is what the files record, overruled by the config. `recording` is set if the
    capture is a single SigMF recording, whose segments say where its beams lie.
    """

    def __init__(self, paths: Sequence[Path], config: Config, needs_signal: bool) -> None:
        self.files = CaptureFiles(paths, config, needs_signal)
        self._keys, first = dict(self.files.keys), self.files.series[0].path
        is_alone = len(self.files.series) == 1 and not self.files.own and "sync" not in self._keys
        with naming(first):
            recording = Recording(first, config) if is_recording(first) else None
            self.recording = recording if is_alone else None
            self._is_sigmf = recording is not None
            self._recorded = recording.description if recording else None
            self.description = self._describe(first, config)
            self._sensor = self.description.sensor
            self._config = dataclasses.replace(config, sensor=self._sensor)
            self._needs_signal = needs_signal or self._recorded is not None
            self._settle_reference()

    def open(self, number: int) -> list[Acquisition]:
        """Those in this file of the series, and in the files that go with it."""
        chosen: dict[str, Channels] = {}
        for role, files in self.files.own.items():
            with naming(files[number].path):
                chosen[role] = self._read(files[number]).only(f"capture.{role}")
                self._check_rates(chosen[role])
        with naming(path := self.files.series[number].path):
            if number and recorded_description(path, self._config) != self._recorded:
                first = self.files.series[0].path.name
                raise InputError(f"describes another sensor or scan than {first}")
            if self.files.main:
                with naming(self.files.main[number].path):
                    self._choose(self.files.main[number], chosen)
            if not self._sensor.reference_delay:
                chosen.pop("reference", None)
            elif "reference" not in chosen:
                raise self._no_reference("")
            chosen.setdefault("signal", chosen.get("reference", []))
            if "quadrature" in chosen:
                chosen["signal"] = pair(chosen["signal"], chosen.pop("quadrature"))
            return self._to_acquisitions(chosen)

    def _describe(self, first: Path, config: Config) -> Description:
        if self._recorded:
            is_lone = self.recording and len(self.recording.channels) == 1
            if is_lone and config.amend(self._recorded).sensor.reference_delay:
                raise InputError("holds no reference channel, but sensor.reference_delay is set")
            return config.overrule(self._recorded, first)
        if not config.sets("sensor"):
            if not self._is_sigmf:
                read_channels(first, config)  # The file's own faults come first.
            raise InputError(
                "does not say which sensor took it; give a config file "
                "with at least one key such as sensor.sample_rate"
            )
        scan = config.scan if config.sets_directions else config.straight_ahead
        return Description(config.sensor, scan)

    def _settle_reference(self) -> None:
        """A recorded reference is channel 1. Only in SigMF may a reference go unused."""
        roles = {*self._keys, *self.files.own}
        if self._recorded and self._recorded.sensor.reference_delay and roles <= {"sync"}:
            self._keys |= {"signal": "0", "reference": "1"}
        if self._sensor.reference_delay:
            return
        if "reference" in self.files.own or ("reference" in roles and not self._is_sigmf):
            raise InputError(
                "capture.reference is set, but sensor.reference_delay is not; "
                "set it to the delay of the reference interferometer, in seconds"
            )
        if "signal" in self._keys:  # That may be the unused reference itself.
            self._keys.pop("reference", None)

    def _read(self, file: SeriesFile) -> Contents:
        if self.recording:
            return Contents(self.recording.channels, self._sensor)
        channels = read_channels(file.path, self._config, file.later_parts)
        return Contents(find_axes(channels, self._sensor), self._sensor)

    def _choose(self, file: SeriesFile, chosen: dict[str, Channels]) -> None:
        """Add the channels that the keys name in `file`, and then those that are evident."""
        contents = self._read(file)
        for role, key in self._keys.items():
            chosen[role] = contents.named(f"capture.{role}", key)
        if not self._sensor.reference_delay:
            if "signal" not in chosen:
                chosen["signal"] = contents.only("capture.signal")
            contents.warn_of_unused_reference(file.path)
        elif "reference" not in chosen:
            # To `calibrate`, a lone channel is the reference.
            chosen["reference"] = contents.evident_reference(
                has_signal="signal" in chosen or not self._needs_signal
            )
            if not chosen["reference"]:
                raise self._no_reference(f"; the file holds {contents}")
        if "signal" not in chosen and (self._needs_signal or contents.unassigned_count == 1):
            chosen["signal"] = contents.only("capture.signal")
        for channels in chosen.values():
            self._check_rates(channels)

    def _no_reference(self, more: str) -> InputError:
        return InputError(
            f"sensor.reference_delay is {self._sensor.reference_delay:g}, but no channel is "
            f"known to be the reference; set capture.reference to its name, index or file{more}"
        )

    def _check_rates(self, channels: Channels) -> None:
        for channel in channels:
            check_rate(channel.rate, self._sensor.sample_rate)

    def _to_acquisitions(self, chosen: dict[str, Channels]) -> list[Acquisition]:
        signal = chosen["signal"]
        if self._is_sigmf and len(signal) > 1:  # So many would otherwise pass for beams.
            raise InputError(f"holds {len(signal)} channels; set capture.signal to one of them")
        may_be_long = len(chosen) > 1 or signal[0].rate is not None
        records = {
            role: [Records(channel, self._sensor, may_be_long) for channel in channels]
            for role, channels in chosen.items()
        }
        for role, found in records.items():
            if len(found) != len(signal):
                raise InputError(f"the signal has {len(signal)} arrays, the {role} {len(found)}")
            for ours, theirs in zip(records["signal"], found, strict=True):
                _check_alike(ours, theirs, role)
        missing = [None] * len(signal)
        return list(map(Acquisition, *(records.get(role, missing) for role in Acquisition._fields)))


def _check_alike(signal: Records, other: Records, role: str) -> None:
    both = f"the signal is {signal.channel.summary} and the {role} {other.channel.summary}"
    if other.channel.is_iq != (signal.channel.is_iq and role != "sync"):
        wanted = "sync must be real" if role == "sync" else "both must be real, or both I/Q"
        raise InputError(f"{both}; {wanted}. A key takes I and Q as two channels, as in '2,3'")
    is_as_long = abs(signal.length - other.length) <= _LENGTH_TOLERANCE * signal.length
    if signal.count != other.count or not is_as_long:
        raise InputError(f"{both}; they must hold the same beams")
