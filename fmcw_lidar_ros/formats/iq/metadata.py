"""The `metadata` message: the sensor, its scan pattern and any background as JSON."""

import base64
import dataclasses
import json
import math
import zlib
from typing import Any

from fmcw_lidar_ros.estimation.background import Background
from fmcw_lidar_ros.inputs.errors import InputError, suggest
from fmcw_lidar_ros.inputs.versions import check_version
from fmcw_lidar_ros.sensor.frame import Description
from fmcw_lidar_ros.sensor.packed import PackedArray, unpack
from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern
from fmcw_lidar_ros.sensor.sensor import Sensor
from fmcw_lidar_ros.sensor.sweeps import MAX_TABLE_ROWS

VERSION = 3
# Two of the longest tables, and the background of the longest beam.
MAX_METADATA_CHARACTERS = 32 << 20
# Commas and opening brackets: three in a row of a sweep, four in one of directions, and the keys.
_MAX_SEPARATORS = 7 * MAX_TABLE_ROWS + 1000

# Without these a default would stand in, and give wrong points that look right.
_REQUIRED = {
    "sensor": ("modulation", "bandwidth", "chirp_duration", "sample_rate", "wavelength"),
    "scan": ("rate", "columns", "rings"),
}
# Keys that are left out while they have these values, so that hosts which lack them can read it.
_LEFT_OUT = {"group_index": 1.0, "reference_dispersion": 0.0}
_BYTES = {"float32": 4, "complex64": 8}  # By the type of a background's array.
_MAX_AXES, _MAX_LENGTH = 2, 1 << 24  # An array without items could claim any other axis.


def encode_metadata(description: Description) -> str:
    """The JSON text of the `metadata` message for `description`."""
    return _encoded(description)[0]


def metadata_crc(description: Description) -> int:
    """The fingerprint of `encode_metadata(description)`, which each `iq` message carries."""
    return _encoded(description)[1]


def text_crc(text: str) -> int:
    """CRC-32 of the text itself, so that it stays the same whichever release reads it."""
    return zlib.crc32(text.encode(errors="replace"))


def decode_metadata(text: str) -> Description:
    """The description in the JSON `text` of a `metadata` message, of any version."""
    if len(text) > MAX_METADATA_CHARACTERS:
        raise InputError(
            f"metadata has {len(text)} characters; the limit is {MAX_METADATA_CHARACTERS}"
        )
    # A parsed list takes thirty times the memory of its text, so they are counted first.
    if sum(map(text.count, ",[{")) > _MAX_SEPARATORS:
        raise InputError(f"metadata holds more than two tables of {MAX_TABLE_ROWS} rows")
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"metadata is not JSON: {error}") from None
    return from_content(content)


def to_content(description: Description) -> dict[str, Any]:
    """What `metadata` holds, before it is turned into JSON."""
    sensor, scan = _values(description.sensor), _values(description.scan)
    content: dict[str, Any] = {"version": VERSION, "sensor": sensor, "scan": scan}
    for name, kind, shape, data in description.background:
        entry = {"type": kind, "shape": list(shape), "data": base64.b64encode(data).decode()}
        content.setdefault("background", {})[name] = entry
    return content


def from_content(content: Any) -> Description:
    """Check parsed `metadata`, and give its description."""
    if not isinstance(content, dict):
        raise InputError("metadata must be a JSON object with 'sensor' and 'scan'")
    check_version(content.get("version"), VERSION, "metadata")
    sensor, scan = _group(content, "sensor", Sensor), _group(content, "scan", ScanPattern)
    if not isinstance(arrays := content.get("background", {}), dict):
        raise InputError("background in metadata must be an object of arrays")
    background = tuple(_array(name, entry) for name, entry in arrays.items())
    description = Description(Sensor(**sensor), ScanPattern(**scan), background)
    if background:
        Background.from_arrays(description.sensor, unpack(background))
    return description


def _encoded(description: Description) -> tuple[str, int]:
    # Kept on the description: even hashing a long table for every frame would be slow.
    kept = vars(description)
    if "_metadata" not in kept:
        text = json.dumps(to_content(description), separators=(",", ":"))
        kept["_metadata"] = text, text_crc(text)
    encoded: tuple[str, int] = kept["_metadata"]
    return encoded


def _values(settings: Any) -> dict[str, Any]:
    values = {field.name: getattr(settings, field.name) for field in dataclasses.fields(settings)}
    return {name: value for name, value in values.items() if value != _LEFT_OUT.get(name, "")}


def _group(content: dict[str, Any], name: str, kind: type) -> dict[str, Any]:
    group = content.get(name)
    if not isinstance(group, dict):
        raise InputError(f"metadata has no '{name}' object")
    known = [field.name for field in dataclasses.fields(kind)]
    for key, value in group.items():
        if key not in known:
            raise InputError(
                f"metadata has the unknown key {name}.{key[:60]!r}; {suggest(key[:60], known)}"
            )
        if isinstance(value, list) and not _is_row_or_table(value):
            raise InputError(f"{name}.{key} in metadata must hold numbers, or rows of numbers")
    for key in _REQUIRED[name]:
        if key not in group:
            raise InputError(f"metadata lacks {name}.{key}")
    return group


def _is_row_or_table(rows: list[Any]) -> bool:
    cells = (cell for row in rows for cell in (row if isinstance(row, list) else [row]))
    return all(type(cell) in (int, float, str) for cell in cells)


def _array(name: str, entry: Any) -> PackedArray:
    key = f"background.{name[:60]!r}"
    match entry:
        case {"type": str(kind), "shape": list(shape), "data": str(text)} if kind in _BYTES:
            pass
        case _:
            raise InputError(
                f"{key} in metadata must have a type ({', '.join(_BYTES)}), a shape and data"
            )
    if len(shape) > _MAX_AXES or not all(type(n) is int and 0 <= n <= _MAX_LENGTH for n in shape):
        raise InputError(f"{key} in metadata has the shape {shape!r:.60}")
    try:
        data = base64.b64decode(text, validate=True)
    except ValueError:
        raise InputError(f"the data of {key} in metadata is not base64") from None
    if len(data) != math.prod(shape) * _BYTES[kind]:
        raise InputError(f"{key} in metadata has {len(data)} bytes, not {kind} of shape {shape}")
    return PackedArray(name, kind, tuple(shape), data)
