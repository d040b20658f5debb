"""Choose a file's reader."""

import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path

from fmcw_lidar_ros.config.config import Config
from fmcw_lidar_ros.formats.captures.channel import Channel
from fmcw_lidar_ros.formats.captures.readers import gnuradio, scopes
from fmcw_lidar_ros.formats.captures.readers.hdf5 import read_hdf5
from fmcw_lidar_ros.formats.captures.readers.mat import read_mat
from fmcw_lidar_ros.formats.captures.readers.npy import read_npy, read_npz
from fmcw_lidar_ros.formats.captures.readers.raw import RAW_ENDINGS, read_raw
from fmcw_lidar_ros.formats.captures.readers.sigmf import read_collection, read_sigmf
from fmcw_lidar_ros.formats.captures.readers.sigmf_files import COLLECTION, META, is_sigmf
from fmcw_lidar_ros.formats.captures.readers.tdms import read_tdms
from fmcw_lidar_ros.formats.captures.readers.text import read_columns
from fmcw_lidar_ros.formats.captures.readers.wav import read_wav
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.sensor import MIN_SAMPLES_PER_BEAM

Reader = Callable[..., list[Channel]]

_BY_ENDING: dict[str, Reader] = {
    **dict.fromkeys((".csv", ".txt", ".tsv", ".asc", ".prn"), read_columns),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".he5"), read_hdf5),
    **dict.fromkeys(scopes.ENDINGS, scopes.read_scope),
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
    scopes.START: scopes.read_scope,
    gnuradio.START: read_sigmf,
}
_TEXT = rb"(\xef\xbb\xbf)?[\t\r\n -~\xb0\xb5\xc2]+|\xff\xfe([\t\r\n -~\xb0\xb5]\0)+"
_SNIFFED_BYTES = 1024  # Binary samples do not look like text for so long.
ENDINGS = (*_BY_ENDING, *RAW_ENDINGS, META, ".sigmf")  # Of the files that count in a folder.
FORMATS = (
    "CSV or text, .mat, HDF5, TDMS, WAV, .npy, .npz, an oscilloscope's waveform, raw binary, "
    "SigMF or a ROS 2 bag"
)


def read_channels(path: Path, config: Config, later_parts: Sequence[Path] = ()) -> list[Channel]:
    """The arrays of a file that are large enough to hold a beam, in volts where it says how.

    `config` gives the type of raw numbers. A raw stream may go on in the files `later_parts`.
    """
    reader = choose_reader(path)
    if reader is read_raw:
        channels = read_raw([path, *later_parts], config)
    else:
        channels = reader(path, config) if reader in (read_sigmf, read_collection) else reader(path)
    channels = [channel.in_volts() for channel in channels]
    if len(channels) == 1 and channels[0].shape:
        return channels
    return [channel for channel in channels if math.prod(channel.shape) >= MIN_SAMPLES_PER_BEAM]


def choose_reader(path: Path) -> Reader:
    """The reader for the file's first bytes, or else for its ending."""
    ending = path.suffix.lower()
    if is_sigmf(path) or ending == COLLECTION:
        return read_collection if ending == COLLECTION else read_sigmf
    with path.open("rb") as file:
        head = file.read(_SNIFFED_BYTES)
    for start, reader in _BY_START.items():
        if re.match(start, head, re.DOTALL):
            return reader
    if ending in _BY_ENDING:
        return _BY_ENDING[ending]
    if path.name.lower().endswith(scopes.SAMPLES_ENDING.lower()):
        return scopes.read_scope
    if ending and ending not in RAW_ENDINGS:
        raise InputError(f"not a capture; give {FORMATS}")
    # An ending such as .dat is used for text and for binary alike.
    return read_columns if re.fullmatch(_TEXT, head) else read_raw
