"""Units as people write them. Each table gives their sizes in its first, which is ours."""

import math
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


def plain_spelling(text: str) -> str:
    """In lower case, as the tables have it, with u for micro and deg for the degree sign."""
    text = unicodedata.normalize("NFKC", text.replace("\u00ba", "\u00b0")).lower()
    return text.replace("\u03bc", "u").replace("\u00b0", " deg")
