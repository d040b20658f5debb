"""National Instruments' TDMS, as LabVIEW saves it."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.formats.captures.channel import Channel, Index, check_loadable, to_channels
from fmcw_lidar_ros.formats.captures.stored import guarded
from fmcw_lidar_ros.formats.captures.timebase import stated_rate
from fmcw_lidar_ros.inputs.errors import library_errors


def read_tdms(path: Path) -> list[Channel]:
    """Each channel as GROUP/NAME, with the rate and unit that its properties state."""
    channels = []
    with library_errors("TDMS"):
        from nptdms import TdmsFile

        stream = _Stream(io.FileIO(path))
        file = TdmsFile.open(stream)
        is_cut = file.file_status.incomplete_final_segment
        for group in file.groups():
            for item in group.channels():
                facts = [*item.properties.items(), *group.properties.items()]
                # LabVIEW writes an increment of 1 for a waveform that was given none.
                facts = [fact for fact in facts if fact != ("wf_increment", 1.0)]
                rate = stated_rate([*facts, *file.properties.items()])
                get = guarded(_BlockCache(stream, item).get, path, "TDMS")
                found = to_channels(f"{group.name}/{item.name}", (len(item),), item.dtype, get)
                unit = str(item.properties.get("unit_string", ""))
                channels += [each.replace(rate=rate, is_cut=is_cut, unit=unit) for each in found]
    return channels


class _Stream(io.BufferedReader):
    """The library reads all of a write to give any of it, so its reads tell their size."""

    largest = 0

    def readinto(self, buffer: Any, /) -> int:
        self.largest = max(self.largest, memoryview(buffer).nbytes)
        check_loadable(self.largest)
        return super().readinto(buffer)

    def __del__(self) -> None:
        self.close()


class _BlockCache:
    """Keeps a write's worth of a channel, or each frame would read a large one anew."""

    def __init__(self, stream: _Stream, item: Any) -> None:
        self._stream, self._item, self._start, self._values = stream, item, 0, np.empty(0)

    def get(self, index: Index) -> NDArray[Any]:
        start, stop = index[0].start, index[0].stop
        if not self._start <= start < stop <= self._start + len(self._values):
            block = self._stream.largest // self._item.dtype.itemsize
            self._start, self._values = start, self._item[start : max(stop, start + block)]
        return self._values[start - self._start : stop - self._start]
