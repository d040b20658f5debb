"""Text and YAML as editors on any system save them."""

import codecs
import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from fmcw_lidar_ros.model._errors import InputError

StrPath = str | os.PathLike[str]

MAX_TEXT_BYTES = 32 << 20
_MAX_YAML_BYTES = 4 << 20
_MAX_YAML_VALUES = 1_000_000

# The mark of UTF-32 starts with that of UTF-16, so it is tried first.
_MARKS = {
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


def read_yaml(path: StrPath) -> Any:
    """The file's one YAML document, or None if it is empty."""
    text = read_text(path, _MAX_YAML_BYTES)
    with naming(path):
        return parse_yaml(text)


def parse_yaml(text: str) -> Any:
    try:
        return yaml.load(re.sub(r"(?m)[ \t]+$", "", text) if "\t" in text else text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        problem = error.problem or error.context or ""
        if "'\\t'" in problem:
            problem = "YAML allows no tab here; use spaces"
        elif error.context and error.context_mark and error.context_mark.line != line:
            problem += f", {error.context} from line {error.context_mark.line + 1}"
        raise InputError(f"line {line + 1}: {problem}") from None
    except InputError:
        raise
    except RecursionError:
        raise InputError("the YAML is nested too deeply") from None
    except (yaml.YAMLError, ValueError, KeyError, AttributeError, IndexError) as error:
        raise InputError(f"not valid YAML: {str(error).partition(os.linesep)[0]}") from None


def decode_text(raw: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, or else a code page."""
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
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


class _Loader(yaml.SafeLoader):
    """Safe YAML without its silent traps: octal, base 60, dates and repeated keys."""

    def construct_document(self, node: yaml.Node) -> Any:
        # Aliases let a few lines stand for billions of values.
        waiting, count = [node], 0
        while waiting:
            inner = waiting.pop()
            if isinstance(inner, yaml.MappingNode):
                waiting += [part for pair in inner.value for part in pair]
            elif isinstance(inner, yaml.SequenceNode):
                waiting += inner.value
            count += 1
            if count + len(waiting) > _MAX_YAML_VALUES:
                raise InputError(f"the YAML expands to more than {_MAX_YAML_VALUES} values")
        return super().construct_document(node)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        node.value = _join_repeats(node.value)
        return super().construct_mapping(node, deep)

    def construct_text(self, node: yaml.ScalarNode) -> Any:
        return node.value

    def construct_number(self, node: yaml.ScalarNode) -> Any:
        if ":" in node.value:
            return node.value
        if node.tag.endswith("float"):
            return self.construct_yaml_float(node)
        decimal = re.fullmatch(r"[-+]?[0-9_]+", node.value)
        return int(node.value.replace("_", "")) if decimal else self.construct_yaml_int(node)


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_number)
_Loader.add_constructor("tag:yaml.org,2002:float", _Loader.construct_number)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", _Loader.construct_text)


def _join_repeats(pairs: list[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
    """Join repeated groups, as ROS does, and refuse a key that has two different values."""
    joined: dict[Any, tuple[Any, Any]] = {}
    for key, value in pairs:
        name = key.value if isinstance(key, yaml.ScalarNode) and key.value != "<<" else id(key)
        first_key, first = joined.setdefault(name, (key, value))
        if first is value:
            continue
        if isinstance(first, yaml.MappingNode) and isinstance(value, yaml.MappingNode):
            joined[name] = (first_key, yaml.MappingNode(first.tag, first.value + value.value))
        elif repr(first) != repr(value):
            raise InputError(
                f"'{name}' has two values, on lines {first_key.start_mark.line + 1} and "
                f"{key.start_mark.line + 1}"
            )
    return list(joined.values())
