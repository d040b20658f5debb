"""A scan, and the samples of one of its beams, as bytes for the view. They are never kept."""

import dataclasses
import io
import json
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.method import EstimatorSettings
from fmcw_lidar_ros.estimation.returns import Returns
from fmcw_lidar_ros.estimation.samples import check_samples
from fmcw_lidar_ros.estimation.status import STATUS_NAMES
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.perception.body import ON_BODY
from fmcw_lidar_ros.perception.scan import Scan
from fmcw_lidar_ros.sensor.frame import Description, Frame

_STATUSES = np.array([*STATUS_NAMES, ON_BODY])
_NUMBERS = ("range", "velocity", "snr_db", "range_std", "velocity_std", "amplitude")
_BEAM = np.dtype([("azimuth", "<f4"), ("elevation", "<f4"), ("time", "<f4"), ("received", "?")])
# A short-range bench resolves more digits of a range than float32 has.
_ECHO = np.dtype(
    [*((n, "<f8" if n == "range" else "<f4") for n in _NUMBERS), ("too_near", "?"), ("code", "u1")]
)


class RawBeam(NamedTuple):
    """The samples of one beam: a frame's arrays, with one row."""

    number: int
    samples: NDArray[Any]
    reference: NDArray[Any] | None


class ScanPacket(NamedTuple):
    """What the view shows at one time."""

    scan: Scan
    frame_id: str
    settings: EstimatorSettings
    raw: RawBeam | None = None


def raw_beam(frame: Frame, beam: int) -> RawBeam | None:
    """A copy, which lets go of the frame's memory."""
    rows = np.flatnonzero(frame.beam == beam)[:1]
    if not len(rows):
        return None
    reference = None if frame.reference is None else frame.reference[rows]
    return RawBeam(beam, frame.samples[rows], reference)


def pack_scan(packet: ScanPacket, description: str) -> bytes:
    """`description` is the text from which the reader gets the scan's description."""
    scan, raw = packet.scan, packet.raw
    header = {
        "description": description,
        "number": int(scan.number),
        "stamp_ns": int(scan.stamp_ns),
        "frame_id": packet.frame_id,
        "learned": scan.learned,
        "settings": dataclasses.asdict(packet.settings),
        "beam": raw.number if raw else None,
    }
    beams = np.empty(len(scan.received), _BEAM)
    for name in _BEAM.names or ():
        beams[name] = getattr(scan, name)
    echoes = np.zeros((scan.max_echoes, len(beams)), _ECHO)
    for row, returns in zip(echoes, (scan.returns, *scan.further), strict=True):
        with np.errstate(over="ignore"):  # A beam that is not valid may hold anything.
            for name in (*_NUMBERS, "too_near"):
                row[name] = getattr(returns, name)
        rest = ~returns.valid  # These never get the code of a point, whatever their status.
        row["code"][rest] = 1 + (returns.status[rest, np.newaxis] == _STATUSES[1:]).argmax(axis=1)
    file = io.BytesIO()
    file.write(json.dumps(header).encode() + b"\n")
    for array in (beams, echoes, *(raw[1:] if raw else ())):
        if array is not None:
            np.save(file, array, allow_pickle=False)
    return file.getvalue()


def unpack_scan(data: bytes, describe: Callable[[str], Description]) -> ScanPacket:
    """The inverse of `pack_scan`. `describe` turns its text back into the scan's description."""
    try:
        return _read(io.BytesIO(data), describe)
    except InputError:
        raise
    except Exception:  # NumPy's reader alone raises six kinds.
        raise InputError("the message is no scan, or is damaged") from None


def _read(file: io.BytesIO, describe: Callable[[str], Description]) -> ScanPacket:
    header = json.loads(file.readline())
    description = describe(header["description"])
    beams, echoes = np.load(file), np.load(file)
    count, sensor = description.scan.beams, description.sensor
    if (beams.dtype, beams.shape, echoes.dtype, echoes.shape[1:]) != (
        (_BEAM, (count,), _ECHO, (count,))
    ):
        raise InputError(f"the scan does not have the {count} beams of its description")
    first, *further = map(_to_returns, echoes)
    columns = (beams[name] for name in ("received", "azimuth", "elevation", "time"))
    received, azimuth, elevation, time = columns
    where = int(header["number"]), int(header["stamp_ns"])
    scan = Scan(
        description,
        *where,
        received,
        azimuth,
        elevation,
        time,
        first,
        tuple(further),
        str(header["learned"]),
    )
    raw = None
    if header["beam"] is not None:
        samples = check_samples(sensor, np.load(file))
        reference = check_samples(sensor, np.load(file)) if sensor.reference_delay else None
        raw = RawBeam(range(count).index(header["beam"]), samples, reference)
    return ScanPacket(scan, str(header["frame_id"]), EstimatorSettings(**header["settings"]), raw)


def _to_returns(row: NDArray[Any]) -> Returns:
    numbers = {name: row[name].astype(np.float64) for name in _NUMBERS}
    return Returns(**numbers, too_near=row["too_near"], status=_STATUSES[row["code"]])
