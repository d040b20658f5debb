"""YAML as people type it, with errors that name the line."""

import os
import re
from typing import Any

import yaml

from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.text import StrPath, naming, read_text

_MAX_YAML_BYTES = 4 << 20
_MAX_YAML_VALUES = 1_000_000
# A key and its value that YAML takes for one word. Neither an address nor a drive's letter is one.
_JOINED = re.compile(r"([A-Za-z_][\w.]{1,80})(?::(?!//)| ?= ?)([^\s:]\S{0,40})")


def read_yaml(path: StrPath) -> Any:
    """The file's one YAML document, or None if it is empty."""
    text = read_text(path, _MAX_YAML_BYTES)
    with naming(path):
        return _parse(text)


def _parse(text: str) -> Any:
    try:
        return yaml.load(re.sub(r"(?m)[ \t]+$", "", text) if "\t" in text else text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        # A word runs on over the next lines, so YAML finds the fault below it.
        for number, above in list(enumerate(text.split("\n")))[line::-1]:
            _check_spaced(above.lstrip(" -"), number)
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


def _check_spaced(text: str, line: int) -> None:
    """Refuse 'key:value' and 'key=value', which YAML would take for one word."""
    if joined := _JOINED.match(text):
        raise InputError(
            f"line {line + 1}: a key needs a colon and a space after it; "
            f"write '{joined[1]}: {joined[2]}'"
        )


def _check_word(node: yaml.Node) -> None:
    if isinstance(node, yaml.ScalarNode) and not node.style:
        _check_spaced(node.value, node.start_mark.line)


class _Loader(yaml.SafeLoader):
    """Safe YAML without its silent traps: octal, base 60, dates and repeated keys."""

    def construct_document(self, node: yaml.Node) -> Any:
        # Aliases let a few lines stand for billions of values.
        waiting, count = [node], 0
        _check_word(node)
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
        for key, value in node.value:
            if value.value == "":  # As in {key:1}.
                _check_word(key)
            elif isinstance(value, yaml.ScalarNode) and value.start_mark.line > key.start_mark.line:
                _check_word(value)  # The only key of its group.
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
