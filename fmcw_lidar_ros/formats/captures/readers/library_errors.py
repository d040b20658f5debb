"""What a format's library raises for a damaged file, as an error that users can read."""

import contextlib
from collections.abc import Iterator

from fmcw_lidar_ros.inputs.errors import InputError


@contextlib.contextmanager
def library_errors(kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except ImportError as error:
        raise InputError(f"reading {kind} needs a library: pip install {error.name}") from None
    except Exception as error:  # These libraries raise anything from KeyError to bare Exception.
        cause = str(error).partition("\n")[0][:200] or type(error).__name__
        raise InputError(f"is cut short, damaged or not {kind}: {cause}") from None
