"""The one error that users are meant to read."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A file, setting or array cannot be used. The message names it and says why."""


def suggest(word: str, known: Iterable[str]) -> str:
    """Point from a mistyped name to the nearest known one."""
    nearest = difflib.get_close_matches(word.lower(), list(known), n=1, cutoff=0.0)
    return f"did you mean '{nearest[0]}'?" if nearest else "none is known"
