"""The two kinds of file that hold a bag's messages, read in the order written.

`rosbags` refuses a file that lacks its index, which is what a crash or a full disk leaves. `mcap`'s
readers lose all of a chunk that is cut, stop at one that fails its checksum, and unpack one of any
size. So the records are stepped through here, and `mcap` parses them.
"""

import contextlib
import io
import os
import sqlite3
import struct
import warnings
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import IO, NamedTuple

import lz4.frame
import zstandard
from mcap.data_stream import ReadDataStream
from mcap.exceptions import McapError
from mcap.opcode import Opcode
from mcap.records import Channel, Schema

from fmcw_lidar_ros.inputs.errors import InputError

MAX_RECORD_BYTES = 256 << 20
MCAP_MAGIC = b"\x89MCAP0\r\n"
SQLITE_MAGIC = b"SQLite f"

_RECORD, _CHUNK, _MESSAGE = map(struct.Struct, ("<BQ", "<QQQII", "<HIQQ"))
_DATA_END, _FOOTER = struct.Struct("<BQI"), struct.Struct("<BQQQI8s")
_BLOCK_BYTES = 1 << 20


class Record(NamedTuple):
    topic: str
    time_ns: int
    """When it was recorded."""
    data: bytes
    """The serialized message."""


class Damaged(Exception):
    """The file ends early or makes no sense from here on."""


class _Altered(Exception):
    """A chunk's content is not what was written. The records after it may still be."""


class McapFile:
    def __init__(self, path: Path) -> None:
        self._path, self.progress = path, 0.0
        self._schemas: dict[int, str] = {}
        self._channels: dict[int, Channel] = {}
        self._size, self._altered_chunks = path.stat().st_size, 0
        self._unchecked: tuple[int, int] | None = None
        """The length and checksum of the whole data section, until a message needs them."""

    def topics(self) -> dict[str, str]:
        """Each topic's type."""
        with self._path.open("rb") as file, contextlib.suppress(Damaged):
            self._read_summary(file)
            if not self._channels or not self._schemas:
                file.seek(len(MCAP_MAGIC))
                list(self._walk(file, ()))
        return {c.topic: self._schemas.get(c.schema_id, "") for c in self._channels.values()}

    def messages(self, topics: Collection[str]) -> Iterator[Record]:
        with self._path.open("rb") as file:
            self._read_summary(file)  # The chunk that declares a topic may be altered.
            file.seek(len(MCAP_MAGIC))
            try:
                for record in self._walk(file, topics):
                    self.progress = file.tell() / self._size
                    yield record
            except Damaged:
                self._warn_of_altered()
                raise
            self._warn_of_altered()

    def _warn_of_altered(self) -> None:
        if count := self._altered_chunks:
            warnings.warn(
                f"{self._path}: left out {count} chunk{'s' * (count > 1)} of messages that "
                "failed the checksum or could not be unpacked",
                stacklevel=2,
            )

    def _read_summary(self, file: IO[bytes]) -> None:
        with contextlib.suppress(Damaged, InputError, OSError, struct.error):
            footer = file.seek(-_FOOTER.size, os.SEEK_END)
            _, _, summary, _, _, magic = _FOOTER.unpack(file.read())
            if magic == MCAP_MAGIC and summary < footer:
                length = file.seek((summary or footer) - _DATA_END.size)
                opcode, _, crc = _DATA_END.unpack(file.read(_DATA_END.size))
                self._unchecked = (length, crc) if opcode == Opcode.DATA_END and crc else None
                list(self._walk(file, ()))

    def _walk(self, file: IO[bytes], topics: Collection[str], end: int = -1) -> Iterator[Record]:
        """The records up to the footer, or those of a chunk up to its `end`."""
        try:
            while file.tell() != end:
                opcode, size = _RECORD.unpack(file.read(_RECORD.size))
                after = file.tell() + size
                if opcode == Opcode.FOOTER and end < 0:
                    return
                if opcode == 0 or 0 <= end < after or after >= 1 << 43:
                    raise Damaged
                if opcode == Opcode.MESSAGE:
                    number, _, time_ns, _ = _MESSAGE.unpack(file.read(_MESSAGE.size))
                    channel = self._channels.get(number)
                    if channel and channel.topic in topics:
                        if end < 0:
                            self._check_whole()
                        yield Record(channel.topic, time_ns, self._take(file, size - _MESSAGE.size))
                elif opcode == Opcode.CHUNK and end < 0:
                    yield from self._walk_chunk(file, topics)
                elif opcode == Opcode.CHANNEL:
                    channel = Channel.read(ReadDataStream(io.BytesIO(self._take(file, size))))
                    self._channels[channel.id] = channel
                elif opcode == Opcode.SCHEMA:
                    schema = Schema.read(ReadDataStream(io.BytesIO(self._take(file, size))))
                    self._schemas[schema.id] = schema.name
                file.seek(after)
        except InputError:
            raise
        except (struct.error, McapError, ValueError, OverflowError) as error:
            raise Damaged from error

    def _walk_chunk(self, file: IO[bytes], topics: Collection[str]) -> Iterator[Record]:
        _, _, unpacked_size, crc, name_size = _CHUNK.unpack(file.read(_CHUNK.size))
        compression = self._take(file, name_size)
        (size,) = struct.unpack("<Q", file.read(8))
        if topics and not crc:
            self._check_whole()
        try:
            if compression:
                content = _unpack(compression, self._take(file, size), unpacked_size)
                file, size = io.BytesIO(content), len(content)
            # A chunk that is cut cannot be checked, but its records up to the cut are in the clear.
            is_whole = compression or not _is_cut(file, file.tell() + size)
            if crc and is_whole and _crc(file, size) != crc:
                raise _Altered
        except _Altered:
            self._altered_chunks += 1
            return
        yield from self._walk(file, topics, file.tell() + size)

    def _check_whole(self) -> None:
        """For messages that have no checksum of their own, before any of them is used."""
        if self._unchecked:
            (length, crc), self._unchecked = self._unchecked, None
            with self._path.open("rb") as file:
                if _crc(file, length) != crc:
                    raise InputError(
                        "fails its checksum, so it was altered, and nothing tells where"
                    )

    def _take(self, file: IO[bytes], size: int) -> bytes:
        if MAX_RECORD_BYTES < size <= self._size - file.tell():
            raise _too_large("record", size)
        if not 0 <= size <= MAX_RECORD_BYTES or len(data := file.read(size)) < size:
            raise Damaged
        return data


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
            last = -1
            while row := database.execute(query, (last, *wanted)).fetchone():
                # A damaged index may lead back, and so round and round.
                if tuple(map(type, row)) != (int, int, int, bytes) or row[0] <= last:
                    raise Damaged
                last = row[0]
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


