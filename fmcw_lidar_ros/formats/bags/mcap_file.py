"""A bag's MCAP file, in the order written, with its checksums verified.

`mcap` parses the records. Its readers are not used to step through them, since they

- give nothing of a chunk that is cut, and stop at one that fails its checksum;
- load a chunk whole: an uncompressed one of 300 MiB takes 630 MiB, against 35 here;
- decompress a chunk of any size: a file of 31 kB can take a gigabyte;
- verify the checksum of the data section only after they have given its messages.

On an ordinary file they take about as much CPU time as this.
"""

import contextlib
import io
import os
import struct
import warnings
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import IO

import lz4.frame
import zstandard
from mcap.data_stream import ReadDataStream
from mcap.exceptions import McapError
from mcap.opcode import Opcode
from mcap.records import Channel, DataEnd, Footer, Message, Schema

from fmcw_lidar_ros.formats.bags.messages import BagMessage, Damaged
from fmcw_lidar_ros.inputs.errors import InputError

MAX_RECORD_BYTES = 256 << 20
MCAP_MAGIC = b"\x89MCAP0\r\n"

_PREFIX = struct.Struct("<BQ")  # Of every record: its opcode, and the length of the rest.
_FOOTER_BYTES, _DATA_END_BYTES, _MESSAGE_HEADER_BYTES = 20, 4, 22  # After that prefix.
_MAX_OFFSET = 1 << 43  # 8 TiB. A file system may refuse to seek much further.
_BLOCK_BYTES = 1 << 20
_PARSE_ERRORS = (struct.error, McapError, ValueError, OverflowError)


