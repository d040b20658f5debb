"""Keep the machine code of kernels on disk, so that no fault of the disk costs more than a compile.

Numba runs its cache files unchecked, and needs a folder that it can write even to read them. So it
only ever sees a scratch folder, which lasts for one compile. What is kept is an entry: the files of
one kernel and signature, behind their checksum.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import shutil
import stat
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numba
import platformdirs

Files = dict[str, bytes]
"""By their paths in the scratch folder."""

_PACKAGE = "fmcw_lidar_ros"
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_SUPERUSER = 0
# All may read, since an image is often built by one user and run by another.
_FOLDER_MODE, _ENTRY_MODE = 0o755, 0o644
# Numba's choice of folder is global. A kernel that calls another takes this twice.
_LOCK = threading.RLock()


def keep_on_disk(dispatcher: Any) -> None:
    """Send each compile of a kernel through the cache, whether a call or `compile` starts it."""
    function, numba_compile = dispatcher.py_func, dispatcher.compile
    sources = _source_digest("".join(function.__module__.split(".")[1:2]))

    def compile_cached(signature: Any) -> Any:
        with _LOCK:
            if signature not in dispatcher.signatures:
                key = hashlib.sha256(f"{sources} {signature}".encode()).hexdigest()[:16]
                name = f"{function.__module__}.{function.__name__}-{key}"
                # If Numba cannot save the code, it still holds it for the call below.
                with contextlib.suppress(OSError), _opened(name) as scratch:
                    if scratch:
                        _point_at(dispatcher, scratch)
                    numba_compile(signature)
            return numba_compile(signature)

    dispatcher.compile = compile_cached


@functools.cache
def _source_digest(layer: str) -> str:
    """Numba notices edits to a kernel's own file only, so this covers all that it can call."""
    digest = hashlib.sha256(numba.__version__.encode())
    for name in ("compiled", "sensor", layer):
        for path in sorted((Path(__file__).parents[1] / name).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()


def _point_at(dispatcher: Any, scratch: Path) -> None:
    config: Any = numba.config
    previous, config.CACHE_DIR = config.CACHE_DIR, str(scratch)
    try:
        with contextlib.suppress(RuntimeError):  # The disk has just filled, or there is no source.
            dispatcher.enable_caching()
    finally:
        config.CACHE_DIR = previous


@contextlib.contextmanager
def _opened(name: str) -> Iterator[Path | None]:
    """An entry's files, in the first folder that takes them, if any. What Numba adds is kept."""
    files: Files = {}
    for folder in _folders():
        files = _read(folder / name) or files
        if scratch := _unpack(files, folder):
            break
    else:
        yield None
        return
    try:
        yield scratch
        paths = filter(Path.is_file, scratch.rglob("*"))
        now = {str(path.relative_to(scratch)): path.read_bytes() for path in paths}
        if now != files:
            _write(scratch / name, now)
            (scratch / name).replace(folder / name)  # Other processes see all of it or none.
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _folders() -> Iterator[Path]:
    """Best first. The last is all that a container with a read-only file system can write."""
    home = platformdirs.user_cache_dir()
    for folder in (
        Path(os.environ.get("NUMBA_CACHE_DIR") or home, _PACKAGE),
        Path(os.environ.get("TMPDIR") or "/tmp", f"{_PACKAGE}-{os.getuid()}"),
        Path("/dev/shm", f"{_PACKAGE}-{os.getuid()}"),
    ):
        try:
            folder.mkdir(_FOLDER_MODE, parents=True, exist_ok=True)
            owner, mode = folder.lstat().st_uid, folder.stat().st_mode
        except OSError:
            continue
        # The cache is executed, so it must not be a folder that another user planted or can fill.
        if owner in (os.getuid(), _SUPERUSER) and not mode & stat.S_IWOTH:
            yield folder


def _unpack(files: Files, folder: Path) -> Path | None:
    """A new scratch folder with the files, or None if they cannot all be written."""
    scratch = None
    try:
        scratch = Path(tempfile.mkdtemp(prefix="scratch-", dir=folder))
        for name, content in files.items():
            (scratch / name).parent.mkdir(exist_ok=True)
            (scratch / name).write_bytes(content)
    except OSError:
        if scratch:
            shutil.rmtree(scratch, ignore_errors=True)
        return None
    return scratch


def _read(entry: Path) -> Files:
    """No files if the entry is missing or damaged."""
    try:
        content = entry.read_bytes()
    except OSError:
        return {}
    checksum, packed = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    return pickle.loads(packed) if hashlib.sha256(packed).digest() == checksum else {}


def _write(entry: Path, files: Files) -> None:
    packed = pickle.dumps(files)
    entry.write_bytes(hashlib.sha256(packed).digest() + packed)
    entry.chmod(_ENTRY_MODE)
