"""WAV, as sound cards and software radios save it."""

import functools
import io
import re
import struct
import warnings
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from fmcw_lidar_ros.formats.captures.channel import Channel, Index, Rate, library_errors
from fmcw_lidar_ros.formats.captures.timebase import RATE_TOLERANCE

_CHUNK = struct.Struct("<4sI")  # Its name, and the size of its content.
_FIRST_CHUNK = 12
_STREAMED_SIZE = 0x7FFF_0000  # A recorder that cannot know the size writes one above this.


def read_wav(path: Path) -> list[Channel]:
    """The library believes the header, and gives what samples there are without a word."""
    with library_errors("WAV"):
        import soundfile

        file = soundfile.SoundFile(path)  # It closes with the last of its channels.
        start, stated = _find_samples(path)
        if stated is not None and _has_samples_at(path, start + stated + stated % 2):
            warnings.warn(f"{path} is longer than its header says; all is read", stacklevel=2)
            layout = file.samplerate, file.channels, file.subtype, "LITTLE", "RAW"
            file = soundfile.SoundFile(_Tail(path, start), "r", *layout)
    # The header holds a whole number of samples a second.
    rate = Rate(file.samplerate, 1 / file.samplerate + RATE_TOLERANCE)
    names = ["left", "right"] if file.channels == 2 else map(str, range(file.channels))
    is_cut = start + (stated or 0) > path.stat().st_size
    return [
        Channel(
            name, (file.frames,), functools.partial(_get, file, place), rate=rate, is_cut=is_cut
        )
        for place, name in enumerate(names)
    ]


def _find_samples(path: Path) -> tuple[int, int | None]:
    """Their offset, and their size in bytes if the header states it."""
    long_size = None
    with path.open("rb") as file:
        is_known = file.read(_FIRST_CHUNK).startswith((b"RIFF", b"RF64"))
        while is_known and len(header := file.read(_CHUNK.size)) == _CHUNK.size:
            (name, size), start = _CHUNK.unpack(header), file.tell()
            if name == b"ds64":  # RF64 has the sizes of the file and of the samples here.
                _, long_size = struct.unpack("<QQ", file.read(16))
            if name == b"data":
                is_stated = size < _STREAMED_SIZE or start + size <= path.stat().st_size
                return start, size if long_size is None and is_stated else long_size
            file.seek(start + size + size % 2)
    return 0, None


def _has_samples_at(path: Path, offset: int) -> bool:
    """Rather than the end of the file, padding, a tag or another chunk."""
    left = path.stat().st_size - offset
    if left < _CHUNK.size:
        return False
    with path.open("rb") as file:
        file.seek(offset)
        head = file.read(io.DEFAULT_BUFFER_SIZE)
    name, size = _CHUNK.unpack_from(head)
    is_chunk = re.fullmatch(rb"[\w ]{4}", name) and size < left
    return any(head) and not (is_chunk or name.startswith((b"ID3", b"TAG", b"LIST")))


class _Tail(io.FileIO):
    """A file from an offset on."""

    def __init__(self, path: Path, start: int) -> None:
        super().__init__(path)
        self._start = super().seek(start)

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        return super().seek(offset + self._start * (whence == io.SEEK_SET), whence) - self._start

    def tell(self) -> int:
        return super().tell() - self._start

    def __del__(self) -> None:
        self.close()


def _get(file: Any, place: int, index: Index) -> NDArray[Any]:
    with library_errors("WAV"):
        file.seek(index[0].start)
        dtype = "int16" if file.subtype == "PCM_16" else "float32"
        values: NDArray[Any] = file.read(index[0].stop - index[0].start, dtype, True, 0)
        return values[:, place]
