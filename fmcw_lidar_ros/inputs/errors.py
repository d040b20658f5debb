"""The errors and warnings that users are meant to read."""

import contextlib
import difflib
import warnings
from collections.abc import Iterable, Iterator

_MIN_SIMILARITY = 0.7  # Three wrong letters in ten.
_MAX_LISTED = 20


class InputError(ValueError):
    """A setting, an array or a file cannot be used.

    The message is written for the user: it names the input, says what is wrong with it, and gives
    the remedy where there is one. Commands print it without a traceback.

    A single bad beam raises no error. Its `Returns.status` is `unusable`.
    """


def warn(message: str) -> None:
    """Tell the user of a fault in the input that does not stop the work."""
    warnings.warn(message, stacklevel=3)


@contextlib.contextmanager
def library_errors(kind: str) -> Iterator[None]:
    """Turn what a library raises for a damaged file into an `InputError`.

    `kind` says what the file should have been, as in "a MATLAB file".
    """
    try:
        yield
    except InputError:
        raise
    except ImportError as error:
        library = (error.name or "").partition(".")[0]
        raise InputError(f"reading {kind} needs a library: pip install {library}") from None
    except Exception as error:  # They raise anything from KeyError to a bare Exception.
        cause = str(error).partition("\n")[0][:200].rstrip(":") or type(error).__name__
        raise InputError(f"is cut short, damaged or not {kind}: {cause}") from None


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of a message about a mistyped `word`: the nearest `known` name, or all of them."""
    names = list(dict.fromkeys(known))
    if name := nearest(word, names):
        return f"did you mean '{name}'?"
    if len(names) > _MAX_LISTED:
        return "docs/interfaces.md lists the known ones"
    return f"the known ones are {', '.join(names)}"


def nearest(word: str, known: Iterable[str]) -> str | None:
    """The `known` name that is spelt most like `word`, or None if none is close.

    Dotted names are compared by their last part. Their group only breaks ties.
    """
    word = word.lower()
    group, _, last = word.rpartition(".")
    names = {n.rpartition(".")[2]: n for n in sorted(known, key=lambda n: n.startswith(group))}
    near = difflib.get_close_matches(last, names, 1, _MIN_SIMILARITY)
    return names[near[0]] if near else None
