"""Text as editors and instruments on any system save it."""

import codecs
import contextlib
import io
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fmcw_lidar_ros.inputs.errors import InputError

StrPath = str | os.PathLike[str]

MAX_TEXT_BYTES = 32 << 20
MAX_LINE_CHARACTERS = 16_000_000
_BLOCK_CHARACTERS = 2 << 20
# What word processors and web pages put in place of a space, a minus or a quote.
_LOOKALIKES = str.maketrans("\u00a0\u2009\u202f\u2212\u201c\u201d", '   -""', "\ufeff\u200b\x1a")


def _as_code_page(error: Any) -> tuple[str, int]:
    """Keys and numbers are ASCII in every code page, so a wrong one harms only comments."""
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("code page", _as_code_page)


@contextlib.contextmanager
def naming(path: StrPath) -> Iterator[None]:
    """Turn bad input or a failed read inside the block into an error that starts with `path`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None
    except OSError as error:
        raise InputError(f"{error.filename or path}: {error.strerror or error}") from None


def read_text(path: StrPath, limit: int = MAX_TEXT_BYTES) -> str:
    """The file's text, whatever its encoding and line ends. `limit` is in bytes."""
    with naming(path), Path(path).open("rb") as file:
        return _plain(re.sub("\r+\n|\r", "\n", decode(file, limit)))


def decode(file: Any, limit: int = MAX_TEXT_BYTES) -> str:
    """An open binary `file` of up to `limit` bytes as text, with its line ends as they are."""
    if len(raw := file.read(limit + 1)) > limit:
        raise InputError(f"larger than the limit of {limit >> 20} MiB for such a file")
    return _open_text(io.BytesIO(raw), newline="").read()


def read_line_blocks(path: StrPath) -> Iterator[list[str]]:
    """The lines of a text of any length, some megabytes at a time."""
    with _open_text(Path(path).open("rb")) as text:
        while block := text.read(_BLOCK_CHARACTERS):
            room = MAX_LINE_CHARACTERS - len(block.rpartition("\n")[2])
            rest = text.readline(room + 1)
            if len(rest.removesuffix("\n")) > room:
                raise InputError(f"has a line past the limit of {MAX_LINE_CHARACTERS:,} characters")
            yield _plain((block + rest).rstrip("\0")).removesuffix("\n").split("\n")


def _open_text(file: Any, newline: str | None = None) -> io.TextIOWrapper:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, or a code page."""
    encoding = json.detect_encoding(file.read(4))
    file.seek(0)
    return io.TextIOWrapper(file, encoding, "code page", newline)


def _plain(text: str) -> str:
    if "\0" in text:
        raise InputError("not a text file")
    return text.translate(_LOOKALIKES)
