"""Where a SigMF recording's metadata and dataset are: side by side, or in an archive.

The `sigmf` library refuses an archive that is cut short, and loads a compressed one whole: 300 MiB
of samples take 340 MiB there, against 50 here.
"""

import contextlib
import functools
import gzip
import hashlib
import io
import json
import lzma
import tarfile
import weakref
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

from fmcw_lidar_ros.formats.captures.channel import map_bytes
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
    gzip.BadGzipFile,
)
_BLOCK_BYTES = 1 << 20


class Dataset(NamedTuple):
    meta: dict[str, Any] | None
    """None if it was lost with the end of an archive."""
    size: int
    read: Callable[[int, int], Any]
    """Gives so many bytes of the dataset from such an offset."""
    is_cut: bool = False
    is_checked: bool = False
    """By the checksum of a compressed archive."""
    files: tuple[Path, ...] = ()
    """Its own and the metadata's, unless they are in an archive."""


def is_sigmf(path: Path) -> bool:
    return path.name.lower().endswith((META, DATA, *ARCHIVES))


def find_dataset(path: Path) -> Dataset:
    if path.name.lower().endswith(ARCHIVES):
        with _unpacking():
            return _from_zip(path) if path.suffix.lower() == ".zip" else _from_tar(path)
    meta_path = path if path.suffix.lower() == META else _in_any_case(path.with_suffix(META))
    with meta_path.open("rb") as file:
        meta = _parse(file)
    data = _in_any_case(path.with_name(_dataset_name(meta, path.name)))
    read = functools.partial(map_bytes, data)
    return Dataset(meta, data.stat().st_size, read, files=(meta_path, data))


def matches_hash(dataset: Dataset, sha512: str) -> bool:
    digest = hashlib.sha512()
    for offset in range(0, dataset.size, _BLOCK_BYTES):
        digest.update(dataset.read(offset, min(_BLOCK_BYTES, dataset.size - offset)))
    return digest.hexdigest() == sha512.strip().lower()


def _in_any_case(path: Path) -> Path:
    twins = () if path.exists() else path.parent.iterdir()
    return next((twin for twin in twins if twin.name.lower() == path.name.lower()), path)


def _from_tar(path: Path) -> Dataset:
    members: dict[str, tarfile.TarInfo] = {}
    with tarfile.open(path) as archive, contextlib.ExitStack() as opened:
        stream: Any = archive.fileobj
        try:
            for member in archive:
                if member.isfile():
                    members[member.name] = member
        except _DAMAGE:  # What comes before a cut is still good.
            stream = opened.enter_context(tarfile.open(path)).fileobj  # The first lost its place.
        is_plain = isinstance(stream, io.BufferedReader)
        end = path.stat().st_size if is_plain else _unpack_to_end(stream)
        cut = [m for m in members.values() if m.offset_data + m.size > end and not m.issparse()]
        whole = [name for name, member in members.items() if member not in cut]
        if not _ending_in(META, whole) and len(samples := _ending_in(DATA, members)) == 1:
            meta, data = None, members[samples[0]]  # The sigmf library packs the metadata last.
        else:
            name = _meta_member(whole)
            meta = _parse(archive.extractfile(members[name]))
            data = members[_data_member(list(members), meta, name)]
    start = data.offset_data
    if data in cut:
        data.size = max(0, end - start)
    if is_plain and not data.issparse():
        return Dataset(meta, data.size, lambda at, n: map_bytes(path, start + at, n), data in cut)
    read = _Unpacker(tarfile.open(path), data).read  # noqa: SIM115
    return Dataset(meta, data.size, read, data in cut, is_checked=not is_plain)


def _from_zip(path: Path) -> Dataset:
    with zipfile.ZipFile(path) as archive:
        name = _meta_member(archive.namelist())
        meta = _parse(archive.open(name))
        data = archive.getinfo(_data_member(archive.namelist(), meta, name))
        size = _unpack_to_end(archive.open(data))
    return Dataset(meta, size, _Unpacker(zipfile.ZipFile(path), data).read, is_checked=True)


def _unpack_to_end(stream: Any) -> int:
    """Its size, up to any cut. A checksum comes at the end, too late to keep back wrong points."""
    size: int = stream.tell()
    with contextlib.suppress(EOFError):
        while block := stream.read1(_BLOCK_BYTES):
            size += len(block)
    return size


class _Unpacker:
    """Streams one member of a compressed archive."""

    def __init__(self, archive: Any, member: Any) -> None:
        self._file = getattr(archive, "extractfile", archive.open)(member)
        self._offset, self._block = 0, b""
        weakref.finalize(self, archive.close)

    def read(self, offset: int, count: int) -> bytes:
        # Each channel asks for the same block, and a seek back would unpack all from the start.
        if (offset, count) != (self._offset, len(self._block)):
            with _unpacking():
                self._file.seek(offset)
                self._offset, self._block = offset, self._file.read(count)
                if len(self._block) < count:
                    raise EOFError("the dataset ends early")
        return self._block


@contextlib.contextmanager
def _unpacking() -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        cause = str(error).partition("\n")[0].rstrip(":")
        raise InputError(f"is cut short, damaged or not a SigMF archive: {cause}") from None


def _ending_in(ending: str, names: Iterable[str]) -> list[str]:
    # macOS packs a hidden twin beside each file.
    return [n for n in names if n.lower().endswith(ending) and not Path(n).name.startswith("._")]


def _meta_member(names: list[str]) -> str:
    found = _ending_in(META, names)
    if len(found) != 1:
        raise InputError(
            f"holds {len(found)} recordings {found[:4]}; unpack it and give one {META} file"
            if found
            else f"holds no {META} file; if it was cut short, that part is lost"
        )
    return found[0]


def _data_member(names: list[str], meta: dict[str, Any], meta_name: str) -> str:
    name = meta_name.removesuffix(Path(meta_name).name) + _dataset_name(meta, meta_name)
    if not (found := [each for each in names if each.lower() == name.lower()]):
        raise InputError(f"holds {meta_name}, but not its samples, {name}")
    return name if name in found else found[0]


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