class McapFile:
    def __init__(self, path: Path) -> None:
        self._path, self.progress = path, 0.0
        self._schemas: dict[int, str] = {}
        self._channels: dict[int, Channel] = {}
        self._size, self._corrupt_chunks = path.stat().st_size, 0
        self._data_section: tuple[int, int] | None = None
        """Its length and checksum, until they have been verified."""

    def topics(self) -> dict[str, str]:
        """Each topic's type."""
        with self._path.open("rb") as file, contextlib.suppress(Damaged):
            self._read_summary(file)
            if not self._channels or not self._schemas:
                file.seek(len(MCAP_MAGIC))
                list(self._read_records(file, ()))
        return {c.topic: self._schemas.get(c.schema_id, "") for c in self._channels.values()}

    def messages(self, topics: Collection[str]) -> Iterator[BagMessage]:
        with self._path.open("rb") as file:
            self._read_summary(file)  # The chunk that declares a topic may be corrupt.
            file.seek(len(MCAP_MAGIC))
            try:
                for message in self._read_records(file, topics):
                    self.progress = file.tell() / self._size
                    yield message
            except Damaged:
                self._warn_of_corrupt_chunks()
                raise
            self._warn_of_corrupt_chunks()

    def _warn_of_corrupt_chunks(self) -> None:
        if count := self._corrupt_chunks:
            warnings.warn(
                f"{self._path}: left out {count} chunk{'s' * (count > 1)} of messages that "
                "failed the checksum or could not be unpacked",
                stacklevel=2,
            )

    def _read_summary(self, file: IO[bytes]) -> None:
        """A file that is cut has none."""
        with contextlib.suppress(Damaged, OSError, *_PARSE_ERRORS):
            footer = file.seek(-_FOOTER_BYTES - len(MCAP_MAGIC), os.SEEK_END) - _PREFIX.size
            summary = Footer.read(ReadDataStream(file)).summary_start
            if file.read() == MCAP_MAGIC and summary < footer:
                length = file.seek((summary or footer) - _DATA_END_BYTES - _PREFIX.size)
                opcode, _ = _PREFIX.unpack(file.read(_PREFIX.size))
                crc = DataEnd.read(ReadDataStream(file)).data_section_crc
                self._data_section = (length, crc) if opcode == Opcode.DATA_END and crc else None
                list(self._read_records(file, ()))

    def _read_records(
        self, file: IO[bytes], topics: Collection[str], chunk_end: int | None = None
    ) -> Iterator[BagMessage]:
        """Up to the footer, or to the end of the chunk that they are in."""
        try:
            while file.tell() != chunk_end:
                opcode, size = _PREFIX.unpack(file.read(_PREFIX.size))
                end = file.tell() + size
                if opcode == Opcode.FOOTER and chunk_end is None:
                    return
                if opcode == 0 or end > min(chunk_end or end, _MAX_OFFSET):
                    raise Damaged
                if opcode == Opcode.MESSAGE:
                    header = Message.read(ReadDataStream(file), _MESSAGE_HEADER_BYTES)
                    channel = self._channels.get(header.channel_id)
                    if channel and channel.topic in topics:
                        if chunk_end is None:
                            self._verify_data_section()
                        data = self._read(file, size - _MESSAGE_HEADER_BYTES)
                        yield BagMessage(channel.topic, header.log_time, data)
                elif opcode == Opcode.CHUNK and chunk_end is None:
                    yield from self._read_chunk(file, topics)
                elif opcode == Opcode.CHANNEL:
                    channel = Channel.read(ReadDataStream(io.BytesIO(self._read(file, size))))
                    self._channels[channel.id] = channel
                elif opcode == Opcode.SCHEMA:
                    schema = Schema.read(ReadDataStream(io.BytesIO(self._read(file, size))))
                    self._schemas[schema.id] = schema.name
                file.seek(end)
        except InputError:
            raise
        except _PARSE_ERRORS as error:
            raise Damaged from error

    def _read_chunk(self, file: IO[bytes], topics: Collection[str]) -> Iterator[BagMessage]:
        """An uncompressed one is read in place, where `Chunk.read` would load it."""
        header = ReadDataStream(file)
        header.read(16)  # Its first and last times.
        uncompressed_size, crc = header.read8(), header.read4()
        compression, size = self._read(file, header.read4()), header.read8()
        if topics and not crc:
            self._verify_data_section()
        if compression:
            content = _decompress(compression, self._read(file, size), uncompressed_size)
            if content is None:
                self._corrupt_chunks += 1
                return
            file, size = io.BytesIO(content), len(content)
        # A chunk that is cut cannot be verified, but its records up to the cut can be read.
        end = file.tell() + size
        is_whole = compression or not _is_cut(file, end)
        if crc and is_whole and _crc(file, size) != crc:
            self._corrupt_chunks += 1
        else:
            yield from self._read_records(file, topics, end)

    def _verify_data_section(self) -> None:
        """For messages that have no checksum of their own, before any of them is used."""
        if self._data_section:
            (length, crc), self._data_section = self._data_section, None
            with self._path.open("rb") as file:
                if _crc(file, length) != crc:
                    raise InputError(
                        "fails its checksum, so it was altered, and nothing tells where"
                    )

    def _read(self, file: IO[bytes], size: int) -> bytes:
        if MAX_RECORD_BYTES < size <= self._size - file.tell():
            raise _too_large("record", size)
        if not 0 <= size <= MAX_RECORD_BYTES or len(data := file.read(size)) < size:
            raise Damaged
        return data


def decompress_zstd(data: bytes) -> bytes:
    """Up to the size limit, whatever size the data claims."""
    with zstandard.ZstdDecompressor().stream_reader(data, read_across_frames=True) as reader:
        parts: list[bytes] = []
        while len(parts) * _BLOCK_BYTES <= MAX_RECORD_BYTES and (part := reader.read(_BLOCK_BYTES)):
            parts.append(part)
    return b"".join(parts)


def _decompress(compression: bytes, data: bytes, size: int) -> bytes | None:
    """None if it is corrupt."""
    if compression not in (b"zstd", b"lz4"):
        return None
    if size > MAX_RECORD_BYTES:
        raise _too_large("compressed chunk", size)
    try:
        if compression == b"zstd":
            content = decompress_zstd(data)
        else:
            content = lz4.frame.LZ4FrameDecompressor().decompress(data, size + 1)
    except (RuntimeError, zstandard.ZstdError):
        return None
    return content if len(content) == size else None


def _is_cut(file: IO[bytes], end: int) -> bool:
    """Whether the file stops before a record's end, or holds only zeros there, as after a crash."""
    around = os.pread(file.fileno(), 2 * _PREFIX.size, end - _PREFIX.size)
    return len(around) < _PREFIX.size or not any(around)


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
