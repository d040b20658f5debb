"""Read a ROS 2 bag without ROS: a folder of splits, or one of its files."""

import contextlib
import re
import tempfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

import zstandard
from natsort import natsorted, ns

from fmcw_lidar_ros.formats.bags.mcap_file import MCAP_MAGIC, McapFile, decompress_zstd
from fmcw_lidar_ros.formats.bags.messages import POINT_CLOUD, STRING, BagMessage, Damaged
from fmcw_lidar_ros.formats.bags.names import INDEX, is_storage
from fmcw_lidar_ros.formats.bags.sqlite_file import SQLITE_MAGIC, SqliteFile
from fmcw_lidar_ros.formats.output_path import writing
from fmcw_lidar_ros.inputs.errors import InputError, warn
from fmcw_lidar_ros.inputs.text import StrPath, naming
from fmcw_lidar_ros.inputs.yaml import read_yaml


class SensorTopics(NamedTuple):
    """The topics on which one sensor was recorded."""

    namespace: str
    """With a leading slash and none at its end; empty for the root."""
    metadata: str
    iq: tuple[str, ...]
    """One topic, or one for each shard."""


class BagReader:
    """The bag at `path`. It needs no metadata.yaml, which a killed recorder does not leave.

    `files` lists its splits in order, and `progress` is the share of it that has been read.
    """

    def __init__(self, path: StrPath) -> None:
        self.path, self.progress = Path(path), 0.0
        with naming(path):
            self.files = _storage_files(self.path)
            self._storages = list(map(_open_storage, self.files))
        self.topics = {name: kind for each in self._storages for name, kind in each.topics.items()}
        """Each topic's type."""

    def messages(self, topics: Collection[str]) -> Iterator[BagMessage]:
        """The messages of these topics, file by file and by time, as rosbag2 plays them."""
        for done, (file, storage) in enumerate(zip(self.files, self._storages, strict=True)):
            with naming(file), _unpacked(file) as plain:
                try:
                    for message in storage.messages(plain, topics):
                        self.progress = (done + storage.progress) / len(self.files)
                        if message.data.startswith(zstandard.FRAME_HEADER):
                            message = message._replace(data=decompress_zstd(message.data))
                        yield message
                except (Damaged, zstandard.ZstdError):
                    warn(f"{file} is cut short or damaged; its messages up to there are used")

    def sensor_topics(self, namespace: str | None = None) -> SensorTopics:
        """The I/Q topics of the bag's one sensor, or of the one in `namespace`."""
        sensors: dict[str, list[str]] = {}
        for topic, kind in self.topics.items():
            if kind == POINT_CLOUD and (named := re.fullmatch(r"(.*)/iq(_\d+)?", topic)):
                sensors.setdefault(named[1], []).append(topic)
        found = ", ".join(f"{topic} ({kind})" for topic, kind in sorted(self.topics.items())[:20])
        needed = f"NAMESPACE/iq ({POINT_CLOUD}) and NAMESPACE/metadata ({STRING})"
        if not sensors:
            raise InputError(
                f"{self.path} has no I/Q: it holds {found or 'no topics'}, but needs {needed}"
            )
        chosen = (
            next(iter(sensors)) if namespace is None else f"/{namespace.strip('/')}".rstrip("/")
        )
        if chosen not in sensors or (namespace is None and len(sensors) > 1):
            spaces = " and ".join(name or "/" for name in sensors)
            raise InputError(f"{self.path} has I/Q in {spaces}; choose with --namespace")
        if self.topics.get(f"{chosen}/metadata") != STRING:
            raise InputError(
                f"{self.path} has no {chosen}/metadata: it holds {found}, but needs {needed}"
            )
        return SensorTopics(chosen, f"{chosen}/metadata", tuple(sensors[chosen]))


def _warn_of_missing_splits(folder: Path, files: list[Path]) -> None:
    with contextlib.suppress(InputError, LookupError, TypeError):
        index = read_yaml(folder / INDEX)["rosbag2_bagfile_information"]
        listed = [Path(name).name.removesuffix(".zstd") for name in index["relative_file_paths"]]
        found = {file.name.removesuffix(".zstd").lower() for file in files}
        if missing := [name for name in listed if name.lower() not in found]:
            warn(
                f"{folder} lacks {len(missing)} of the {len(listed)} files that its metadata.yaml "
                f"lists, such as {missing[0]}"
            )


def _storage_files(path: Path) -> list[Path]:
    folder = path.parent if path.name == INDEX else path
    if not folder.is_dir():
        return [path]
    files = [f for f in folder.iterdir() if is_storage(f)]
    # While a split is being compressed, both forms of it exist.
    files = [f for f in files if f.with_suffix("") not in files]
    if not files:
        names = ", ".join(sorted(f.name for f in folder.iterdir())[:8]) or "nothing"
        raise InputError(f"holds {names}; a bag's folder has .mcap or .db3 files")
    _warn_of_missing_splits(folder, files)
    return natsorted(files, lambda file: file.name, alg=ns.IGNORECASE)


def _open_storage(path: Path) -> McapFile | SqliteFile:
    with _unpacked(path) as plain, plain.open("rb") as file:
        magic = file.read(len(MCAP_MAGIC))
        if magic == SQLITE_MAGIC:
            return SqliteFile(plain)
        if MCAP_MAGIC.startswith(magic) or not any(magic):  # A new split may be empty.
            return McapFile(plain)
    raise InputError(f"{path.name} is neither an MCAP nor an SQLite file of a ROS 2 bag")


@contextlib.contextmanager
def _unpacked(path: Path) -> Iterator[Path]:
    """The file itself, or what it holds if it was compressed whole."""
    with path.open("rb") as source:
        if not source.peek().startswith(zstandard.FRAME_HEADER):
            yield path
            return
        with tempfile.NamedTemporaryFile(buffering=0) as plain:
            try:
                with writing(Path(plain.name)):
                    zstandard.ZstdDecompressor().copy_stream(source, plain)
            except zstandard.ZstdError as error:  # The storage's reader finds any cut.
                if "checksum" in str(error):
                    raise InputError("fails its checksum, so it was altered") from None
            yield Path(plain.name)
