"""Dataclass fields with a description and limits.

One such field feeds the Python API, config files, ROS parameter descriptors and the manual.
"""

import dataclasses
import math
import numbers
import re
from typing import Any, TypeVar

import numpy as np

from fmcw_lidar_ros.inputs.errors import InputError, nearest
from fmcw_lidar_ros.inputs.units import BY_NAME, to_base

T = TypeVar("T")

_TRUE, _FALSE = ("true", "yes", "on", "1"), ("false", "no", "off", "0")


@dataclasses.dataclass(frozen=True)
class Spec:
    """What a setting means and which values it takes. Its type is that of its default.

    A number may be typed with a unit if `description` names the setting's own unit after a comma,
    as in 'Span, Hz', or if its key ends in _deg.
    """

    description: str
    low: float = -math.inf
    high: float = math.inf
    choices: tuple[str, ...] = ()
    also: type | None = None
    """For text: `int` if it may be written as a number, `list` if as a list of its lines."""


def setting(
    default: T,
    description: str,
    low: float = -math.inf,
    high: float = math.inf,
    choices: tuple[str, ...] = (),
    also: type | None = None,
) -> T:
    """Declare a field of a settings dataclass.

    Args:
        default: Its value if none is given. It also fixes the type.
        description: One line for the manual and for `ros2 param describe`.
        low, high: The limits of a number, both inclusive.
        choices: The words that a text may be, or none for any text.
        also: `int` if a text may be typed as a number, or `list` if as a list of its lines.
    """
    spec = Spec(description, low, high, choices, also)
    return dataclasses.field(default=default, metadata={"spec": spec})


def check_settings(settings: Any, prefix: str = "", skip: tuple[str, ...] = ()) -> None:
    """Convert each setting of the frozen dataclass `settings` to its type, or refuse it.

    Messages put `prefix` before a field's name. The fields in `skip` are left alone.
    """
    for field in dataclasses.fields(settings):
        if "spec" in field.metadata and field.name not in skip:
            value = getattr(settings, field.name)
            value = convert(prefix + field.name, value, field.default, field.metadata["spec"])
            object.__setattr__(settings, field.name, value)


def convert(key: str, value: Any, like: Any, spec: Spec) -> Any:
    """Give `value` the type of `like`, in any usual spelling, or refuse it by its `key`."""
    if isinstance(like, tuple):
        if not isinstance(value, list | tuple | np.ndarray) or len(value) != len(like):
            raise InputError(f"{key} must be a list of {len(like)} values, not {value!r:.60}")
        return tuple(convert(key, item, like[0], spec) for item in value)
    if isinstance(like, bool):
        return _to_bool(key, value)
    if isinstance(like, str):
        return _to_text(key, value, spec)
    number = _to_number(key, value, spec)
    if isinstance(like, int):
        if not number.is_integer():
            raise InputError(f"{key} must be a whole number, not {value!r:.60}")
        return int(number)
    return number


def _to_bool(key: str, value: Any) -> bool:
    word = str(value).strip().lower()
    if word not in _TRUE + _FALSE:
        raise InputError(f"{key} must be true or false, not {value!r:.60}")
    return word in _TRUE


def _to_text(key: str, value: Any, spec: Spec) -> str:
    if spec.also is int and type(value) is int:
        return str(value)
    if spec.also is list and isinstance(value, list):
        return "\n".join(_to_text(key, item, Spec("")) for item in value)
    if not isinstance(value, str):
        raise InputError(f"{key} must be text, not {value!r:.60}")
    if not spec.choices:
        return value.strip()
    word = value.strip().lower().replace("-", "_").replace(" ", "_")
    if word not in spec.choices:
        hint = f"; did you mean '{near}'?" if (near := nearest(word[:80], spec.choices)) else ""
        raise InputError(f"{key} is {value!r:.60}, not one of {', '.join(spec.choices)}{hint}")
    return word


def _to_number(key: str, value: Any, spec: Spec) -> float:
    # YAML 1.1 reads 5e8 as text, so text is tried as a number too.
    number = math.nan
    if isinstance(value, numbers.Real | str) and not isinstance(value, bool):
        try:
            number = float(value)
        except (ValueError, OverflowError):
            units = BY_NAME.get(_unit(key, spec), {})
            scaled = to_base(value, units) if isinstance(value, str) else None
            number = math.nan if scaled is None else scaled
    if math.isfinite(number) and spec.low <= number <= spec.high:
        return number
    unit = _unit(key, spec).replace("per second", "Hz")
    if not math.isfinite(number):
        raise InputError(
            f"{key} must be a finite number{unit and f' of {unit}'}, not {value!r:.60}"
        )
    hint = unit and f" {unit}; any other unit must follow the number"
    raise InputError(f"{key} is {number:g}, outside {spec.low:g} to {spec.high:g}{hint}")


def _unit(key: str, spec: Spec) -> str:
    named = re.search(r"(?:(?<=, )(?:Hz|s|m/s|m|W|dB)|per second)\b", spec.description)
    return "deg" if key.endswith("_deg") else named[0] if named else ""
