"""Text as editors on any system save them."""

import codecs
import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fmcw_lidar_ros.inputs.errors import InputError

StrPath = str | os.PathLike[str]

MAX_TEXT_BYTES = 32 << 20
MAX_LINE_CHARACTERS = 16_000_000
_BLOCK_CHARACTERS, _HEAD_BYTES = 2 << 20, 1 << 16

# The mark of UTF-32 starts with that of UTF-16, so it is tried first.
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What word processors and web pages put in place of a space, a minus or a quote.
_LOOKALIKES = str.maketrans("\u00a0\u2009\u202f\u2212\u201c\u201d", '   -""', "\ufeff\u200b\x1a")


@contextlib.contextmanager
def naming(path: StrPath) -> Iterator[None]:
    """Put the file's name before the message of any bad input or failed read inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None
    except OSError as error:
        raise InputError(f"{error.filename or path}: {error.strerror or error}") from None


def read_text(path: StrPath, limit: int = MAX_TEXT_BYTES) -> str:
    """The file's text, whatever its encoding and line ends."""
    with naming(path), Path(path).open("rb") as file:
        too_large = os.fstat(file.fileno()).st_size > limit
        raw = b"" if too_large else file.read(limit + 1)
        if too_large or len(raw) > limit:
            raise InputError(f"larger than the limit of {limit >> 20} MiB for such a file")
        return re.sub("\r+\n|\r", "\n", decode_text(raw)).translate(_LOOKALIKES)


def read_line_blocks(path: StrPath) -> Iterator[list[str]]:
    """The lines of a text of any length, some megabytes at a time. Its start tells its encoding."""
    with Path(path).open("rb") as file:
        head = file.read(_HEAD_BYTES)
    encoding = _marked_encoding(head)
    if encoding == "utf-8" and "\ufffd" in head.decode(errors="replace")[:-1]:
        encoding = "cp1252"
    with Path(path).open(encoding=encoding, errors="replace") as text:
        while block := text.read(_BLOCK_CHARACTERS):
            block += (rest := text.readline(MAX_LINE_CHARACTERS))
            if len(rest) == MAX_LINE_CHARACTERS:
                raise InputError(f"has a line past the limit of {MAX_LINE_CHARACTERS:,} characters")
            if "\0" in (block := block.rstrip("\0")):
                raise InputError("not a text file")
            yield block.translate(_LOOKALIKES).removesuffix("\n").split("\n")


def _marked_encoding(raw: bytes) -> str:
    encoding = next((name for mark, name in _BOMS.items() if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return encoding


def decode_text(raw: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, or else a code page."""
    encoding = _marked_encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"not a text file, or {encoding.upper()} that is cut short") from None
        # Keys and numbers are ASCII in every code page, so a wrong guess harms only comments.
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError("not a text file")
    return text


def natural_order(name: str) -> list[Any]:
    """A key that sorts scope_9 before scope_10."""
    parts = re.split(r"([0-9]{1,30})", name.lower())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]
