"""Write a ROS 2 bag without ROS."""

import contextlib
import os
import secrets
import shutil
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from rosbags import interfaces as ros
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.rosbag2.storage_mcap import McapWriter

from fmcw_lidar_ros.formats.bags.folder import old_bag
from fmcw_lidar_ros.formats.bags.messages import typestore
from fmcw_lidar_ros.formats.output_path import exists, make_room, writing
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.text import StrPath

_FILES = {".mcap": StoragePlugin.MCAP, ".db3": StoragePlugin.SQLITE3}
_CRC_OFFSET = 33  # In a chunk: after its opcode, its length, two times and its unpacked size.
_QUEUE_DEPTH = 32  # In the QoS that is stored for a topic, which a player offers again.


class _CheckedMcap(McapWriter):
    """`rosbags` leaves each chunk's checksum at 0, so that altered samples would pass."""

    def close_chunk(self) -> None:
        start, crc = self.bio.tell(), zlib.crc32(self.chunk.bio.getvalue())
        super().close_chunk()
        self.bio.flush()
        os.pwrite(self.bio.fileno(), crc.to_bytes(4, "little"), start + _CRC_OFFSET)


class BagWriter:
    """A folder with an MCAP file, or one file if `path` ends in .mcap or .db3.

    Leaving its `with` block completes the bag, also on an exception such as Ctrl-C.
    """

    def __init__(self, path: StrPath) -> None:
        self.path = folder = old_bag(Path(path))
        ending = self.path.suffix.lower()
        if ending in _FILES:
            make_room(self.path, overwrite=False)
            # What a killed run leaves must not stand in the next one's way.
            folder = self.path.with_name(f"{self.path.name}.partial-{secrets.token_hex(4)}")
        elif folder.exists():
            with writing(folder):
                if any(folder.iterdir()):
                    raise exists(folder)
                folder.rmdir()  # `rosbags` insists on making it.
        plugin = _FILES.get(ending, StoragePlugin.MCAP)
        self._writer: Any = Writer(folder, version=8, storage_plugin=plugin)
        self._writer.STORAGE_PLUGINS = {**Writer.STORAGE_PLUGINS, StoragePlugin.MCAP: _CheckedMcap}
        self._connections: dict[str, Any] = {}
        self._failed = False
        # SQLite must stay in one thread, and there Ctrl-C cannot stop a write halfway.
        self._thread = ThreadPoolExecutor(1, "bag")
        self._do(self._open)

    def __enter__(self) -> "BagWriter":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def add_topic(self, topic: str, kind: str, latched: bool = False) -> None:
        """Declare a reliable topic of a type such as 'std_msgs/msg/String'."""
        never = ros.QosTime(0, 0)
        qos = ros.Qos(
            ros.QosHistory.KEEP_LAST,
            1 if latched else _QUEUE_DEPTH,
            ros.QosReliability.RELIABLE,
            ros.QosDurability.TRANSIENT_LOCAL if latched else ros.QosDurability.VOLATILE,
            never,
            never,
            ros.QosLiveliness.AUTOMATIC,
            never,
            False,
        )
        self._connections[topic] = self._do(
            self._writer.add_connection,
            topic,
            kind,
            typestore=typestore(),
            offered_qos_profiles=[qos],
        )

    def write(self, topic: str, time_ns: int, data: Any) -> None:
        """Add a serialized message."""
        self._do(self._writer.write, self._connections[topic], time_ns, data)

    def close(self) -> None:
        if self._writer.storage is not None:
            with self._thread:
                self._do(self._complete)

    def _do(self, step: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        try:
            with writing(self.path):
                return self._thread.submit(step, *args, **kwargs).result()
        except InputError:
            self._failed = True
            raise

    def _open(self) -> None:
        """`rosbags` names the file after the folder, and writes that name into the bag."""
        self._writer.open()
        storage = self._writer.storage
        if self._writer.path == self.path:
            # `ros2 bag reindex` looks only at files that end in the number of a split.
            self._file = storage.path = storage.path.rename(self.path / f"{self.path.name}_0.mcap")
        else:
            self._file, storage.path = storage.path, self.path

    def _complete(self) -> None:
        writer = self._writer
        try:
            if not self._failed:  # After a failed write, an index would point into a torn record.
                writer.close()
        finally:
            with contextlib.suppress(OSError):
                writer.abort()
            if writer.path != self.path:
                self._file.replace(self.path)
                shutil.rmtree(writer.path)
