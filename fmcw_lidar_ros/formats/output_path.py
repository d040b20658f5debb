"""Making room for an output, and naming it when a write fails."""

import contextlib
import errno
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from fmcw_lidar_ros.inputs.errors import InputError


def make_room(path: Path, overwrite: bool) -> None:
    """Refuse a file that exists, unless it may be overwritten, and make its folder."""
    not_a_folder(path)
    if path.is_file() and not overwrite:
        raise exists(path)
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)


def not_a_folder(path: Path) -> Path:
    if path.is_dir():
        raise InputError(f"{path} is a folder; give the name of a file")
    return path


def exists(path: Path) -> InputError:
    return InputError(f"{path} exists; give another name, or --overwrite to replace it")


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, sqlite3.Error) as error:
        full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"cannot write {path}: {f'the disk is full ({cause})' if full else cause}"
        ) from None
