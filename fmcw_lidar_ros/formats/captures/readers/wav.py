"""WAV, as sound cards and software radios save it."""

import functools
import io
import re
import struct
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from fmcw_lidar_ros.formats.captures.channel import Channel, Index, Rate
from fmcw_lidar_ros.formats.captures.stored import guarded
from fmcw_lidar_ros.inputs.errors import library_errors, warn

_CHUNK = struct.Struct("<4sI")  # Its name, and the size of its content.
_FIRST_CHUNK = 12
_STREAMED_SIZE = 0x7FFF_0000  # A recorder that cannot know the size writes one above this.


def read_wav(path: Path) -> list[Channel]:
    """Its channels. The library trusts the header's length, so that is checked here."""
    with library_errors("WAV"):
        import soundfile

        file = soundfile.SoundFile(path)  # It closes with the last of its channels.
        start, stated = _find_samples(path)
        if stated is not None and _has_samples_at(path, start + stated + stated % 2):
            warn(f"{path} is longer than its header says; all is read")
            layout = file.samplerate, file.channels, file.subtype, "LITTLE", "RAW"
            file = soundfile.SoundFile(_Tail(path, start), "r", *layout)
    rate = Rate(file.samplerate)
    rate = rate._replace(tolerance=rate.tolerance + 1 / rate.hertz)  # It is rounded to 1 Hz.
    names = ["left", "right"] if file.channels == 2 else map(str, range(file.channels))
    is_cut = start + (stated or 0) > path.stat().st_size
    gets = (guarded(functools.partial(_get, file, n), path, "WAV") for n in range(file.channels))
    return [
        Channel(name, (file.frames,), get, rate=rate, is_cut=is_cut)
        for name, get in zip(names, gets, strict=True)
    ]


def _find_samples(path: Path) -> tuple[int, int | None]:
    """The offset of the samples, and their size in bytes if the header states it."""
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
    """Whether samples follow `offset`, rather than nothing, padding, a tag or another chunk."""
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
    file.seek(index[0].start)
    count, dtype = (
        index[0].stop - index[0].start,
        "int16" if file.subtype == "PCM_16" else "float32",
    )
    values: NDArray[Any] = file.read(count, dtype, always_2d=True, fill_value=0)
    return values[:, place]
