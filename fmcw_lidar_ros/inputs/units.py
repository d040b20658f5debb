"""Units as people write them. Each table gives their sizes in its first unit, which we use.

`ros2 launch` reads these too, under a Python that has only what rosdep installs.
"""

import decimal
import math
import re
import unicodedata
from collections.abc import Mapping

Units = Mapping[str, float]

_SMALL = {"m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}
_LARGE = {"k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_SPELT = {"milli": 1e-3, "micro": 1e-6, "nano": 1e-9}
_RADIAN = math.degrees(1)


def _with_prefixes(prefixes: Units, *names: str) -> dict[str, float]:
    return {prefix + name: size for name in names for prefix, size in {"": 1, **prefixes}.items()}


SECONDS = _with_prefixes(_SMALL, "s", "sec") | _with_prefixes(_SPELT, "second", "seconds")
HERTZ = _with_prefixes(_LARGE, "hz") | {"hertz": 1}
DEGREES = {
    **dict.fromkeys(("deg", "degs", "degree", "degrees"), 1),
    **dict.fromkeys(("rad", "rads", "radian", "radians"), _RADIAN),
    "mdeg": 1e-3,
    "mrad": 1e-3 * _RADIAN,
    "urad": 1e-6 * _RADIAN,
}
VOLTS = _with_prefixes(_SMALL, "v", "volt", "volts")
PER_SECOND = HERTZ | _with_prefixes(_LARGE, "s/s", "sa/s", "sps")
# By the name that a setting's description gives its unit.
BY_NAME: dict[str, Units] = {
    "s": SECONDS,
    "Hz": HERTZ,
    "per second": PER_SECOND,
    "m": _with_prefixes({**_SMALL, "c": 1e-2, "k": 1e3}, "m"),
    "m/s": {"m/s": 1, "cm/s": 1e-2, "mm/s": 1e-3, "km/h": 1 / 3.6},
    "W": _with_prefixes(_SMALL, "w"),
    "dB": {"db": 1},
    "deg": DEGREES,
}


def plain_spelling(text: str) -> str:
    """`text` as the tables spell units: in lower case, with u for micro and deg for degrees."""
    text = unicodedata.normalize("NFKC", text.replace("\u00ba", "\u00b0")).lower()
    return text.replace("\u03bc", "u").replace("\u00b0", " deg")


def to_base(text: str, units: Units) -> float | None:
    """A `text` such as '2 us' as a number in the first of `units`, or None if it is no such."""
    parts = re.fullmatch(r"([-+]?[\d.]+(?:e[-+]?\d{1,3})?) *(\S+)", plain_spelling(text).strip())
    if not parts or parts[2] not in units or "mHz" in text:  # As likely a slip for MHz as not.
        return None
    try:  # In decimal, so that 1550 nm is exactly 1.55e-6.
        return float(decimal.Decimal(parts[1]) * decimal.Decimal(repr(units[parts[2]])))
    except decimal.DecimalException:
        return None


def unit_in(name: str, units: Units) -> float | None:
    """The size of the unit that ends a `name` such as 'Time (ms)', if it is one of `units`."""
    unit = re.search(r"[(\[]([a-z ]+)[)\]]?$|[_ ]([a-z]+)$", plain_spelling(name))
    return units.get((unit[1] or unit[2]).replace(" ", "")) if unit else None


def with_prefix(value: float, unit: str, digits: int = 6) -> str:
    """A `value` other than 0 with up to so many `digits`, as in '905 nm' for the `unit` 'm'."""
    thousands = min(max(math.floor(math.log10(abs(value)) / 3), -4), 4)
    return f"{value / 1000.0**thousands:.{digits}g} {'pnum kMGT'[thousands + 4].strip()}{unit}"
