"""Check an `iq` table, whoever wrote it, and join it to its description."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.formats.iq.metadata import decode_metadata, text_crc
from fmcw_lidar_ros.formats.iq.table import COLUMNS, VERSION
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.versions import check_version
from fmcw_lidar_ros.sensor.frame import Description, Frame
from fmcw_lidar_ros.sensor.sensor import Sensor, exact_beam_length, is_beam_length

MAX_DESCRIPTIONS = 4  # Frames of an older one may still be under way when it changes.
_REQUIRED = (*list(COLUMNS)[:5], "samples")


class UnknownDescription(InputError):
    """The `metadata` that explains an `iq` message has not been seen yet."""

    def __str__(self) -> str:
        return "iq came without the metadata that explains it"


class IqDecoder:
    """Turns `iq` messages into frames, each with the description that it was sent under."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[str, Description]] = {}  # By CRC, the latest last.

    def describe(self, text: str) -> Description:
        """Take in a `metadata` message. The same text gives the same object, and cheaply."""
        crc = text_crc(text)
        entry = self._known.get(crc)
        if entry is None or entry[0] != text:
            entry = text, decode_metadata(text)
        self._known.pop(crc, None)
        self._known[crc] = entry
        if len(self._known) > MAX_DESCRIPTIONS:
            del self._known[next(iter(self._known))]
        return entry[1]

    def decode(self, table: NDArray[Any], stamp_ns: int) -> Frame:
        """The frame in an `iq` message's table. Its samples and reference are views of that."""
        if len(table) == 0:
            raise InputError("iq has no rows")
        # The version comes first, because a newer table may have other columns.
        if "version" in (table.dtype.names or ()) and (versions := table["version"]).ndim == 1:
            check_version(versions.item(0), VERSION, "the iq table")
        _check_columns(table.dtype)
        description = self._description_of(table)
        beam = table["beam"].astype(np.uint32)
        if (last := beam.item(beam.argmax())) >= description.scan.beams:
            raise InputError(f"iq has beam {last}, but a scan has {description.scan.beams} beams")
        geometry = np.empty((3, len(table)), np.float32)
        geometry[0], geometry[1], geometry[2] = table["azimuth"], table["elevation"], table["time"]
        if np.count_nonzero(np.isfinite(geometry)) < geometry.size:
            raise InputError("iq has a direction or time that is not finite")
        scan, sensor = _constant(table, "scan"), description.sensor
        samples = _shape_samples(table["samples"], sensor, "samples")
        reference = _reference(table, sensor) if sensor.reference_delay else None
        columns = beam, geometry[0], geometry[1], geometry[2], samples
        return Frame(scan, stamp_ns, *columns, description, reference)

    def _description_of(self, table: NDArray[Any]) -> Description:
        if "metadata_crc" in (table.dtype.names or ()):
            crc = _constant(table, "metadata_crc")
        else:
            crc = next(reversed(self._known), -1)
        if crc not in self._known:
            raise UnknownDescription
        return self._known[crc][1]


@functools.lru_cache(maxsize=8)
def _check_columns(dtype: np.dtype[Any]) -> None:
    names = dtype.names or ()
    if not set(_REQUIRED) <= set(names):
        raise InputError(
            f"iq has the columns {', '.join(names)[:200]!r}; it needs {', '.join(_REQUIRED)}"
        )
    for name, kind in COLUMNS.items():
        if name in names and dtype[name].str[1:] != kind:
            raise InputError(f"the iq column '{name}' must be one {np.dtype(kind)}")


def _constant(table: NDArray[Any], name: str) -> int:
    column = table[name]
    values = column.tobytes()
    if values != values[: column.itemsize] * len(column):
        raise InputError(f"the iq column '{name}' must be the same in all rows of a message")
    return int(column.item(0))


def _reference(table: NDArray[Any], sensor: Sensor) -> NDArray[Any]:
    if "reference" not in (table.dtype.names or ()):
        raise InputError(
            "iq has no column 'reference', but its metadata says that sensor.reference_delay is "
            f"{sensor.reference_delay:g}"
        )
    reference = _shape_samples(table["reference"], sensor, "reference samples")
    if table.dtype["reference"].shape != table.dtype["samples"].shape:
        raise InputError("the iq columns 'samples' and 'reference' differ in length")
    return reference


def _shape_samples(column: NDArray[Any], sensor: Sensor, name: str) -> NDArray[Any]:
    if column.dtype.char not in "hf":
        raise InputError(f"iq has {name} of {column.dtype}; they must be int16 or float32")
    parts = 1 if sensor.real_valued else 2
    found = math.prod(column.shape[1:]) / parts
    if not is_beam_length(sensor, found):
        exact = exact_beam_length(sensor)
        raise InputError(f"iq has {found:g} {name} a beam, but its metadata says {exact:g}")
    if not (column.dtype.isnative and column.flags.aligned):
        column = column.astype(column.dtype.newbyteorder("="))
    return column if sensor.real_valued else column.reshape(len(column), -1, 2)
