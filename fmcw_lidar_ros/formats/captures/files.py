"""Which files a capture reads: its own series, and one for each channel that is stored apart."""

import contextlib
import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from fmcw_lidar_ros.config.capture_settings import names_files
from fmcw_lidar_ros.config.config import Config
from fmcw_lidar_ros.formats.captures.readers.by_format import choose_reader, read_channels
from fmcw_lidar_ros.formats.captures.readers.raw import is_split, read_raw
from fmcw_lidar_ros.formats.captures.series import list_files
from fmcw_lidar_ros.inputs.errors import InputError, warn
from fmcw_lidar_ros.inputs.text import naming


class SeriesFile(NamedTuple):
    """One file of a series."""

    path: Path
    place: int
    later_parts: Sequence[Path] = ()
    """The files in which it goes on, if it is a raw stream that was split by size."""


class CaptureFiles:
    """The files that `paths` and the `capture.*` keys of `config` name.

    A role is the last word of such a key. `own` has the series of each role that names files, and
    `keys` has the values of the other roles, which name channels in the series `main`. All these
    series have the same places as `series`, which is the signal's. Without `needs_signal`, a
    capture may consist of a reference's files alone.
    """

    def __init__(self, paths: Sequence[Path], config: Config, needs_signal: bool) -> None:
        self.keys: dict[str, str] = {}
        own: dict[str, dict[Path, int]] = {}
        for role, key in dataclasses.asdict(config.capture).items():
            if not (os.path.isabs(key) and names_files(Path(key))):
                self.keys |= {role: key} if key else {}
            elif channel := _channel_named_like(key, paths, config):
                self.keys[role] = channel
            else:
                own[role] = list_files([Path(key)])
        taken = {file.resolve() for files in own.values() for file in files}
        if "signal" in own and not self.keys:
            _check_all_read(paths, taken, config.capture.signal)
            main = {}
        else:  # If nothing else is left, the other keys name channels of the signal's files.
            main = list_files(paths, taken) or own.get("signal", {})
            if not main and (needs_signal or "reference" not in own):
                raise InputError(f"{paths[0]}: holds no signal beside what the capture.* keys name")
        self.main = _join_parts(main, config)
        self.own = {role: _join_parts(files, config) for role, files in own.items()}
        self.series = self.own.get("signal") or self.main or self.own["reference"]
        self.paths = [*main, *(file for files in own.values() for file in files)]
        self._check_paired()

    def _check_paired(self) -> None:
        for role, files in self.own.items():
            if len(files) != len(self.series):
                raise InputError(
                    f"capture.{role} names {len(files)} file{'s' * (len(files) != 1)}, but the "
                    f"capture has {len(self.series)}; each needs its own"
                )
        every = filter(None, (self.main, *self.own.values()))
        if len({tuple(file.place for file in files) for files in every}) > 1:
            raise InputError("the channels' series lack different files, so they cannot be paired")


def _channel_named_like(key: str, paths: Sequence[Path], config: Config) -> str | None:
    """A key such as 'data' may have been taken for a folder, although it means a channel."""
    names = []
    with contextlib.suppress(InputError, OSError):  # These come again when the file is opened.
        for file in [*list_files(paths)][:1] if os.path.isdir(key) else []:
            names = [channel.name for channel in read_channels(file, config)]
    return next((name for name in names if name and key.endswith(f"/{name}")), None)


def _check_all_read(paths: Sequence[Path], taken: set[Path], signal: str) -> None:
    """If the keys name every file, then `paths` may only repeat those, or name a folder."""
    for path in paths:
        if not path.is_dir() and not {file.resolve() for file in list_files([path])} <= taken:
            raise InputError(
                f"{path} would not be read, as capture.signal is {signal}; "
                "leave that key out, or give that file or its folder"
            )


def _join_parts(places: dict[Path, int], config: Config) -> list[SeriesFile]:
    """A raw stream that was split by size counts as one file."""
    if len(places) > 1:
        first, *later = places
        missing = places[later[-1]] - len(later)
        with naming(first):
            if choose_reader(first) is read_raw and is_split(list(places), missing, config):
                if missing:
                    raise InputError(
                        "is a part of a stream that was split by size, and one is missing"
                    )
                warn(f"{first} and the files after it are read as one stream")
                return [SeriesFile(first, 0, later)]
    return [SeriesFile(path, place) for path, place in places.items()]
