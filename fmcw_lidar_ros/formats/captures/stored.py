"""Bytes on disk, read a part at a time, so that a long file takes no more memory.

They are copied and not mapped: a mapped file that shrinks ends the process with SIGBUS.
"""

import bisect
import collections
import contextlib
import itertools
import math
import os
import struct
import tempfile
import weakref
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.formats.captures.channel import Get, Index
from fmcw_lidar_ros.formats.output_path import writing
from fmcw_lidar_ros.inputs.errors import InputError, library_errors

BLOCK_BYTES = 1 << 20
_ZIP_HEADER = struct.Struct("<26xHH")  # It ends with the lengths of two fields that follow it.
_SHRANK = "the file became shorter while it was read"
# A read may span so many times the values that are wanted, or else so many bytes.
_MAX_SPAN_RATIO, _MAX_SPAN_BYTES = 8, 8 << 20
_MIN_SKIPPED_BYTES = 16 << 10  # Copying these takes as long as one more call to read.
# Free blocks, by the sizes in which frames are read. One is filled while another is in use.
_SPARE = {mib << 20: collections.deque[memoryview](maxlen=2) for mib in (1, 2, 4, 8, 16)}

Extent = tuple[Path, int, int]
"""A file, and an offset and a size in it."""


class Stored:
    """Extents of files, read as if they lay end to end. `owner` keeps a temporary file alive."""

    def __init__(self, extents: Iterable[Extent], owner: object = None) -> None:
        self.extents, self._owner = list(extents), owner
        self._starts = [0, *itertools.accumulate(size for _, _, size in self.extents)]
        self.size = self._starts[-1]

    @classmethod
    def of(cls, *files: Path) -> "Stored":
        """These whole files."""
        return cls((file, 0, file.stat().st_size) for file in files)

    @classmethod
    def temporary(cls, blocks: Iterable[Any]) -> "Stored":
        """The blocks in a file with no name, which even a killed process does not leave behind."""
        file = tempfile.TemporaryFile()  # noqa: SIM115
        owner = contextlib.closing(file)
        weakref.finalize(owner, file.close)
        for block in blocks:
            with writing(Path(tempfile.gettempdir())):
                file.write(block)
                file.flush()
        return cls([(Path(f"/dev/fd/{file.fileno()}"), 0, file.tell())], owner)

    def within(self, *ranges: tuple[int, int]) -> "Stored":
        """Only these (start, stop) ranges of bytes, as far as its one extent holds them."""
        ((file, offset, size),) = self.extents
        sizes = ((start, max(0, min(stop, size) - start)) for start, stop in ranges)
        return Stored(((file, offset + start, size) for start, size in sizes), self._owner)

    def read(self, offset: int, size: int, rows: int = 1, stride: int = 0) -> NDArray[np.uint8]:
        """(rows, size) bytes from `offset` on, whose rows start `stride` bytes apart."""
        data, stop = _allocate(rows * size).reshape(rows, size), offset + (rows - 1) * stride + size
        first = bisect.bisect(self._starts, offset) - 1
        for index in range(first, bisect.bisect_left(self._starts, stop)):
            (path, in_file, length), start = self.extents[index], self._starts[index]
            with path.open("rb", buffering=0) as file:
                for row, at in zip(data, itertools.count(offset - start, stride)):
                    part = row[max(0, -at) : max(0, length - at)]
                    if os.preadv(file.fileno(), [part.data], in_file + max(0, at)) < len(part):
                        raise InputError(_SHRANK)
        return data

    def array(self, dtype: np.dtype[Any], shape: tuple[int, ...], is_fortran: bool = False) -> Get:
        """A function that reads parts of the array that these bytes hold.

        A part is read in one piece with all that lies between its values. Where that would waste
        too much, it is read row by row, or else in halves.
        """
        strides = [
            dtype.itemsize * math.prod(shape[:axis] if is_fortran else shape[axis + 1 :])
            for axis in range(len(shape))
        ]

        def get(index: Index) -> NDArray[Any]:
            sizes = [part.stop - part.start for part in index]
            start = sum(part.start * step for part, step in zip(index, strides, strict=True))
            reaches = [(size - 1) * step for size, step in zip(sizes, strides, strict=True)]
            span, outer = dtype.itemsize + sum(reaches), reaches.index(max(reaches))
            row, rows, steps = span - reaches[outer], sizes[outer], list(strides)
            if strides[outer] - row < _MIN_SKIPPED_BYTES:
                row, rows = span, 1
            else:
                steps[outer] = row
            wanted = math.prod(sizes) * dtype.itemsize
            if rows * row <= max(_MAX_SPAN_RATIO * wanted, _MAX_SPAN_BYTES):
                data = self.read(start, row, rows, strides[outer])
                return np.ndarray(sizes, dtype, data, 0, steps)
            ends = index[outer].start, index[outer].start + sizes[outer] // 2, index[outer].stop
            halves = map(slice, ends, ends[1:])
            parts = [get((*index[:outer], half, *index[outer + 1 :])) for half in halves]
            return np.concatenate(parts, outer)

        return get


def _allocate(size: int) -> NDArray[np.uint8]:
    """A block is used again once its last view is gone: new pages cost twice as much as a copy."""
    room = 1 << int(size - 1).bit_length()
    if (spare := _SPARE.get(room)) is None:
        return np.empty(size, np.uint8)
    try:
        memory = spare.pop()
    except IndexError:
        memory = np.empty(room, np.uint8).data
    data = np.frombuffer(memory, np.uint8, size)
    weakref.finalize(data, spare.append, memory)
    return data


def unpack(stream: Any) -> Stored:
    """What a compressed stream holds, up to any cut. Its checksum is tested before any is used."""

    def blocks() -> Iterable[bytes]:
        with contextlib.suppress(EOFError), stream:
            yield from iter(lambda: stream.read1(BLOCK_BYTES), b"")

    return Stored.temporary(blocks())


def unzip(path: Path, name: str) -> Stored:
    """The member `name` of a zip file, checked by its CRC. If uncompressed, it stays in place."""
    with zipfile.ZipFile(path) as archive, archive.open(member := archive.getinfo(name)) as file:
        if member.compress_type != zipfile.ZIP_STORED:
            return unpack(file)
        while file.read(BLOCK_BYTES):
            pass
    whole = Stored.of(path)
    lengths = _ZIP_HEADER.unpack(whole.read(member.header_offset, _ZIP_HEADER.size).tobytes())
    start = member.header_offset + _ZIP_HEADER.size + sum(lengths)
    return whole.within((start, start + member.file_size))


def guarded(get: Get, path: Path, kind: str) -> Get:
    """A library's `get` for a file of this `kind`, which would give zeros if the file shrank."""
    size = path.stat().st_size

    def get_guarded(index: Index) -> NDArray[Any]:
        with library_errors(kind):
            values = get(index)
        if path.stat().st_size < size:
            raise InputError(_SHRANK)
        return values

    return get_guarded
