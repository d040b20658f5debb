"""The headers that GNU Radio's File Meta Sink puts between its samples, as SigMF metadata."""

import re
import struct
from pathlib import Path
from typing import Any

import numpy as np

from fmcw_lidar_ros.inputs.errors import InputError

# A header is a serialized dictionary. It starts with two pairs and the name of a key.
START = rb"[\x07\x09]\x07\x02\x00(\x04(strt|size|type|cplx)|\x05bytes|\x07(rx_|version))"
_HEADER_BYTES = 149  # Any further tags follow them, up to `strt`.
_TYPES = {0: "i8", 1: "i16", 2: "i32", 5: "f32", 6: "f64"}  # By `gr_file_types`.
# Key: its big-endian value, after the bytes that tag its type. A boolean's tag is 0 for true.
_FIELDS = {"strt": "xQ", "bytes": "xQ", "size": "xi", "type": "xi", "cplx": "B"}
_FIELDS |= {"rx_rate": "xd", "rx_time": "6xQxd"}
_MAX_SEGMENTS = 1 << 20


def has_headers(path: Path) -> bool:
    """Whether the file starts with a header of the File Meta Sink."""
    with path.open("rb") as file:
        return re.match(START, file.read(_HEADER_BYTES)) is not None


def read_headers(path: Path) -> dict[str, Any]:
    """SigMF metadata with a segment for each header, whose time tells of any lost samples."""
    headers, end = [], path.stat().st_size
    with path.open("rb") as file:
        while len(raw := file.read(_HEADER_BYTES)) == _HEADER_BYTES:
            headers.append(header := _parse(raw))
            if len(headers) > _MAX_SEGMENTS:
                raise InputError(f"has more than the limit of {_MAX_SEGMENTS:,} GNU Radio headers")
            start = file.seek(min(file.tell() - _HEADER_BYTES + header["strt"], end))
            # The size is filled in when a segment ends, so a killed recorder leaves it at 0.
            if not header["bytes"] and not re.match(START, file.read(_HEADER_BYTES)):
                break
            file.seek(min(start + header["bytes"], end))
    if not headers:
        raise InputError("is cut short in its first GNU Radio header")
    first, captures, start = headers[0], [], 0
    (seconds, fraction), rate, is_iq = first["rx_time"], first["rx_rate"], first["cplx"] == 0
    for header in headers:
        later = header["rx_time"][0] - seconds + header["rx_time"][1] - fraction
        place = {"core:sample_start": start, "core:global_index": round(later * rate)}
        captures.append({**place, "core:header_bytes": header["strt"]})
        start += header["bytes"] // first["size"]
    if 0 < seconds < 2**31:
        stamp = np.datetime64(seconds * 10**9 + round(fraction * 1e9), "ns")
        captures[0]["core:datetime"] = f"{stamp}Z"
    number = _TYPES[first["type"]]
    info = {
        "core:datatype": f"{'c' if is_iq else 'r'}{number}_le",
        "core:num_channels": first["size"] / (int(number[1:]) // 8 * (1 + is_iq)),
        "core:sample_rate": rate if rate > 1 else None,  # 1 is the sink's default.
    }
    return {"global": info, "captures": captures}


def _parse(raw: bytes) -> dict[str, Any]:
    header: dict[str, Any] = {}
    for key, layout in _FIELDS.items():
        value = raw.partition(b"\x02\x00%c%b" % (len(key), key.encode()))[2]
        if len(value) < struct.calcsize(f">{layout}"):
            raise InputError(f"has a damaged GNU Radio header, without '{key}'")
        numbers = struct.unpack_from(f">{layout}", value)
        header[key] = numbers if len(numbers) > 1 else numbers[0]
    are_times = 0 < header["rx_rate"] < 1e15 and abs(header["rx_time"][1]) < 1e9
    are_sizes = header["strt"] >= _HEADER_BYTES and header["size"] > 0
    if not (are_times and are_sizes and header["type"] in _TYPES):
        raise InputError("has a damaged GNU Radio header, or samples of an unknown type")
    return header
