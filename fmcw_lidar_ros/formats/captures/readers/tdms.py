"""National Instruments' TDMS, as LabVIEW saves it."""

import weakref
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.formats.captures.channel import Channel, Index, check_loadable, to_channels
from fmcw_lidar_ros.formats.captures.readers.library_errors import library_errors
from fmcw_lidar_ros.formats.captures.timebase import stated_rate


def read_tdms(path: Path) -> list[Channel]:
    channels = []
    with library_errors("TDMS"):
        from nptdms import TdmsFile

        stream = path.open("rb")
        try:
            file = TdmsFile.open(stream)
        except Exception:
            stream.close()
            raise
        weakref.finalize(file, stream.close)
        is_cut = file.file_status.incomplete_final_segment
        block = _largest_block(file)
        for group in file.groups():
            for item in group.channels():
                facts = [*item.properties.items(), *group.properties.items()]
                # LabVIEW writes an increment of 1 for a waveform that was given none.
                facts = [fact for fact in facts if fact != ("wf_increment", 1.0)]
                rate = stated_rate([*facts, *file.properties.items()])
                name, get = f"{group.name}/{item.name}", _BlockCache(file, item, block).get
                found = to_channels(name, (len(item),), item.dtype, get)
                channels += [channel.replace(rate=rate, is_cut=is_cut) for channel in found]
    return channels


def _largest_block(file: Any) -> int:
    """The library reads a whole block to give any of it, and has no public way to ask its size."""
    segments = getattr(getattr(file, "_reader", None), "_segments", ())
    blocks = [part for segment in segments for part in segment.ordered_objects if part.has_data]
    check_loadable(int(max((block.data_size for block in blocks), default=0)))
    return int(max((block.number_values for block in blocks), default=0))


class _BlockCache:
    """Keeps a block's worth of a channel, or each frame would read a large block anew."""

    def __init__(self, file: Any, item: Any, block: int) -> None:
        self._file, self._item, self._block = file, item, block  # The file stays open with this.
        self._start, self._values = 0, np.empty(0)

    def get(self, index: Index) -> NDArray[Any]:
        start, stop = index[0].start, index[0].stop
        if not self._start <= start < stop <= self._start + len(self._values):
            with library_errors("TDMS"):
                self._values = self._item[start : max(stop, start + self._block)]
            self._start = start
        return self._values[start - self._start : stop - self._start]
