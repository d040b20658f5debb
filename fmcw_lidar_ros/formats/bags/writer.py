"""Write a ROS 2 bag without ROS, so that it is readable whenever the writing stops.

The writer of `rosbags` keeps a .db3 in one transaction, and gives MCAP chunks no checksums.
"""

import contextlib
import copy
import shutil
import sqlite3
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import yaml
from mcap.writer import CompressionType, Writer

from fmcw_lidar_ros.formats.bags.messages import typestore
from fmcw_lidar_ros.formats.bags.names import INDEX, ONE_FILE_ENDINGS
from fmcw_lidar_ros.formats.output_path import exists, make_room, old_bag, writing
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.text import StrPath

_VERSION = 8  # Of rosbag2's metadata. Jazzy reads none newer.
_QUEUE_DEPTH = 32  # In the QoS that is stored for a topic, which a player offers again.
_FLUSH_SECONDS = 0.5  # What a kill can lose.
_FLUSH_BYTES = 8 << 20  # More would only lengthen SQLite's log.
# The room that is left for the bag's index, and for the system. A small disk keeps a twentieth.
_RESERVE_BYTES, _RESERVE_SHARE = 64 << 20, 0.05
# rosbag2's schema 4. With a write-ahead log, a kill during a commit spoils nothing before it.
_SCHEMA = """
PRAGMA page_size = 16384; PRAGMA synchronous = OFF;
CREATE TABLE schema(schema_version INTEGER PRIMARY KEY, ros_distro TEXT);
CREATE TABLE metadata(id INTEGER PRIMARY KEY, metadata_version INTEGER, metadata TEXT);
CREATE TABLE topics(id INTEGER PRIMARY KEY, name TEXT, type TEXT, serialization_format TEXT,
    offered_qos_profiles TEXT, type_description_hash TEXT);
CREATE TABLE message_definitions(id INTEGER PRIMARY KEY, topic_type TEXT, encoding TEXT,
    encoded_message_definition TEXT, type_description_hash TEXT);
CREATE TABLE messages(id INTEGER PRIMARY KEY, topic_id INTEGER, timestamp INTEGER, data BLOB);
CREATE INDEX timestamp_idx ON messages (timestamp ASC);
INSERT INTO schema VALUES (4, 'jazzy');
PRAGMA journal_mode = WAL; PRAGMA wal_autocheckpoint = 1;
"""


