"""Where a SigMF recording's two parts are: side by side, or in an archive."""

import contextlib
import functools
import io
import json
import lzma
import tarfile
import weakref
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

from fmcw_lidar_ros.formats.captures.sample_file import map_bytes
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.text import MAX_TEXT_BYTES, decode_text

META, DATA = ".sigmf-meta", ".sigmf-data"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_DAMAGE = (
    tarfile.TarError,
    zipfile.BadZipFile,
    lzma.LZMAError,
    zlib.error,
    EOFError,
    RuntimeError,
    OverflowError,
    UnicodeError,
)


class Recording(NamedTuple):
    meta: dict[str, Any]
    size: int
    read: Callable[[int, int], Any]
    """Gives so many bytes of the dataset from such an offset."""


def find_recording(path: Path) -> Recording:
    # The sigmf library would unpack a compressed archive into memory, whatever its size.
    if path.name.lower().endswith(ARCHIVES):
        with _unpacking():
            return _from_zip(path) if path.suffix.lower() == ".zip" else _from_tar(path)
    meta_path = path if path.suffix.lower() == META else path.with_suffix(META)
    with meta_path.open("rb") as file:
        meta = _parse(file)
    data = path.with_name(_dataset_name(meta, path.name))
    return Recording(meta, data.stat().st_size, functools.partial(map_bytes, data))


def _from_tar(path: Path) -> Recording:
    members: dict[str, tarfile.TarInfo] = {}
    with tarfile.open(path) as archive:
        with contextlib.suppress(*_DAMAGE):  # What comes before a cut is still good.
            for member in archive:
                if member.isfile():
                    members[member.name] = member
        name = _meta_member(list(members))
        meta = _parse(archive.extractfile(members[name]))
        data = members[_data_member(list(members), meta, name)]
        is_plain = isinstance(archive.fileobj, io.BufferedReader) and not data.issparse()
    if is_plain:
        start = data.offset_data
        size = min(data.size, path.stat().st_size - start)
        return Recording(meta, size, lambda offset, count: map_bytes(path, start + offset, count))
    return Recording(meta, data.size, _Unpacker(tarfile.open(path), data).read)


def _from_zip(path: Path) -> Recording:
    with zipfile.ZipFile(path) as archive:
        name = _meta_member(archive.namelist())
        meta = _parse(archive.open(name))
        data = archive.getinfo(_data_member(archive.namelist(), meta, name))
    return Recording(meta, data.file_size, _Unpacker(zipfile.ZipFile(path), data).read)


class _Unpacker:
    """Streams one member of a compressed archive."""

    def __init__(self, archive: Any, member: Any) -> None:
        self._file = getattr(archive, "extractfile", archive.open)(member)
        weakref.finalize(self, archive.close)

    def read(self, offset: int, count: int) -> bytes:
        with _unpacking():
            self._file.seek(offset)
            data: bytes = self._file.read(count)
            if len(data) < count:
                raise EOFError("the dataset ends early")
        return data


@contextlib.contextmanager
def _unpacking() -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        cause = str(error).partition("\n")[0].rstrip(":")
        raise InputError(f"not a SigMF archive, or one that is cut short: {cause}") from None


def _meta_member(names: list[str]) -> str:
    # macOS packs a hidden twin beside each file.
    found = [n for n in names if n.endswith(META) and not Path(n).name.startswith("._")]
    if len(found) != 1:
        raise InputError(
            f"holds {len(found)} recordings {found[:4]}; unpack it and give one {META} file"
            if found
            else f"holds no {META} file; if it was cut short, that part is lost"
        )
    return found[0]


def _data_member(names: list[str], meta: dict[str, Any], meta_name: str) -> str:
    name = meta_name.removesuffix(Path(meta_name).name) + _dataset_name(meta, meta_name)
    if name not in names:
        raise InputError(f"holds {meta_name}, but not its samples, {name}")
    return name


def _dataset_name(meta: dict[str, Any], meta_name: str) -> str:
    named = Path(str(meta["global"].get("core:dataset") or "").replace("\0", "")).name
    return named or Path(meta_name).with_suffix(DATA).name


def _parse(file: IO[bytes] | None) -> dict[str, Any]:
    raw = file.read(MAX_TEXT_BYTES + 1) if file else b""
    if len(raw) > MAX_TEXT_BYTES:
        raise InputError(f"its metadata is larger than the limit of {MAX_TEXT_BYTES >> 20} MiB")
    try:
        meta = json.loads(decode_text(raw).lstrip("\ufeff"), strict=False)
    except (ValueError, RecursionError) as error:
        raise InputError(f"its metadata is not JSON: {error}") from None
    if not isinstance(meta, dict) or not isinstance(meta.get("global"), dict):
        raise InputError("its metadata has no 'global' object, so it is not SigMF")
    return meta
