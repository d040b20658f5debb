"""Clouds and tables of beams as files. What is written stays readable if the run stops."""

import contextlib
import glob
import io
import os
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import orjson
from numpy.lib import format as npy
from numpy.lib.recfunctions import repack_fields
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.returns import Returns
from fmcw_lidar_ros.formats.output_path import exists, make_room, not_a_folder, old_bag, writing
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.perception.cloud import point_type
from fmcw_lidar_ros.sensor.sweeps import Floats

_MEASURED = ("range", "velocity", "range_std", "velocity_std")
ROW = np.dtype(
    [
        ("beam", "<u8"),
        *((name, "<f8") for name in ("time", *_MEASURED, "snr")),
        ("echo", "u1"),
        ("status", "<U9"),
        ("phase", "<f8"),
    ]
)
"""Of the table of beams, which is the output of a bench without a scanner."""
_ROW_TEXT = "%d,%.9f,%.9g,%.9g,%.4g,%.4g,%.2f,%d,%s,%.4f\n"
# As wide as `null`: small whole numbers, and a format for larger ones, NaN and infinity.
_WORDS = np.array([*(b"%4d" % number for number in range(1024)), b"%.0f"])


class PointWriter(Protocol):
    def write(self, cloud: NDArray[Any], scan: int, stamp_ns: int) -> None: ...

    def close(self) -> None: ...


def old_points(path: Path) -> list[Path]:
    """What points written to this path would replace."""
    if path.suffix.lower() == ".pcd":
        found = path.parent.glob(f"{glob.escape(path.stem)}_{'[0-9]' * 6}*{path.suffix}")
        return sorted(file for file in found if file.stem[len(path.stem) + 1 :].isdigit())
    return [old_bag(path) if _names_bag(path) and not takes_table(path) else not_a_folder(path)]


def _names_bag(path: Path) -> bool:
    return path.suffix.lower() in ("", ".mcap", ".db3") or path.is_dir()


def takes_table(path: Path) -> bool:
    return path.suffix.lower() in (".csv", ".npy") or path.is_char_device() or path.is_fifo()


def open_point_writer(path: Path, topic: str, frame_id: str, max_echoes: int = 1) -> PointWriter:
    """A new output, in the format of the name's ending. `topic` and `frame_id` are for a bag."""
    point = repack_fields(point_type(max_echoes))
    if path.suffix.lower() == ".pcd":
        return _PcdWriter(path, point)
    if takes_table(path):
        return _PointTable(path, np.dtype([("scan", "<u4"), *point.descr, ("stamp", "<f8")]))
    if _names_bag(path):
        return _CloudBagWriter(path, topic, frame_id)
    raise InputError(
        f"{path}: no format ends in '{path.suffix}'; give .csv, .npy, .pcd, .mcap, .db3, "
        "or a name without an ending for a bag's folder"
    )


def to_rows(beam: NDArray[Any], time: Floats, returns: Returns) -> NDArray[Any]:
    """A `ROW` for each beam, valid or not, and one more for each further echo in it."""
    rows = np.empty((len(beam), len(returns.echoes)), ROW)
    for number, echo in enumerate(returns.echoes):
        column = rows[:, number]
        column["beam"], column["time"], column["echo"] = beam, time, number
        column["snr"], column["status"] = np.where(echo.valid, echo.snr_db, np.nan), echo.status
        for name in (*_MEASURED, "phase"):
            column[name] = getattr(echo, name)
    return np.asarray(rows[(rows["echo"] == 0) | (rows["status"] == "valid")])


class Table:
    """Rows as .npy if the name ends so, and as CSV otherwise."""

    def __init__(self, path: Path, row: np.dtype[Any] = ROW) -> None:
        if not takes_table(path):
            raise InputError(f"{path}: the name of a table must end in .csv or .npy")
        make_room(path, overwrite=False)
        self._path, self._row, self._is_npy = path, row, path.suffix.lower() == ".npy"
        self._rows = self._size = 0
        with writing(path):
            self._file = path.open("wb", buffering=0)
        self._append(self._header())

    def add(self, rows: NDArray[Any]) -> None:
        if not self._is_npy:
            self._append("".join(_ROW_TEXT % row for row in rows.tolist()).encode())
            return
        self._append(rows.view(np.uint8))
        self._rows += len(rows)
        with writing(self._path):  # At once, so that even a run that is killed leaves its rows.
            os.pwrite(self._file.fileno(), self._header(), 0)

    def close(self) -> None:
        with writing(self._path):
            self._file.close()

    def _header(self) -> bytes:
        if not self._is_npy:
            return f"{','.join(self._row.names or ())}\n".encode()
        text = io.BytesIO()  # NumPy pads it so that the row count can grow in place.
        content = {"descr": self._row.descr, "fortran_order": False, "shape": (self._rows,)}
        npy.write_array_header_1_0(text, content)
        return text.getvalue()

    def _append(self, data: Any) -> None:
        """All of it, or none if the write fails: half a row would read as a wrong point."""
        rest = whole = memoryview(data)
        with writing(self._path):
            try:
                while rest:
                    rest = rest[self._file.write(rest) :]
            except (OSError, KeyboardInterrupt):
                with contextlib.suppress(OSError):  # A pipe cannot take it back.
                    self._file.truncate(self._size)
                raise
        self._size += len(whole)


