"""A bag's MCAP file, in the order of its times, with its checksums verified.

`mcap` parses the summary and the records. Its readers are not used to step through them, since they

- give nothing of a chunk that is cut, and stop at one that fails its checksum;
- sort a file without an index in memory, and decompress a chunk of any size;
- verify the checksum of the data section only after they have given its messages.
"""

import contextlib
import heapq
import io
import itertools
import os
import struct
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import lz4.frame
import zstandard
from mcap.data_stream import ReadDataStream
from mcap.exceptions import McapError
from mcap.opcode import Opcode
from mcap.reader import SeekingReader
from mcap.records import Channel, Footer, Message, Schema

from fmcw_lidar_ros.formats.bags.messages import BagMessage, Damaged
from fmcw_lidar_ros.inputs.errors import InputError, warn

MAX_RECORD_BYTES = 256 << 20
MCAP_MAGIC = b"\x89MCAP0\r\n"

_PREFIX = struct.Struct("<BQ")  # Of every record: its opcode, and the length of the rest.
_CHUNK = struct.Struct("<QQQII")  # Two times, its unpacked size, its CRC, and a name's length.
_DATA_END = struct.Struct("<BQI")  # With its prefix. It holds the CRC of all before it.
_FOOTER_BYTES, _MESSAGE_HEADER_BYTES = 20, 22  # After the prefix.
_BLOCK_BYTES = 1 << 20
_DAMAGE = (Damaged, struct.error, McapError, UnicodeError, OverflowError, MemoryError)


class _Record(NamedTuple):
    """A message or a chunk. They sort by time, and then by their place in the file."""

    time_ns: int
    place: tuple[int, ...]
    """The offset of its content in the file, or that of its chunk and then its own."""
    topic: str | None = None
    """None for a chunk."""
    size: int = 0
    stream: Any = None
    """Its chunk's content."""


class McapFile:
    """One MCAP file. `topics` gives the type of each, and `progress` the share that is read."""

    def __init__(self, path: Path) -> None:
        self.progress, self._size = 0.0, path.stat().st_size
        self._schemas: dict[int, Schema] = {}
        self._channels: dict[int, Channel] = {}
        self._records: list[_Record] = []
        self._data_section: tuple[int, int] | None = None  # Its length and CRC, until verified.
        self._is_cut = False
        with path.open("rb") as file:
            self._read_summary(file)
            if not (self._records and self._channels and self._schemas):
                self._walk_through(file)
        names = {number: schema.name for number, schema in self._schemas.items()}
        self.topics = {c.topic: names.get(c.schema_id, "") for c in self._channels.values()}

    def messages(self, path: Path, topics: Collection[str]) -> Iterator[BagMessage]:
        """The messages of `topics`, in order of time. `path` is where the file is now.

        Each chunk is opened when its first message is due. If the file is cut, `Damaged` is raised
        after all whole messages.
        """
        waiting, corrupt, self.progress = sorted(self._records), 0, 0.0
        with path.open("rb") as file:
            while waiting:
                record = heapq.heappop(waiting)
                self.progress = max(self.progress, record.place[0] / self._size)
                try:
                    if record.topic is None:
                        for inner in self._open_chunk(file, record.place[0], verify=True):
                            heapq.heappush(waiting, inner)
                    elif record.topic in topics:
                        if not record.stream:
                            self._verify_data_section(file)
                        stream = record.stream or file
                        stream.seek(record.place[-1] + _MESSAGE_HEADER_BYTES)
                        data = self._read(stream, record.size - _MESSAGE_HEADER_BYTES)
                        yield BagMessage(record.topic, record.time_ns, data)
                except _Corrupt:
                    corrupt += 1
                except _DAMAGE:
                    self._is_cut = True
        if corrupt:
            warn(
                f"{path}: left out {corrupt} chunk{'s' * (corrupt > 1)} of messages that "
                "failed the checksum or could not be unpacked"
            )
        if self._is_cut:
            raise Damaged

    def _read_summary(self, file: IO[bytes]) -> None:
        """Take the topics and the places of the chunks from the end of the file, if it has one."""
        with contextlib.suppress(OSError, ValueError, *_DAMAGE):
            footer = file.seek(-_FOOTER_BYTES - len(MCAP_MAGIC), os.SEEK_END) - _PREFIX.size
            start = Footer.read(ReadDataStream(file)).summary_start or footer
            if file.read() != MCAP_MAGIC:
                return
            length = file.seek(start - _DATA_END.size)
            opcode, _, crc = _DATA_END.unpack(file.read(_DATA_END.size))
            self._data_section = (length, crc) if opcode == Opcode.DATA_END and crc else None
            file.seek(0)
            if summary := SeekingReader(file).get_summary():
                self._schemas, self._channels = summary.schemas, summary.channels
                self._records = [
                    _Record(chunk.message_start_time, (chunk.chunk_start_offset + _PREFIX.size,))
                    for chunk in summary.chunk_indexes
                    if chunk.chunk_start_offset < footer
                ]

    def _walk_through(self, file: IO[bytes]) -> None:
        """Find the topics, chunks and messages of a file that has no summary."""
        self._records = []
        try:
            for record in self._walk(file, len(MCAP_MAGIC), self._size, ()):
                self._records.append(record)
                if record.topic is None:  # Topics are declared inside chunks.
                    with contextlib.suppress(_Corrupt, *_DAMAGE):
                        list(self._open_chunk(file, record.place[0], verify=False))
        except _DAMAGE:
            self._is_cut = True

    def _walk(
        self, file: IO[bytes], at: int, end: int, chunk: tuple[int, ...]
    ) -> Iterator[_Record]:
        """The messages and chunks from offset `at` to `end`. Topics that it meets are noted.

        `chunk` holds the offset of the chunk that it is in, and is empty outside one.
        """
        while at < end:
            start = file.seek(at) + _PREFIX.size
            opcode, size = _PREFIX.unpack(file.read(_PREFIX.size))
            at = start + size
            if opcode == 0:
                raise Damaged
            if opcode == Opcode.MESSAGE and at <= end:
                header = Message.read(ReadDataStream(file), _MESSAGE_HEADER_BYTES)
                if channel := self._channels.get(header.channel_id):
                    place, stream = (*chunk, start), file if chunk else None
                    yield _Record(header.log_time, place, channel.topic, size, stream)
            elif opcode == Opcode.CHANNEL:
                channel = Channel.read(ReadDataStream(io.BytesIO(self._read(file, size))))
                self._channels[channel.id] = channel
            elif opcode == Opcode.SCHEMA:
                schema = Schema.read(ReadDataStream(io.BytesIO(self._read(file, size))))
                self._schemas[schema.id] = schema
            elif opcode == Opcode.CHUNK and not chunk:
                yield _Record(ReadDataStream(file).read8(), (start,))
            elif opcode == Opcode.FOOTER and not chunk:
                return
        if at > end or not chunk:
            raise Damaged

    def _open_chunk(self, file: IO[bytes], start: int, verify: bool) -> Iterator[_Record]:
        """A chunk's messages. An uncompressed chunk is read in place, without being loaded."""
        file.seek(start)
        _, _, unpacked_size, crc, name_length = _CHUNK.unpack(file.read(_CHUNK.size))
        compression, size = self._read(file, name_length), ReadDataStream(file).read8()
        at, size = file.tell(), min(size, 2 * self._size)  # A damaged size may be past any seek.
        if verify and not crc:
            self._verify_data_section(file)
        if compression:
            content = _decompress(compression, self._read(file, size), unpacked_size)
            file, at, size = io.BytesIO(content), 0, len(content)
        # A chunk that is cut cannot be verified, but its records up to the cut can be read.
        is_whole = compression or not _is_cut(file, at + size)
        if verify and crc and is_whole and _crc(file, at, size) != crc:
            raise _Corrupt
        return self._walk(file, at, at + size, (start,))

    def _verify_data_section(self, file: IO[bytes]) -> None:
        """For messages that have no checksum of their own, before any of them is used."""
        if self._data_section and _crc(file, 0, self._data_section[0]) != self._data_section[1]:
            raise InputError("fails its checksum, so it was altered, and nothing tells where")
        self._data_section = None

    def _read(self, file: IO[bytes], size: int) -> bytes:
        if MAX_RECORD_BYTES < size <= self._size - file.tell():
            raise _too_large("record", size)
        if not 0 <= size <= MAX_RECORD_BYTES or len(data := file.read(size)) < size:
            raise Damaged
        return data


