"""The two kinds of file that hold a bag's messages, read in the order written.

`rosbags` refuses a file that lacks its index, which is what a crash or a full disk leaves.
"""

import contextlib
import io
import os
import sqlite3
import struct
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import IO, NamedTuple

import lz4.frame
import zstandard
from mcap.data_stream import ReadDataStream
from mcap.exceptions import McapError
from mcap.opcode import Opcode
from mcap.records import Channel, Schema

MAX_RECORD_BYTES = 256 << 20
MCAP_MAGIC = b"\x89MCAP0\r\n"
SQLITE_MAGIC = b"SQLite f"

_RECORD, _CHUNK, _MESSAGE = map(struct.Struct, ("<BQ", "<QQQII", "<HIQQ"))
_FOOTER = struct.Struct("<BQQQI8s")


class Record(NamedTuple):
    topic: str
    time_ns: int
    """When it was recorded."""
    data: bytes
    """The serialized message."""


class Damaged(Exception):
    """The file ends early or makes no sense from here on."""


class McapFile:
    def __init__(self, path: Path) -> None:
        self._path, self.progress = path, 0.0
        self._schemas: dict[int, str] = {}
        self._channels: dict[int, Channel] = {}

    def topics(self) -> dict[str, str]:
        """Each topic's type."""
        with self._path.open("rb") as file, contextlib.suppress(Damaged, OSError, struct.error):
            file.seek(-_FOOTER.size, os.SEEK_END)
            _, _, summary, _, _, magic = _FOOTER.unpack(file.read())
            if magic == MCAP_MAGIC and 0 < summary < file.tell():
                file.seek(summary)
                list(self._walk(file, ()))
        if not self._channels or not self._schemas:
            with contextlib.suppress(Damaged):
                list(self.messages(()))
        return {c.topic: self._schemas.get(c.schema_id, "") for c in self._channels.values()}

    def messages(self, topics: Collection[str]) -> Iterator[Record]:
        with self._path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            file.seek(len(MCAP_MAGIC))
            for record in self._walk(file, topics):
                self.progress = file.tell() / size
                yield record

    def _walk(self, file: IO[bytes], topics: Collection[str], end: int = -1) -> Iterator[Record]:
        try:
            while file.tell() != end:
                opcode, size = _RECORD.unpack(file.read(_RECORD.size))
                after = file.tell() + size
                if opcode == Opcode.FOOTER:
                    return
                if opcode == Opcode.MESSAGE:
                    number, _, time_ns, _ = _MESSAGE.unpack(file.read(_MESSAGE.size))
                    channel = self._channels.get(number)
                    if channel and channel.topic in topics:
                        yield Record(channel.topic, time_ns, _take(file, size - _MESSAGE.size))
                elif opcode == Opcode.CHUNK and end < 0:
                    inner = _unpack_chunk(file)
                    if inner is None:  # Its records follow in the clear, up to any cut.
                        continue
                    yield from self._walk(io.BytesIO(inner), topics, len(inner))
                elif opcode == Opcode.CHANNEL:
                    channel = Channel.read(ReadDataStream(io.BytesIO(_take(file, size))))
                    self._channels[channel.id] = channel
                elif opcode == Opcode.SCHEMA:
                    schema = Schema.read(ReadDataStream(io.BytesIO(_take(file, size))))
                    self._schemas[schema.id] = schema.name
                elif opcode == 0 or after >= 1 << 43:
                    raise Damaged
                file.seek(after)
        except (struct.error, McapError, ValueError, OverflowError, zstandard.ZstdError) as error:
            raise Damaged from error


class SqliteFile:
    def __init__(self, path: Path) -> None:
        self._path, self.progress = path, 0.0

    def topics(self) -> dict[str, str]:
        with contextlib.suppress(Damaged), self._connect() as database:
            return {str(n): str(t) for n, t in database.execute("SELECT name, type FROM topics")}
        return {}

    def messages(self, topics: Collection[str]) -> Iterator[Record]:
        size, done = self._path.stat().st_size, 0
        with self._connect() as database:
            names = dict(database.execute("SELECT id, name FROM topics"))
            wanted = [number for number, name in names.items() if name in topics]
            query = (
                "SELECT id, topic_id, timestamp, data FROM messages WHERE id > ? "
                f"AND topic_id IN ({','.join('?' * len(wanted))}) ORDER BY id LIMIT 1"
            )
            # A row at a time: a cursor reads ahead, and would lose the last one before a cut.
            row = (-1, 0, 0, b"")
            while row := database.execute(query, (row[0], *wanted)).fetchone():
                if not isinstance(row[2], int) or not isinstance(row[3], bytes):
                    raise Damaged
                done += len(row[3])
                self.progress = min(1.0, done / size)
                yield Record(names[row[1]], row[2], row[3])
            page_size, pages = struct.unpack_from(">H10xI", self._header(), 16)
            if size < page_size * pages:
                raise Damaged

    def _header(self) -> bytes:
        with self._path.open("rb") as file:
            return file.read(32)

    @contextlib.contextmanager
    def _connect(self) -> Iterator[sqlite3.Connection]:
        # A recorder that was killed leaves its newest messages in a write-ahead log.
        mode = "mode=ro" if Path(f"{self._path}-wal").exists() else "immutable=1"
        try:
            uri = f"{self._path.resolve().as_uri()}?{mode}"
            with contextlib.closing(sqlite3.connect(uri, uri=True, check_same_thread=False)) as db:
                db.execute("PRAGMA writable_schema=ON")  # Lets SQLite open a file that is cut.
                yield db
        except (sqlite3.Error, UnicodeDecodeError) as error:
            raise Damaged from error


def unzstd(data: bytes) -> bytes:
    """Unpack up to the size limit, whatever size the data claims."""
    with zstandard.ZstdDecompressor().stream_reader(data, read_across_frames=True) as reader:
        parts: list[bytes] = []
        while len(parts) <= MAX_RECORD_BYTES >> 20 and (part := reader.read(1 << 20)):
            parts.append(part)
    return b"".join(parts)


def _take(file: IO[bytes], size: int) -> bytes:
    if not 0 <= size <= MAX_RECORD_BYTES or len(data := file.read(size)) < size:
        raise Damaged
    return data


def _unpack_chunk(file: IO[bytes]) -> bytes | None:
    _, _, unpacked_size, _, name_size = _CHUNK.unpack(file.read(_CHUNK.size))
    compression = _take(file, name_size)
    (size,) = struct.unpack("<Q", file.read(8))
    if not compression:
        return None
    if compression not in (b"zstd", b"lz4") or unpacked_size > MAX_RECORD_BYTES:
        raise Damaged
    if compression == b"zstd":
        return unzstd(_take(file, size))
    try:
        inner: bytes = lz4.frame.LZ4FrameDecompressor().decompress(_take(file, size), unpacked_size)
    except RuntimeError as error:
        raise Damaged from error
    return inner