class BagWriter:
    """A folder with an MCAP file, or one file if `path` ends in .mcap or .db3.

    Leaving its `with` block completes the bag, also on an exception such as Ctrl-C.
    """

    def __init__(self, path: StrPath) -> None:
        self.path = self._file = old_bag(Path(path))
        if self.path.suffix.lower() not in ONE_FILE_ENDINGS:
            if self.path.exists() and any(self.path.iterdir()):
                raise exists(self.path)
            # `ros2 bag reindex` looks only at files that end in the number of a split.
            self._file = self.path / f"{self.path.resolve().name}_0.mcap"
        make_room(self._file, overwrite=False)
        self._topics: dict[str, dict[str, Any]] = {}  # As metadata.yaml lists them.
        self._times: list[int] = []  # The first and the last.
        self._unflushed_bytes, self._closing = 0, threading.Event()
        self._failure: BaseException | None = None
        # In a thread of its own, Ctrl-C cannot stop a write halfway.
        self._thread = ThreadPoolExecutor(1, "bag")
        storage = _Sqlite if self._file.suffix.lower() == ".db3" else _Mcap
        self._storage = self._do(storage, self._file)
        threading.Thread(target=self._keep_flushing, daemon=True).start()

    def __enter__(self) -> "BagWriter":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def add_topic(self, topic: str, kind: str, latched: bool = False) -> None:
        """Declare a reliable `topic` of a `kind` such as 'std_msgs/msg/String'.

        A player gives the last message of a `latched` topic to late subscribers too.
        """
        qos: dict[str, Any] = {  # In the numbers of rmw's enums.
            "history": 1,
            "depth": 1 if latched else _QUEUE_DEPTH,
            "reliability": 1,
            "durability": 1 if latched else 2,
            "liveliness": 1,
            "avoid_ros_namespace_conventions": False,
        }
        for limit in ("deadline", "lifespan", "liveliness_lease_duration"):
            qos[limit] = {"sec": 0, "nsec": 0}
        described = {
            "name": topic,
            "type": kind,
            "serialization_format": "cdr",
            "offered_qos_profiles": yaml.safe_dump([qos]),
            "type_description_hash": typestore().hash_rihs01(kind),
        }
        self._topics[topic] = {"topic_metadata": described, "message_count": 0}
        definition, _ = typestore().generate_msgdef(kind, ros_version=2)
        self._do(self._storage.add_topic, described, definition)

    def write(self, topic: str, time_ns: int, data: Any) -> None:
        """Add the serialized message `data`, as recorded at `time_ns`.

        If the disk is nearly full, this raises an `InputError`, and the bag stays whole.
        """
        with writing(self.path):
            disk = shutil.disk_usage(self._file.parent)
        reserve = min(_RESERVE_BYTES, _RESERVE_SHARE * disk.total)
        # SQLite writes each page twice. Some file systems report no size.
        if disk.total and disk.free < reserve + 2 * (self._unflushed_bytes + len(data)):
            raise InputError(f"stopped writing {self.path}: the disk is nearly full")
        self._do(self._write, topic, time_ns, data)

    def close(self) -> None:
        """Write the bag's index, and close its file."""
        if not self._closing.is_set():
            self._closing.set()
            with contextlib.closing(self._storage), self._thread:
                self._do(self._complete)

    def _do(self, step: Callable[..., Any], *args: Any) -> Any:
        """Run `step` in the bag's thread, and wait for it."""
        with writing(self.path):
            return self._thread.submit(self._guarded, step, *args).result()

    def _guarded(self, step: Callable[..., Any], *args: Any) -> Any:
        """Nothing follows a failed write, since an index would point into its torn record."""
        if self._failure:
            raise self._failure
        try:
            return step(*args)
        except (OSError, sqlite3.Error) as error:
            self._failure = error
            raise

    def _write(self, topic: str, time_ns: int, data: Any) -> None:
        self._storage.write(topic, time_ns, data)
        self._topics[topic]["message_count"] += 1
        self._times = [pick([time_ns, *self._times]) for pick in (min, max)]
        self._unflushed_bytes += len(data)
        if self._unflushed_bytes > _FLUSH_BYTES:
            self._flush()

    def _flush(self) -> None:
        if not self._closing.is_set():
            self._storage.flush()
            self._unflushed_bytes = 0

    def _keep_flushing(self) -> None:
        """Also while no message comes. The next write reports any failure."""
        with contextlib.suppress(InputError, RuntimeError):
            while not self._closing.wait(_FLUSH_SECONDS):
                self._do(self._flush)

    def _complete(self) -> None:
        first, last = self._times or (0, 0)
        totals = {
            "starting_time": {"nanoseconds_since_epoch": first},
            "duration": {"nanoseconds": last - first},
            "message_count": sum(topic["message_count"] for topic in self._topics.values()),
        }
        index = {
            "version": _VERSION,
            "storage_identifier": self._storage.name,
            **totals,
            "topics_with_message_count": list(self._topics.values()),
            "compression_format": "",
            "compression_mode": "",
            "relative_file_paths": [self._file.name],
            "files": [{"path": self._file.name, **copy.deepcopy(totals)}],
            "custom_data": None,
            "ros_distro": "jazzy",
        }
        self._storage.finish(yaml.safe_dump(index))
        if self._file != self.path:
            text = yaml.safe_dump({"rosbag2_bagfile_information": index})
            (self.path / INDEX).write_text(text)


class _Mcap:
    name = "mcap"

    def __init__(self, path: Path) -> None:
        self._file = path.open("xb")
        self._writer = Writer(self._file, compression=CompressionType.NONE)
        self._writer.start("ros2")
        self._channels: dict[str, int] = {}
        self.flush = self._writer.flush

    def add_topic(self, topic: dict[str, str], definition: str) -> None:
        schema = self._writer.register_schema(topic["type"], "ros2msg", definition.encode())
        qos = {"offered_qos_profiles": topic["offered_qos_profiles"]}
        name = topic["name"]
        self._channels[name] = self._writer.register_channel(name, "cdr", schema, qos)

    def write(self, topic: str, time_ns: int, data: Any) -> None:
        self._writer.add_message(self._channels[topic], time_ns, data, time_ns)

    def finish(self, index: str) -> None:
        self._writer.add_metadata("rosbag2", {"serialized_metadata": index})
        self._writer.finish()
        self._file.flush()

    def close(self) -> None:
        with contextlib.suppress(OSError):  # `finish` has reported any.
            self._file.close()


class _Sqlite:
    name = "sqlite3"

    def __init__(self, path: Path) -> None:
        self._database = sqlite3.connect(path.absolute(), check_same_thread=False)
        self._database.executescript(_SCHEMA)
        self._topics: dict[str, int | None] = {}
        self.flush, self.close = self._database.commit, self._database.close

    def add_topic(self, topic: dict[str, str], definition: str) -> None:
        kind, digest = topic["type"], topic["type_description_hash"]
        self._insert("message_definitions", kind, "ros2msg", definition, digest)
        self._topics[topic["name"]] = self._insert("topics", *topic.values())

    def write(self, topic: str, time_ns: int, data: Any) -> None:
        self._insert("messages", self._topics[topic], time_ns, data)

    def finish(self, index: str) -> None:
        self._insert("metadata", _VERSION, index)
        self._database.executescript("PRAGMA journal_mode = DELETE")  # It commits first.

    def _insert(self, table: str, *values: Any) -> int | None:
        query = f"INSERT INTO {table} VALUES (NULL{', ?' * len(values)})"
        return self._database.execute(query, values).lastrowid