class _PointTable(Table):
    def write(self, cloud: NDArray[Any], scan: int, stamp_ns: int) -> None:
        if self._is_npy:
            rows = np.empty(cloud.size, self._row)
            rows["scan"], rows["stamp"] = scan, stamp_ns / 10**9
            rows[list(cloud.dtype.names or ())] = cloud.reshape(-1)
            self.add(rows)
        elif cloud.size:
            self._append(to_csv(cloud.reshape(-1), str(scan), _seconds(stamp_ns)))


def to_csv(table: NDArray[Any], first: str, last: str) -> bytes:
    """A line for each row, between two more cells, in the fewest digits that keep a float32.

    orjson prints the floats, as one flat list. It is given NaN for all else, and the `null` that
    it prints then is overwritten in place: a search for words takes as long as the printing.
    """
    names, between = table.dtype.names or (), f"{last}\n{first}".encode()
    values = np.full((len(table), len(names) + 1), np.nan, np.float32)  # The last ends the line.
    for column, name in enumerate(names):
        values[:, column] = table[name]
    is_whole = np.array([*(table.dtype[name].kind == "u" for name in names), False])
    places = np.flatnonzero(~np.isfinite(values) | is_whole)
    others = values.take(places)
    values.put(places, np.nan)
    words = _WORDS[np.fmin(np.abs(others), len(_WORDS) - 1).astype(np.intp)]
    words[places % len(is_whole) == len(names)] = b"|" + between[-3:]
    text = bytearray(orjson.dumps(values.ravel(), option=orjson.OPT_SERIALIZE_NUMPY))
    nulls = np.flatnonzero(np.frombuffer(text, np.uint8) == ord("n"))
    np.ndarray(len(text) - 3, "S4", text, strides=1)[nulls] = words
    lines = text.replace(b" ", b"").replace(b"|", between[:-3])
    if rest := tuple(others[words == _WORDS[-1]].tolist()):
        lines %= rest
    return f"{first},".encode() + memoryview(lines)[1 : -1 - len(first)]


def _seconds(stamp_ns: int) -> str:
    seconds, rest = divmod(abs(stamp_ns), 10**9)
    return f"{'-' * (stamp_ns < 0)}{seconds}.{rest:09d}"


class _PcdWriter:
    """cloud.pcd stands for cloud_000000.pcd, cloud_000001.pcd and so on."""

    def __init__(self, path: Path, point: np.dtype[Any]) -> None:
        self._path, self._point, self._count = path, point, 0
        if older := old_points(path):
            raise exists(older[0])
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)

    def write(self, cloud: NDArray[Any], scan: int, stamp_ns: int) -> None:
        height, width = cloud.shape if cloud.ndim == 2 else (1, len(cloud))
        point, names = self._point, self._point.names or ()
        header = (
            f"# scan {scan}, stamp {_seconds(stamp_ns)}\n"
            "VERSION 0.7\n"
            f"FIELDS {' '.join(names)}\n"
            f"SIZE {' '.join(str(point[name].itemsize) for name in names)}\n"
            f"TYPE {' '.join(point[name].kind.upper() for name in names)}\n"
            f"COUNT {' '.join('1' * len(names))}\n"
            f"WIDTH {width}\nHEIGHT {height}\nVIEWPOINT 0 0 0 1 0 0 0\nPOINTS {cloud.size}\n"
            "DATA binary\n"
        )
        file = self._path.with_stem(f"{self._path.stem}_{self._count:06d}")
        with writing(file):
            try:
                file.write_bytes(header.encode() + cloud.astype(point).tobytes())
            except OSError:
                file.unlink(missing_ok=True)
                raise
        self._count += 1

    def close(self) -> None:
        """Each file is complete once written."""


class _CloudBagWriter:
    def __init__(self, path: Path, topic: str, frame_id: str) -> None:
        # The bag libraries take long to load.
        from fmcw_lidar_ros.formats.bags.messages import POINT_CLOUD, serialize_table
        from fmcw_lidar_ros.formats.bags.writer import BagWriter

        self._serialize, self._topic, self._frame_id = serialize_table, topic, frame_id
        self._bag = BagWriter(path)
        self._bag.add_topic(topic, POINT_CLOUD)
        self._time_ns = -1

    def write(self, cloud: NDArray[Any], scan: int, stamp_ns: int) -> None:
        # A player sorts by this time, so it may not follow a device's clock back.
        self._time_ns = max(self._time_ns + 1, stamp_ns)
        data = self._serialize(cloud, stamp_ns, self._frame_id)
        self._bag.write(self._topic, self._time_ns, data)

    def close(self) -> None:
        self._bag.close()
