"""Which of a capture's channels holds what, and which capture is the background."""

import dataclasses
import glob
import os
from pathlib import Path

from fmcw_lidar_ros.inputs.settings import check_settings, setting

NO_BACKGROUND = "none"


@dataclasses.dataclass(frozen=True)
class CaptureSettings:
    """Each channel by name, index from 0, or path. Empty where the file leaves no choice."""

    signal: str = setting(
        "", "Channel of the beat, or of its I: a name, an index or a path", also=int
    )
    quadrature: str = setting("", "Channel of the beat's Q, if it is stored apart from I", also=int)
    reference: str = setting("", "Channel of the reference interferometer", also=int)
    sync: str = setting("", "Channel whose rising edges start the beams", also=int)

    def __post_init__(self) -> None:
        check_settings(self, "capture.")


@dataclasses.dataclass(frozen=True)
class BackgroundSettings:
    """If `background` is empty, a recording or a stream keeps the one that it brings."""

    background: str = setting(
        "", "Capture taken with the aperture covered; none drops a recorded one", also=list
    )

    def __post_init__(self) -> None:
        check_settings(self)


def names_files(path: Path) -> bool:
    """Whether this is a file, a folder, or a pattern such as C2*.csv that some files match."""
    # A bare * is a pattern for channels, although it matches files too.
    return os.path.exists(path) or bool(path.suffix and glob.glob(str(path)))
