"""Where a SigMF recording's metadata and dataset are: side by side, or in an archive.

The `sigmf` library refuses an archive that is cut short, loads a compressed one whole, and maps any
other dataset, which is not safe if the file shrinks.
"""

import contextlib
import gzip
import json
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from fmcw_lidar_ros.formats.captures.readers.gnuradio import has_headers, read_headers
from fmcw_lidar_ros.formats.captures.stored import Stored, unpack, unzip
from fmcw_lidar_ros.inputs.errors import InputError, library_errors
from fmcw_lidar_ros.inputs.text import decode

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7": lzma.open}  # By first bytes.


class Dataset(NamedTuple):
    """A recording's parsed metadata, and the bytes of its data file."""

    meta: dict[str, Any] | None
    """None if it was lost with the end of an archive."""
    samples: Stored
    is_cut: bool = False
    is_checked: bool = False
    """Whether an archive's checksum has vouched for the samples."""
    files: tuple[Path, ...] = ()
    """The metadata's file and the data file, unless they are in an archive."""


def is_recording(path: Path) -> bool:
    """Whether `path` is SigMF, or a file of GNU Radio whose headers say as much."""
    return is_sigmf(path) or (path.is_file() and has_headers(path))


def is_sigmf(path: Path) -> bool:
    """Whether `path` is named as one of a recording's two files, or as an archive."""
    return path.name.lower().endswith((META, DATA, *ARCHIVES))


def find_dataset(path: Path) -> Dataset:
    """Open the recording that `path` names: either of its two files, or an archive."""
    if not is_sigmf(path):
        return Dataset(read_headers(path), Stored.of(path))
    if path.name.lower().endswith(ARCHIVES):
        stored = Stored.of(path)
        with library_errors("a SigMF archive"):
            return _from_zip(path) if path.suffix.lower() == ".zip" else _from_tar(stored)
    meta_path = path if path.suffix.lower() == META else _in_any_case(path.with_suffix(META))
    meta = _parse(meta_path.open("rb"))
    data = _in_any_case(path.with_name(_dataset_name(meta, path.name)))
    return Dataset(meta, Stored.of(data), files=(meta_path, data))


def list_streams(collection: Path) -> dict[str, Path]:
    """The recordings of a collection, by name. Before SigMF 1.1 each was a list, name first."""
    streams = _parse(collection.open("rb"), "collection")["collection"].get("core:streams")
    with library_errors("a SigMF collection"):
        names = [each["name"] if isinstance(each, dict) else each[0] for each in streams]
        names = [re.sub(f"{META}$", "", Path(name).name) for name in names]
        return {name: _in_any_case(collection.with_name(name + META)) for name in names}


def _in_any_case(path: Path) -> Path:
    twins = () if path.exists() else path.parent.iterdir()
    return next((twin for twin in twins if twin.name.lower() == path.name.lower()), path)


def _from_tar(stored: Stored) -> Dataset:
    if unpacker := _UNPACKERS.get(stored.read(0, min(2, stored.size)).tobytes()):
        stored = unpack(unpacker(stored.extents[0][0]))
    members: dict[str, tarfile.TarInfo] = {}
    with tarfile.open(stored.extents[0][0]) as archive:
        with contextlib.suppress(tarfile.ReadError):  # What comes before a cut is still good.
            members.update((member.name, member) for member in archive if member.isfile())
        ends = {name: m.offset_data + m.size for name, m in members.items() if not m.issparse()}
        cut = [name for name, end in ends.items() if end > stored.size]
        meta, name = _find_members(list(members), cut, lambda n: archive.extractfile(members[n]))
        if members[name].issparse():
            return Dataset(meta, unpack(archive.extractfile(members[name])))
    inside = stored.within((members[name].offset_data, ends[name]))
    return Dataset(meta, inside, name in cut, is_checked=bool(unpacker))


def _from_zip(path: Path) -> Dataset:
    with zipfile.ZipFile(path) as archive:
        meta, name = _find_members(archive.namelist(), [], archive.open)
        return Dataset(meta, unzip(path, name), is_checked=True)


def _find_members(
    names: list[str], cut: list[str], open_member: Callable[[str], Any]
) -> tuple[dict[str, Any] | None, str]:
    """An archive's metadata, and the name of its samples. The library packs the metadata last."""
    names = [name for name in names if not Path(name).name.startswith("._")]  # macOS's twins.
    metas = [name for name in names if name.lower().endswith(META) and name not in cut]
    samples = [name for name in names if name.lower().endswith(DATA)]
    if not metas and len(samples) == 1:
        return None, samples[0]
    if not metas:
        raise InputError(f"holds no {META} file; if it was cut short, that part is lost")
    if len(metas) > 1:
        raise InputError(
            f"holds {len(metas)} recordings {metas[:4]}; unpack it and give one {META} file"
        )
    meta = _parse(open_member(metas[0]))
    wanted = metas[0].removesuffix(Path(metas[0]).name) + _dataset_name(meta, metas[0])
    if not (found := [name for name in names if name.lower() == wanted.lower()]):
        raise InputError(f"holds {metas[0]}, but not its samples, {wanted}")
    return meta, wanted if wanted in found else found[0]


def _dataset_name(meta: dict[str, Any], meta_name: str) -> str:
    named = Path(str(meta["global"].get("core:dataset") or "").replace("\0", "")).name
    return named or Path(meta_name).with_suffix(DATA).name


def _parse(file: Any, key: str = "global") -> dict[str, Any]:
    with file:
        text = decode(file)
    try:
        meta = json.loads(text, strict=False)
    except (ValueError, RecursionError) as error:
        raise InputError(f"its metadata is not JSON: {error}") from None
    if not isinstance(meta, dict) or not isinstance(meta.get(key), dict):
        raise InputError(f"its metadata has no '{key}' object, so it is not SigMF")
    return meta
