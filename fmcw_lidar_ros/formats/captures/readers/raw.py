"""Bare little-endian numbers, as from GNU Radio's File Sink."""

from pathlib import Path

import numpy as np

from fmcw_lidar_ros.config.config import Config
from fmcw_lidar_ros.formats.captures.channel import Channel, map_array
from fmcw_lidar_ros.inputs.errors import InputError

# Ending: the type of a number, and whether I and Q alternate. None leaves it to the config.
RAW_ENDINGS: dict[str, tuple[str | None, bool | None]] = {
    **dict.fromkeys((".cfile", ".cf32", ".fc32", ".c64", ".complex", ".complex64"), ("<f4", True)),
    **dict.fromkeys((".cs16", ".ci16", ".sc16"), ("<i2", True)),
    **dict.fromkeys((".cs8", ".ci8", ".sc8"), ("i1", True)),
    ".cu8": ("u1", True),
    **dict.fromkeys((".f32", ".rf32", ".float32"), ("<f4", False)),
    **dict.fromkeys((".s16", ".i16", ".ri16", ".int16"), ("<i2", False)),
    **dict.fromkeys((".bin", ".dat", ".raw", ".iq"), (None, None)),
}
# Oscilloscopes' own formats, whose headers would pass for samples.
_MAKERS = {b"AG01": "Keysight", b"AG03": "Keysight", b"AG10": "Keysight"}
_MAKERS |= {b"RG01": "Rigol", b"RG03": "Rigol"}
HEAD_BYTES = 4096
# Other numbers read as floats have random exponents, so many lie outside any receiver's range.
_PLAUSIBLE, _MAX_IMPLAUSIBLE = (1e-30, 1e15), 0.1


def read_raw(path: Path, config: Config) -> list[Channel]:
    with path.open("rb") as file:
        head = file.read(HEAD_BYTES)
    if maker := _MAKERS.get(head[:4]):
        raise InputError(f"is in {maker}'s own binary format; save it as CSV or HDF5")
    kind, is_iq = RAW_ENDINGS.get(path.suffix.lower(), (None, None))
    if is_iq is None:
        is_iq = not (config.sensor.real_valued or config.capture.quadrature)
    dtype = np.dtype(kind or config.driver.sample_format).newbyteorder("<")
    if kind is None and dtype.kind == "f":
        check_floats(head)
    shape = (path.stat().st_size // (dtype.itemsize * (1 + is_iq)), *([2] if is_iq else []))
    channel = Channel("", shape, map_array(path, 0, dtype, shape))
    return [channel.as_pairs() if is_iq else channel]


def check_floats(head: bytes) -> None:
    with np.errstate(invalid="ignore"):
        size = np.abs(np.frombuffer(head, "<f4", len(head) // 4))
        is_plausible = (size == 0) | ((size > _PLAUSIBLE[0]) & (size < _PLAUSIBLE[1]))
    if np.count_nonzero(~is_plausible) > _MAX_IMPLAUSIBLE * len(size):
        raise InputError(
            "does not look like float32, which is the config's sample_format; "
            "for 16-bit samples, set sample_format to int16"
        )
