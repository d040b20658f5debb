"""The one error that users are meant to read."""

import difflib
from collections.abc import Iterable

_MIN_SIMILARITY = 0.75  # One wrong letter in four.
_MIN_PREFIX = 4  # Letters that stand for a longer name, as in 'chirp'.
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
    word, scores = word.lower(), {}
    for name in known:
        ours, theirs = word.rpartition(".")[2], name.rpartition(".")[2]
        is_prefix = len(ours) >= _MIN_PREFIX and name.startswith(word)
        is_undotted = word.replace("_", ".", 1) == name
        similarity = 1.0 if is_undotted else _similarity(ours, theirs)
        if is_prefix or similarity >= _MIN_SIMILARITY:
            scores[name] = similarity, _similarity(word, name)
    return max(scores, key=scores.__getitem__, default=None)


def _similarity(first: str, second: str) -> float:
    return difflib.SequenceMatcher(None, first, second).ratio()
