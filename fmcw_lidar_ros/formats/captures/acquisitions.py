"""Open the files of one acquisition together, and give each role its channel."""

import contextlib
import dataclasses
import itertools
import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from fmcw_lidar_ros.config.capture_settings import names_files
from fmcw_lidar_ros.config.config import Config
from fmcw_lidar_ros.formats.captures.axes import find_axes
from fmcw_lidar_ros.formats.captures.cutting.records import Records
from fmcw_lidar_ros.formats.captures.readers.by_format import choose_reader, read_channels
from fmcw_lidar_ros.formats.captures.readers.raw import is_split, read_raw
from fmcw_lidar_ros.formats.captures.readers.sigmf import Recording, recorded_description
from fmcw_lidar_ros.formats.captures.readers.sigmf_files import is_recording
from fmcw_lidar_ros.formats.captures.roles import Contents, Series, pair
from fmcw_lidar_ros.formats.captures.series import list_files
from fmcw_lidar_ros.formats.captures.timebase import check_rate
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.text import naming

_LENGTH_TOLERANCE = 0.05  # Recorders that write a file each may stop this share apart.
_INDICES = re.compile(r"[0-9]{1,9}(, *[0-9]{1,9})?")  # One channel, or I and Q.

_Places = dict[Path, int]


class Acquisition(NamedTuple):
    """Channels that were sampled together."""

    signal: Records
    reference: Records | None
    sync: Records | None


