"""National Instruments' TDMS, as LabVIEW saves it."""

import functools
import weakref
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from fmcw_lidar_ros.formats.captures.channel import Channel, Index, to_channels
from fmcw_lidar_ros.formats.captures.readers.damage import damage_of
from fmcw_lidar_ros.formats.captures.timebase import stated_rate


def read_tdms(path: Path) -> list[Channel]:
    channels = []
    with damage_of("TDMS"):
        from nptdms import TdmsFile

        stream = path.open("rb")
        try:
            file = TdmsFile.open(stream)
        except Exception:
            stream.close()
            raise
        weakref.finalize(file, stream.close)
        is_cut = file.file_status.incomplete_final_segment
        for group in file.groups():
            for item in group.channels():
                facts = [*item.properties.items(), *group.properties.items()]
                # LabVIEW writes an increment of 1 for a waveform that was given none.
                facts = [fact for fact in facts if fact != ("wf_increment", 1.0)]
                rate = stated_rate([*facts, *file.properties.items()])
                name, get = f"{group.name}/{item.name}", functools.partial(_get, file, item)
                found = to_channels(name, (len(item),), item.dtype, get)
                channels += [channel.but(rate=rate, is_cut=is_cut) for channel in found]
    return channels


def _get(file: Any, item: Any, index: Index) -> NDArray[Any]:
    """`file` is held here so that it stays open."""
    with damage_of("TDMS"):
        values: NDArray[Any] = item[index[0]]
        return values
