"""WAV, as sound cards and software radios save it."""

import functools
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from fmcw_lidar_ros.formats.captures.channel import Channel, Index, Rate
from fmcw_lidar_ros.formats.captures.readers.library_errors import library_errors
from fmcw_lidar_ros.formats.captures.timebase import RATE_TOLERANCE

_STREAMED_SIZE = 0x7FFF_0000


def read_wav(path: Path) -> list[Channel]:
    with library_errors("WAV"):
        import soundfile

        file = soundfile.SoundFile(path)  # It closes with the last of its channels.
    # The header holds a whole number of samples a second.
    rate = Rate(file.samplerate, 1 / file.samplerate + RATE_TOLERANCE)
    names = ["left", "right"] if file.channels == 2 else map(str, range(file.channels))
    is_cut = _lacks_end(path)
    return [
        Channel(
            name, (file.frames,), functools.partial(_get, file, place), rate=rate, is_cut=is_cut
        )
        for place, name in enumerate(names)
    ]


def _lacks_end(path: Path) -> bool:
    """The library gives the samples that are there, without a word."""
    with path.open("rb") as file:
        mark, size = file.read(4), int.from_bytes(file.read(4), "little")
    # A recorder that streams cannot know the size, and writes one near the highest.
    return mark == b"RIFF" and path.stat().st_size < size < _STREAMED_SIZE


def _get(file: Any, place: int, index: Index) -> NDArray[Any]:
    with library_errors("WAV"):
        file.seek(index[0].start)
        dtype = "int16" if file.subtype == "PCM_16" else "float32"
        values: NDArray[Any] = file.read(index[0].stop - index[0].start, dtype, True, 0)
        return values[:, place]