class Acquisitions:
    """`names` has a file for each step of the series, `places` its place, and `files` all read."""

    def __init__(self, paths: Sequence[Path], config: Config, needs_signal: bool) -> None:
        self._config, self._needs_signal = config, needs_signal
        self._keys = {role: key for role, key in dataclasses.asdict(config.capture).items() if key}
        self._later_parts: dict[Path, list[Path]] = {}  # By the first part of a raw stream.
        main, role_files = self._find_files(paths)
        self._main, self._role_files = list(main), {r: list(f) for r, f in role_files.items()}
        self.files = [*main, *itertools.chain(*role_files.values(), *self._later_parts.values())]
        series = role_files.get("signal") or main or role_files["reference"]
        self.names, self.places = list(series), list(series.values())
        for role, files in role_files.items():
            if len(files) != len(series):
                raise InputError(
                    f"capture.{role} names {len(files)} file{'s' * (len(files) != 1)}, but the "
                    f"capture has {len(series)}; each needs its own"
                )
        if any(
            files and [*files.values()] != self.places for files in (main, *role_files.values())
        ):
            raise InputError("the channels' series lack different files, so they cannot be paired")
        self.recording: Recording | None = None
        """Set if the capture is one SigMF recording, whose segments say where its beams lie."""
        with naming(first := self.names[0]):
            if self._is_one_recording(paths):
                self.recording, self._needs_signal = Recording(first, config), True
                self.files += self.recording.dataset.files
                self.recorded = self.recording.description
                self._find_recorded_reference(len(self.recording.channels))
            else:
                self.recorded = recorded_description(first, config)
            self._apply_config(first)

    def _is_one_recording(self, paths: Sequence[Path]) -> bool:
        is_one_file = len(paths) == 1 and "*" not in paths[0].name and paths[0].is_file()
        are_indices = all(map(_INDICES.fullmatch, self._keys.values()))
        return is_one_file and is_recording(paths[0]) and are_indices and "sync" not in self._keys

    def _apply_config(self, first: Path) -> None:
        config = self._config
        if self.recorded:
            sensor = config.overrule(self.recorded, first).sensor
            self._config = config = dataclasses.replace(config, sensor=sensor)
        elif not config.sets("sensor"):
            if not self.recording:
                read_channels(first, config)  # Its faults come first.
            raise InputError(
                "does not say which sensor took it; give a config file "
                "with at least one key such as sensor.sample_rate"
            )
        if "reference" in self._keys and not (config.sensor.reference_delay or self.recording):
            raise InputError(
                "capture.reference is set, but sensor.reference_delay is not; "
                "set it to the delay of the reference interferometer, in seconds"
            )

    def _find_recorded_reference(self, channels: int) -> None:
        """A recording that describes a sensor with a reference has the signal first, then that."""
        sensor = (self._config.amend(self.recorded) if self.recorded else self._config).sensor
        delay = sensor.reference_delay
        if not delay and "signal" in self._keys:  # Then it may be the unused reference itself.
            self._keys.pop("reference", None)
        if delay and channels == 1:
            raise InputError(f"holds no reference channel, but sensor.reference_delay is {delay:g}")
        if channels == 2 and self.recorded and self.recorded.sensor.reference_delay:
            self._keys = self._keys or {"signal": "0", "reference": "1"}

    def _find_files(self, paths: Sequence[Path]) -> tuple[_Places, dict[str, _Places]]:
        """The capture's files, and those of each role that has its own."""
        role_files = {
            role: list_files([Path(key)])
            for role, key in self._keys.items()
            if os.path.isabs(key) and names_files(Path(key)) and not self._is_channel(key, paths)
        }
        taken = {file.resolve() for files in role_files.values() for file in files}
        if "signal" in role_files and self._keys.keys() == role_files.keys():
            places = {place for file in taken for place in (file, *file.parents)}
            for path in paths:
                if not path.is_dir() and not {f.resolve() for f in list_files([path])} <= places:
                    raise InputError(
                        f"{path} would not be read, as capture.signal is {self._keys['signal']}; "
                        "leave that key out, or give that file or its folder"
                    )
            main = {}
        else:
            main = list_files(paths, taken)
            # If nothing else is left, the other keys name channels of the signal's files.
            main = main or role_files.get("signal", {})
            if not main and (self._needs_signal or "reference" not in role_files):
                raise InputError(f"{paths[0]}: holds no signal beside what the capture.* keys name")
        return self._join(main), {role: self._join(files) for role, files in role_files.items()}

    def _join(self, series: _Places) -> _Places:
        """A raw stream that was split by size counts as one file."""
        first, *later = list(series) or [Path()]
        with naming(first):
            if not later or choose_reader(first) is not read_raw:
                return series
            missing = series[later[-1]] - len(later)
            if not is_split(list(series), missing, self._config):
                return series
            if missing:
                raise InputError("is a part of a stream that was split by size, and one is missing")
        warnings.warn(f"{first} and the files after it are read as one stream", stacklevel=2)
        self._later_parts[first] = later
        return {first: 0}

    def _is_channel(self, key: str, paths: Sequence[Path]) -> bool:
        """Whether a key that names a folder means a channel of the same name."""
        names = []
        with contextlib.suppress(InputError, OSError):  # These come again when it is opened.
            for file in [*list_files(paths)][:1] if os.path.isdir(key) else []:
                names = [channel.name for channel in read_channels(file, self._config)]
        if name := next((n for n in names if n and key.endswith(f"/{n}")), None):
            self._keys = {r: name if k == key else k for r, k in self._keys.items()}
        return name is not None

    def open(self, number: int) -> list[Acquisition]:
        """The channels in that file of the series, and in the files that go with it."""
        chosen: dict[str, Series] = {}
        for role, files in self._role_files.items():
            with naming(files[number]):
                chosen[role] = self._read(files[number]).only(f"capture.{role}")
                self._check_rates(chosen[role])
        with naming(self.names[number]):
            if number and recorded_description(self.names[number], self._config) != self.recorded:
                raise InputError(f"describes another sensor or scan than {self.names[0].name}")
            if self._main:
                with naming(self._main[number]):
                    self._choose(self._main[number], chosen)
            if not self._config.sensor.reference_delay:
                chosen.pop("reference", None)
            elif "reference" not in chosen:
                raise self._no_reference("")
            chosen.setdefault("signal", chosen.get("reference", []))
            if "quadrature" in chosen:
                chosen["signal"] = pair(chosen["signal"], chosen.pop("quadrature"))
            return self._to_acquisitions(chosen)

    def _read(self, file: Path) -> Contents:
        sensor = self._config.sensor
        if self.recording:
            return Contents(self.recording.channels, sensor)
        channels = read_channels(file, self._config, self._later_parts.get(file, ()))
        return Contents(find_axes(channels, sensor), sensor)

    def _choose(self, file: Path, chosen: dict[str, Series]) -> None:
        contents = self._read(file)
        for role, key in self._keys.items():
            if role not in chosen:
                chosen[role] = contents.named(f"capture.{role}", key)
        if not self._config.sensor.reference_delay:
            if "signal" not in chosen:
                chosen["signal"] = contents.only("capture.signal")
            contents.warn_of_unused_reference(file)
        elif "reference" not in chosen:
            # To `calibrate`, a lone channel is the reference.
            is_last = "signal" in chosen or not self._needs_signal
            chosen["reference"] = contents.evident_reference(is_last)
            if not chosen["reference"]:
                raise self._no_reference(f"; the file holds {contents}")
        if "signal" not in chosen and (self._needs_signal or contents.unassigned_count == 1):
            chosen["signal"] = contents.only("capture.signal")
        for series in chosen.values():
            self._check_rates(series)

    def _no_reference(self, more: str) -> InputError:
        return InputError(
            f"sensor.reference_delay is {self._config.sensor.reference_delay:g}, but no channel is "
            f"known to be the reference; set capture.reference to its name, index or file{more}"
        )

    def _check_rates(self, series: Series) -> None:
        for channel in series:
            check_rate(channel.rate, self._config.sensor.sample_rate)

    def _to_acquisitions(self, chosen: dict[str, Series]) -> list[Acquisition]:
        signal = chosen["signal"]
        if self.recording and len(signal) > 1:  # So many would otherwise pass for beams.
            raise InputError(f"holds {len(signal)} channels; set capture.signal to one of them")
        may_be_long = len(chosen) > 1 or signal[0].rate is not None
        records = {
            role: [Records(channel, self._config.sensor, may_be_long) for channel in series]
            for role, series in chosen.items()
        }
        for role, found in records.items():
            if len(found) != len(signal):
                raise InputError(f"the signal has {len(signal)} arrays, the {role} {len(found)}")
            for ours, theirs in zip(records["signal"], found, strict=True):
                self._check_alike(ours, theirs, role)
        missing = [None] * len(signal)
        return list(map(Acquisition, *(records.get(role, missing) for role in Acquisition._fields)))

    def _check_alike(self, signal: Records, other: Records, role: str) -> None:
        pair = f"the signal is {signal.channel.summary} and the {role} {other.channel.summary}"
        if other.channel.is_iq != (signal.channel.is_iq and role != "sync"):
            wanted = "sync must be real" if role == "sync" else "both must be real, or both I/Q"
            raise InputError(f"{pair}; {wanted}. A key takes I and Q as two channels, as in '2,3'")
        is_as_long = abs(signal.length - other.length) <= _LENGTH_TOLERANCE * signal.length
        if signal.count != other.count or not is_as_long:
            raise InputError(f"{pair}; they must hold the same beams")
