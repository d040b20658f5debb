"""Oscilloscopes' own formats, through RigolWFM. It loads a file whole."""

import collections
import contextlib
import functools
import io
import re
import struct
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.formats.captures.channel import Channel, Index, check_loadable
from fmcw_lidar_ros.formats.captures.timebase import stated_rate
from fmcw_lidar_ros.inputs.errors import InputError, library_errors

ENDINGS = (".trc", ".wfm", ".isf")
# Keysight's and Rigol's .bin, LeCroy, Tektronix's .wfm and .isf, and Rohde & Schwarz's header file.
START = rb"(AG|RG)(01|03|10)|.{0,16}WAVEDESC|..:WFM#|:WFM[PO]|<\?xml.{0,80}<Database"
SAMPLES_ENDING = ".Wfm.bin"  # Rohde & Schwarz keeps them apart from the header, NAME.bin.
_LOADED_PER_BYTE = 16  # The library keeps the volts and the time of each sample as float64.
_SUBARRAY_COUNT, _COMM_ORDER = 144, 34  # Offsets in LeCroy's descriptor, template 2.3.


def read_scope(path: Path) -> list[Channel]:
    """Each channel in volts. The segments or frames of a sequence are its rows."""
    if path.name.lower().endswith(SAMPLES_ENDING.lower()):
        path = path.with_name(path.name[: -len(SAMPLES_ENDING)] + path.suffix)
    with path.open("rb") as file:
        head = file.read(1024)
    samples = path.with_suffix(SAMPLES_ENDING)
    check_loadable(_LOADED_PER_BYTE * (samples if samples.exists() else path).stat().st_size)
    with library_errors("an oscilloscope's waveform"), contextlib.redirect_stderr(io.StringIO()):
        if head.startswith(b"AG"):
            return _read_keysight(path)
        from RigolWFM.wfm import Wfm

        first = Wfm.from_file(str(path))
        if getattr(first, "frame_count", 1) > 1:
            load = functools.partial(Wfm.from_file, str(path), "Tek")
            return [_frames(load, first, place) for place in range(len(first.channels))]
        return [
            _channel(
                each.name, each.volts.reshape(_segment_count(head), -1), each.seconds_per_point
            )
            for each in first.channels
            if each.volts is not None and len(each.volts) > 1
        ]


def _channel(name: str, rows: NDArray[Any], interval: float) -> Channel:
    rate = stated_rate([("dt", interval)])
    return Channel(name, rows.shape, rows.__getitem__, rate=rate).squeezed()


def _segment_count(head: bytes) -> int:
    """The library joins the segments of LeCroy's sequence, and does not say that it did."""
    if not (descriptor := re.search(rb"WAVEDESC.{8}LECROY_2.*", head, re.DOTALL)):
        return 1
    order = "<" if descriptor[0][_COMM_ORDER] else ">"
    return max(1, *struct.unpack_from(f"{order}i", descriptor[0], _SUBARRAY_COUNT))


def _frames(load: Any, first: Any, place: int) -> Channel:
    """Tektronix's FastFrame, of which the library gives one frame at a time."""

    def get(index: Index) -> NDArray[Any]:
        with library_errors("a FastFrame waveform"):
            frames = (load(frame=frame) for frame in range(index[0].start, index[0].stop))
            return np.stack([frame.channels[place].volts[index[1]] for frame in frames])

    trace = first.channels[place]
    channel = _channel(trace.name, trace.volts, trace.seconds_per_point)
    return channel.replace(shape=(first.frame_count, len(trace.volts)), get=get)


def _read_keysight(path: Path) -> list[Channel]:
    """By the library's parser alone, since its `Wfm` refuses segments."""
    from RigolWFM.agilent_agxx_bin import AgilentAgxxBin

    rows, intervals = collections.defaultdict(list), {}
    for waveform in AgilentAgxxBin.from_bytes(path.read_bytes()).waveforms:
        label = waveform.wfm_header.waveform_label.strip()
        name = f"CH{label}" if label.isdigit() else label
        if len(waveform.buffers) > 1:
            raise InputError("holds the peaks that were detected, not samples")
        for buffer in waveform.buffers:
            if buffer.data_header.buffer_type == AgilentAgxxBin.BufferTypeEnum.normal_float32:
                rows[name].append(np.frombuffer(buffer.data_raw, "<f4"))
                intervals[name] = waveform.wfm_header.x_increment
    return [_channel(name, np.stack(found), intervals[name]) for name, found in rows.items()]
