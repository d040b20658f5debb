"""Clouds as CSV, .npy, PCD files or a bag. What is written stays readable if the run stops."""

import abc
import glob
import io
import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.lib.recfunctions import repack_fields
from numpy.typing import NDArray

from fmcw_lidar_ros.formats.bags.folder import old_bag
from fmcw_lidar_ros.formats.output_path import exists, make_room, not_a_folder, writing
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.perception.cloud import point_type


class PointWriter(abc.ABC):
    @abc.abstractmethod
    def write(self, cloud: NDArray[Any], scan: int, stamp_ns: int) -> None: ...

    @abc.abstractmethod
    def close(self) -> None: ...


def old_points(path: Path) -> list[Path]:
    """What points written to this path would replace."""
    if path.suffix.lower() == ".pcd":
        found = path.parent.glob(f"{glob.escape(path.stem)}_{'[0-9]' * 6}*{path.suffix}")
        return sorted(file for file in found if file.stem[len(path.stem) + 1 :].isdigit())
    if path.is_char_device() or path.is_fifo():
        return []
    is_bag = path.suffix.lower() not in (".csv", ".npy") and _names_bag(path)
    return [old_bag(path) if is_bag else not_a_folder(path)]


def _names_bag(path: Path) -> bool:
    return path.suffix.lower() in ("", ".mcap", ".db3") or path.is_dir()


def open_point_writer(path: Path, topic: str, frame_id: str, max_echoes: int = 1) -> PointWriter:
    """A new output, in the format of the name's ending. `topic` and `frame_id` are for a bag."""
    ending, point = path.suffix.lower(), repack_fields(point_type(max_echoes))
    if ending == ".npy":
        return _NpyWriter(path, point)
    if ending == ".pcd":
        return _PcdWriter(path, point)
    if ending == ".csv" or path.is_char_device() or path.is_fifo():
        return _CsvWriter(path, point)
    if _names_bag(path):
        return _CloudBagWriter(path, topic, frame_id)
    raise InputError(
        f"{path}: no format ends in '{path.suffix}'; give .csv, .npy, .pcd, .mcap, .db3, "
        "or a name without an ending for a bag's folder"
    )


class OneFile:
    def __init__(self, path: Path) -> None:
        make_room(path, overwrite=False)
        self._path, self._size = path, 0
        with writing(path):
            self._file = path.open("wb", buffering=0)

    def close(self) -> None:
        with writing(self._path):
            self._file.close()

    def _append(self, data: Any) -> None:
        """All of it, or none if the write fails: half a row would read as a wrong point."""
        rest = whole = memoryview(data)
        with writing(self._path):
            try:
                while rest:
                    rest = rest[self._file.write(rest) :]
            except (OSError, KeyboardInterrupt):
                if self._path.is_file():
                    self._file.truncate(self._size)
                raise
        self._size += len(whole)


class _CsvWriter(OneFile, PointWriter):
    def __init__(self, path: Path, point: np.dtype[Any]) -> None:
        # Only this format needs the compiler.
        from fmcw_lidar_ros.formats.csv_rows import format_rows

        self._format_rows = format_rows
        format_rows("", np.empty(0, point))  # Compiled here, where Ctrl-C can interrupt it.
        super().__init__(path)
        self._append(f"scan,{','.join(point.names or ())}\n".encode())

    def write(self, cloud: NDArray[Any], scan: int, stamp_ns: int) -> None:
        self._append(self._format_rows(f"{scan},", cloud.reshape(-1)))


class NpyFile(OneFile):
    def __init__(self, path: Path, row: np.dtype[Any]) -> None:
        super().__init__(path)
        self._row, self._rows = row, 0
        self._append(self._header())

    def add(self, rows: NDArray[Any]) -> None:
        self._append(rows.view(np.uint8))
        self._rows += len(rows)
        with writing(self._path):  # At once, so that even a run that is killed leaves its rows.
            os.pwrite(self._file.fileno(), self._header(), 0)

    def _header(self) -> bytes:
        # NumPy pads it so that the row count can grow in place.
        text = io.BytesIO()
        content = {"descr": self._row.descr, "fortran_order": False, "shape": (self._rows,)}
        npy.write_array_header_1_0(text, content)
        return text.getvalue()


class _NpyWriter(NpyFile, PointWriter):
    def __init__(self, path: Path, point: np.dtype[Any]) -> None:
        super().__init__(path, np.dtype([("scan", "<u4"), *point.descr]))

    def write(self, cloud: NDArray[Any], scan: int, stamp_ns: int) -> None:
        rows = np.empty(cloud.size, self._row)
        rows["scan"] = scan
        rows[list(cloud.dtype.names or ())] = cloud.reshape(-1)
        self.add(rows)


class _PcdWriter(PointWriter):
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
            f"# scan {scan}, stamp {stamp_ns // 10**9}.{stamp_ns % 10**9:09d}\n"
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


class _CloudBagWriter(PointWriter):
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
