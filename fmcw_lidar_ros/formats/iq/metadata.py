"""The `metadata` message: the sensor, its scan pattern and any background as JSON."""

import dataclasses
import json
import zlib
from typing import Any

from fmcw_lidar_ros.estimation.background import Background
from fmcw_lidar_ros.formats.iq.json_arrays import from_json, to_json
from fmcw_lidar_ros.inputs.errors import InputError, suggest
from fmcw_lidar_ros.inputs.versions import check_version
from fmcw_lidar_ros.sensor.frame import Description
from fmcw_lidar_ros.sensor.packed import unpack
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
_SINCE_VERSION_2 = ("reference_delay", "frequency_offset")


def encode_metadata(description: Description) -> str:
    return _encoded(description)[0]


def metadata_crc(description: Description) -> int:
    """The fingerprint of `encode_metadata(description)`, which each `iq` message carries."""
    return _encoded(description)[1]


def text_crc(text: str) -> int:
    """CRC-32 of the text itself, so that it stays the same whichever release reads it."""
    return zlib.crc32(text.encode(errors="replace"))


def decode_metadata(text: str) -> Description:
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
    """What `metadata` holds, before it is turned into JSON, in the oldest version that can."""
    sensor, scan = _values(description.sensor), _values(description.scan)
    if description.background:
        background = to_json(description.background)
        return {"version": VERSION, "sensor": sensor, "scan": scan, "background": background}
    if description.scan.has_times or description.scan.duty_cycle < 1:
        return {"version": VERSION, "sensor": sensor, "scan": scan}
    del scan["duty_cycle"]
    version = 2
    is_whole_two_way = sensor["modulation"] != "sawtooth" and sensor["periods"] >= 1
    if is_whole_two_way and not any(sensor[key] for key in _SINCE_VERSION_2):
        sensor, version = {k: v for k, v in sensor.items() if k not in _SINCE_VERSION_2}, 1
    return {"version": version, "sensor": sensor, "scan": scan}


def from_content(content: Any) -> Description:
    if not isinstance(content, dict):
        raise InputError("metadata must be a JSON object with 'sensor' and 'scan'")
    check_version(content.get("version"), VERSION, "metadata")
    sensor, scan = _group(content, "sensor", Sensor), _group(content, "scan", ScanPattern)
    background = from_json(content.get("background", {}), "background")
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
    return {name: value for name, value in values.items() if value != ""}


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
