"""Choose a file's reader."""

import functools
import math
import re
from collections.abc import Callable
from pathlib import Path

from fmcw_lidar_ros.config.config import Config
from fmcw_lidar_ros.formats.captures.channel import Channel
from fmcw_lidar_ros.formats.captures.readers.hdf5 import read_hdf5
from fmcw_lidar_ros.formats.captures.readers.mat import read_mat
from fmcw_lidar_ros.formats.captures.readers.npy import read_npy, read_npz
from fmcw_lidar_ros.formats.captures.readers.raw import RAW_ENDINGS, read_raw
from fmcw_lidar_ros.formats.captures.readers.sigmf import SIGMF_ENDINGS, read_sigmf
from fmcw_lidar_ros.formats.captures.readers.tdms import read_tdms
from fmcw_lidar_ros.formats.captures.readers.text import read_columns
from fmcw_lidar_ros.formats.captures.readers.wav import read_wav
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.sensor import MIN_SAMPLES_PER_BEAM

Reader = Callable[[Path], list[Channel]]

_BY_ENDING: dict[str, Reader] = {
    **dict.fromkeys((".csv", ".txt", ".tsv", ".asc", ".prn"), read_columns),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".he5"), read_hdf5),
    ".mat": read_mat,
    ".npy": read_npy,
    ".npz": read_npz,
    ".tdms": read_tdms,
    ".wav": read_wav,
}
# A file's first bytes overrule its ending.
_BY_START: dict[bytes, Reader] = {
    rb"\x89HDF|MATLAB 7\.3": read_hdf5,
    rb"MATLAB 5\.0": read_mat,
    rb"\x93NUMPY": read_npy,
    rb"TDSm": read_tdms,
    rb"(RIFF|RF64)....WAVE": read_wav,
}
_TEXT = rb"(\xef\xbb\xbf)?[\t\r\n -~\xb0\xb5\xc2]+|\xff\xfe([\t\r\n -~]\0)+"
_SNIFFED_BYTES = 1024  # Binary samples do not look like text for so long.
ENDINGS = (*_BY_ENDING, *SIGMF_ENDINGS, *RAW_ENDINGS)
FORMATS = "CSV or text, .mat, HDF5, TDMS, WAV, .npy, .npz, raw binary, SigMF or a ROS 2 bag"


def read_channels(path: Path, config: Config) -> list[Channel]:
    """The arrays of a file that are large enough to hold a beam."""
    ending = path.suffix.lower()
    with path.open("rb") as file:
        head = file.read(_SNIFFED_BYTES)
    reader = next((r for start, r in _BY_START.items() if re.match(start, head, re.DOTALL)), None)
    reader = reader or _BY_ENDING.get(ending)
    if reader is None and ending in SIGMF_ENDINGS:
        reader = functools.partial(read_sigmf, config=config)
    if reader is None and ending and ending not in RAW_ENDINGS:
        raise InputError(f"not a capture; give {FORMATS}")
    if reader is None and is_text(path, head):
        reader = read_columns
    channels = reader(path) if reader else read_raw(path, config)
    if len(channels) == 1 and channels[0].shape:
        return channels
    return [channel for channel in channels if math.prod(channel.shape) >= MIN_SAMPLES_PER_BEAM]


def is_text(path: Path, head: bytes) -> bool:
    """An ending such as .dat is used for text and for binary alike."""
    if path.suffix.lower() in SIGMF_ENDINGS:
        return False
    reader = _BY_ENDING.get(path.suffix.lower())
    return reader is read_columns if reader else re.fullmatch(_TEXT, head) is not None
