"""The one error that users are meant to read."""

import difflib
from collections.abc import Iterable

_MIN_SIMILARITY = 0.7  # Three wrong letters in ten.
_MAX_LISTED = 20


class InputError(ValueError):
    """A file, setting or array cannot be used. The message names it and says why."""


def suggest(word: str, known: Iterable[str]) -> str:
    """Point from a mistyped name to a known one that is near it, or else to them all."""
    names = list(dict.fromkeys(known))
    if name := nearest(word, names):
        return f"did you mean '{name}'?"
    if len(names) > _MAX_LISTED:
        return "docs/interfaces.md lists the known ones"
    return f"the known ones are {', '.join(names)}"


def nearest(word: str, known: Iterable[str]) -> str | None:
    """A name's group does not make it near, and only decides between names that are."""
    word = word.lower()
    group, _, last = word.rpartition(".")
    names = {n.rpartition(".")[2]: n for n in sorted(known, key=lambda n: n.startswith(group))}
    near = difflib.get_close_matches(last, names, 1, _MIN_SIMILARITY)
    return names[near[0]] if near else None