def _unpack(compression: bytes, data: bytes, size: int) -> bytes:
    if compression not in (b"zstd", b"lz4"):
        raise _Altered
    if size > MAX_RECORD_BYTES:
        raise _too_large("compressed chunk", size)
    try:
        if compression == b"zstd":
            content = unzstd(data)
        else:
            content = lz4.frame.LZ4FrameDecompressor().decompress(data, size + 1)
    except (RuntimeError, zstandard.ZstdError):
        raise _Altered from None
    if len(content) != size:
        raise _Altered
    return content


def _is_cut(file: IO[bytes], end: int) -> bool:
    """Whether the file stops before a record's end, or holds only zeros there, as after a crash."""
    around = os.pread(file.fileno(), 2 * _RECORD.size, end - _RECORD.size)
    return len(around) < _RECORD.size or not any(around)


def _crc(file: IO[bytes], size: int) -> int:
    """Of so many bytes from here, which are left to be read again."""
    start, crc = file.tell(), 0
    for done in range(0, size, _BLOCK_BYTES):
        crc = zlib.crc32(file.read(min(_BLOCK_BYTES, size - done)), crc)
    file.seek(start)
    return crc


def _too_large(what: str, size: int) -> InputError:
    return InputError(
        f"has a {what} of {size / 2**20:,.0f} MiB, and the limit is {MAX_RECORD_BYTES >> 20} MiB; "
        "write it anew in smaller chunks, as 'ros2 bag convert' does"
    )
