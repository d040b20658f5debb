"""Making room for an output, and keeping an old one until the new one is whole.

Part of a recording or of a run's points is worth keeping, so `replacing` writes in place where it
can, and says where a partial output lies. Part of a picture is not, so `whole_file` leaves none.
"""

import contextlib
import errno
import os
import shutil
import sqlite3
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from fmcw_lidar_ros.formats.bags.names import INDEX, LOG_ENDINGS, ONE_FILE_ENDINGS, is_storage
from fmcw_lidar_ros.inputs.errors import InputError


def make_room(path: Path, overwrite: bool) -> None:
    """Refuse a file that exists, unless it may be overwritten, and make its folder."""
    not_a_folder(path)
    if path.is_file() and not overwrite:
        raise exists(path)
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)


def not_a_folder(path: Path) -> Path:
    """`path` itself, which is refused if it is a folder."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; give the name of a file")
    return path


def old_bag(path: Path) -> Path:
    """`path` itself, which is refused if something other than a bag is there."""
    if path.suffix.lower() in ONE_FILE_ENDINGS:
        return not_a_folder(path)
    if path.exists() and not path.is_dir():
        raise InputError(f"{path} is a file, but a bag of that name would be a folder")
    others = (*LOG_ENDINGS, INDEX, f"{INDEX}.tmp")
    with writing(path):
        for file in path.iterdir() if path.exists() else ():
            if file.is_dir() or not (is_storage(file) or file.name.endswith(others)):
                raise InputError(f"{path} exists and is no bag: it holds {file.name}")
    return path


def exists(path: Path) -> InputError:
    """The error for an output that is there already."""
    return InputError(f"{path} exists; give another name, or --overwrite to replace it")


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failed write inside the block into an `InputError` that names `path`."""
    try:
        yield
    except (OSError, sqlite3.Error) as error:
        full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"cannot write {path}: {f'the disk is full ({cause})' if full else cause}"
        ) from None


@contextlib.contextmanager
def replacing(
    path: Path, old: Sequence[Path], overwrite: bool, inputs: Iterable[Path] = ()
) -> Iterator[Path]:
    """Give the path to write to, and keep any old output until the block ends well.

    Args:
        path: The output. Its other files, if any, go beside the path that is given.
        old: The files or folders beside `path` that the output replaces if they exist.
        overwrite: Whether they may be replaced.
        inputs: The files that the run reads, which are never replaced.
    """
    names = {each.name for each in old}
    old = [each for each in old if each.is_file() or (each.is_dir() and any(each.iterdir()))]
    _check_unread(old, inputs)
    if old and not overwrite:
        raise exists(old[0])
    if not old:
        before = _listing(path.parent) - names
        try:
            yield path
        except (InputError, KeyboardInterrupt) as error:
            new = _listing(path.parent) - before
            if any(name == path.name or name.startswith(f"{path.stem}_") for name in new):
                raise _adding(error, f"the output so far is in {path}") from None
            raise
        return
    path = path.resolve() if path.name in ("", "..") else path
    with writing(path):  # In a folder, every file has its final name, as a bag's index needs.
        made = tempfile.mkdtemp(prefix=f"{path.name}.partial-", dir=path.parent)
    folder = path.with_name(Path(made).name)  # As the user named it; mkdtemp's is absolute.
    try:
        yield folder / path.name
    except (InputError, KeyboardInterrupt) as error:
        kept = f"the old {path} is kept"
        if any(folder.iterdir()):
            kept += f", and the partial new one is in {folder}"
        raise _adding(error, kept) from None
    else:
        with writing(path), ThreadPoolExecutor(1) as thread:  # There, Ctrl-C cannot tear it.
            thread.submit(_move_in, folder, old).result()
    finally:
        with contextlib.suppress(OSError):
            folder.rmdir()


@contextlib.contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """Give a temporary path to write to, which becomes `path` if the block ends well."""
    with writing(path):
        if path.exists() and not path.is_file():  # A pipe or a device is never replaced.
            yield path
            return
        beside = path.resolve().parent
        with tempfile.TemporaryDirectory(prefix=f"{path.name}.partial-", dir=beside) as name:
            new = Path(name, path.name)
            yield new
            _replace(new, path)


def _check_unread(outputs: Sequence[Path], inputs: Iterable[Path]) -> None:
    """Refuse outputs that are, or that hold, one of the run's inputs, by whatever name."""
    found = {_identity(output): output for output in outputs if output.exists()}
    for file in filter(Path.exists, inputs if found else ()):
        for place in (file, *file.resolve().parents):
            if output := found.get(_identity(place)):
                raise InputError(f"the output {output} would replace {file}, an input of this run")


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def _listing(folder: Path) -> set[str]:
    with contextlib.suppress(OSError):
        return set(os.listdir(folder))
    return set()


def _adding(error: InputError | KeyboardInterrupt, note: str) -> BaseException:
    """The same error, with `note` at the end of its message."""
    error.args = ("; ".join(filter(None, (str(error), note))),)
    return error


def _move_in(folder: Path, old: Sequence[Path]) -> None:
    """Move the files of `folder` up beside it, and delete what is left of the `old` output."""
    new = sorted(folder.iterdir())
    for each in new:
        _replace(each, folder.parent / each.name)
    names = {each.name for each in new}
    for each in filter(Path.is_file, old):  # Or they would pass for part of this run.
        if each.name not in names:
            each.unlink()


def _replace(new: Path, path: Path) -> None:
    target = path.resolve()  # A link stays, and leads to the new output.
    if target.is_file() or target.is_dir():
        shutil.copymode(target, new)
    elif target.exists():  # A device is never replaced.
        target = path
    if target.is_dir():  # Out of the way in one step, so that a kill leaves no half of a bag.
        with tempfile.TemporaryDirectory(prefix=f"{target.name}.old-", dir=target.parent) as aside:
            target.rename(Path(aside, target.name))
            shutil.move(new, target)
        return
    for ending in LOG_ENDINGS if is_storage(target) else ():  # It would pass for the new one's.
        Path(f"{target}{ending}").unlink(missing_ok=True)
    shutil.move(new, target)