class _Corrupt(Exception):
    """A chunk fails its checksum, or cannot be unpacked."""


def decompress_zstd(data: bytes) -> bytes:
    """Unpack `data`, but stop at the size limit, whatever size it claims."""
    with zstandard.ZstdDecompressor().stream_reader(data, read_across_frames=True) as reader:
        blocks = iter(lambda: reader.read(_BLOCK_BYTES), b"")
        return b"".join(itertools.islice(blocks, MAX_RECORD_BYTES // _BLOCK_BYTES + 1))


def _decompress(compression: bytes, data: bytes, size: int) -> bytes:
    if compression not in (b"zstd", b"lz4"):
        raise _Corrupt
    if size > MAX_RECORD_BYTES:
        raise _too_large("compressed chunk", size)
    with contextlib.suppress(RuntimeError, zstandard.ZstdError):
        if compression == b"zstd":
            content = decompress_zstd(data)
        else:
            content = lz4.frame.LZ4FrameDecompressor().decompress(data, size + 1)
        if len(content) == size:
            return content
    raise _Corrupt


def _is_cut(file: IO[bytes], end: int) -> bool:
    """Whether the file stops before a record's end, or holds only zeros there, as after a crash."""
    around = os.pread(file.fileno(), 2 * _PREFIX.size, end - _PREFIX.size)
    return len(around) < _PREFIX.size or not any(around)


def _crc(file: IO[bytes], start: int, size: int) -> int:
    crc, here = 0, file.tell()
    for at in range(file.seek(start), start + size, _BLOCK_BYTES):
        crc = zlib.crc32(file.read(min(_BLOCK_BYTES, start + size - at)), crc)
    file.seek(here)
    return crc


def _too_large(what: str, size: int) -> InputError:
    return InputError(
        f"has a {what} of {size / 2**20:,.0f} MiB, and the limit is {MAX_RECORD_BYTES >> 20} MiB; "
        "write it anew in smaller chunks, as 'ros2 bag convert' does"
    )
