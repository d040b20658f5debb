"""Clouds and tables of beams as files. What is written stays readable if the run stops."""

import contextlib
import glob
import io
import os
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.lib import format as npy
from numpy.lib.recfunctions import repack_fields
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.returns import Returns
from fmcw_lidar_ros.formats.bags.names import ONE_FILE_ENDINGS
from fmcw_lidar_ros.formats.output_path import exists, make_room, not_a_folder, old_bag, writing
from fmcw_lidar_ros.formats.point_cloud import format_stamp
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
"""A row of the table of beams, which is the output of a bench without a scanner."""
_ROW_TEXT = "%d,%.9f,%.9g,%.9g,%.4g,%.4g,%.2f,%d,%s,%.4f\n"


class PointWriter(Protocol):
    """An output that takes one scan's cloud after another."""

    def write(self, cloud: NDArray[Any], scan: int, stamp_ns: int) -> None:
        """Add a (points,) or (rings, columns) cloud, with its scan's number and stamp."""

    def close(self) -> None:
        """Complete the output."""


def old_points(path: Path) -> list[Path]:
    """The files or the folder that points written to `path` would replace."""
    if path.suffix.lower() == ".pcd":
        found = path.parent.glob(f"{glob.escape(path.stem)}_{'[0-9]' * 6}*{path.suffix}")
        return sorted(file for file in found if file.stem[len(path.stem) + 1 :].isdigit())
    return [old_bag(path) if _names_bag(path) and not takes_table(path) else not_a_folder(path)]


def _names_bag(path: Path) -> bool:
    return path.suffix.lower() in ("", *ONE_FILE_ENDINGS) or path.is_dir()


def takes_table(path: Path) -> bool:
    """Whether `path` names a CSV or .npy file, or a pipe or device, which takes CSV."""
    return path.suffix.lower() in (".csv", ".npy") or path.is_char_device() or path.is_fifo()


def open_point_writer(path: Path, topic: str, frame_id: str, max_echoes: int = 1) -> PointWriter:
    """A new output at `path`, in the format of its ending.

    `topic` and `frame_id` are for a bag. With `max_echoes` above 1, points have the field `echo`.
    """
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
    """A `ROW` for each beam, valid or not, and one more for each further echo in it.

    `beam` holds the beams' numbers and `time` their times in seconds, both as (beams,).
    """
    rows = np.empty((len(beam), len(returns.echoes)), ROW)
    for number, echo in enumerate(returns.echoes):
        column = rows[:, number]
        column["beam"], column["time"], column["echo"] = beam, time, number
        column["snr"], column["status"] = np.where(echo.valid, echo.snr_db, np.nan), echo.status
        for name in (*_MEASURED, "phase"):
            column[name] = getattr(echo, name)
    return np.asarray(rows[(rows["echo"] == 0) | (rows["status"] == "valid")])


class Table:
    """A new file for rows of the type `row`: .npy if `path` ends so, and CSV otherwise."""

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
        """Append a (rows,) array."""
        if not self._is_npy:
            self._append("".join(_ROW_TEXT % row for row in rows.tolist()).encode())
            return
        self._append(rows.view(np.uint8))
        self._rows += len(rows)
        with writing(self._path):  # At once, so that even a run that is killed leaves its rows.
            os.pwrite(self._file.fileno(), self._header(), 0)

    def close(self) -> None:
        """Close the file, which is valid after each `add`."""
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
            self._append(to_csv(cloud.reshape(-1), str(scan), format_stamp(stamp_ns)))


def to_csv(table: NDArray[Any], first: str, last: str) -> bytes:
    """A line for each row of a structured array, between the cells `first` and `last`."""
    from fmcw_lidar_ros.formats.csv_rows import format_rows  # No other output needs Numba.

    return format_rows(table, first, last).tobytes()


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
            f"# scan {scan}, stamp {format_stamp(stamp_ns)}\n"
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
