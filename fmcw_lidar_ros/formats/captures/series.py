"""The files of a capture: one, several, a folder's, or a pattern's, in natural order."""

import collections
import glob
import re
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path

from fmcw_lidar_ros.formats.captures.readers.by_format import ENDINGS, FORMATS, is_text
from fmcw_lidar_ros.formats.captures.readers.text_layout import find_layout
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.text import naming, natural_order, read_line_blocks
from fmcw_lidar_ros.sensor.sensor import MIN_SAMPLES_PER_BEAM

# The first lines of our own point files and tables.
_OUTPUT_HEADERS = (b"beam,time,range,", b"scan,x,y,z,", b"# version: 1")
_NOTES = re.compile(r"\.|~\$|readme|licen[cs]e|notes?\b", re.IGNORECASE)
_MAX_NOTE_BYTES = 1 << 14  # A larger text file is taken for samples, without being parsed.
_HEAD_BYTES = 256  # Enough to know the header of one of our own outputs.
_MAX_LISTED, _MAX_LEFT_OUT = 8, 4  # Names in an error and in a warning, to keep each short.
# LeCroy and Tektronix save a file for each channel: C1--Trace--00007.csv, F0007CH1.CSV.
SCOPE_CHANNEL = re.compile(r"^c(\d)(?=\D)|(?<![a-z])ch(?:annel)?[ _]?(\d)(?!\d)", re.IGNORECASE)


def list_files(paths: Sequence[Path], excluded: Collection[Path] = ()) -> list[Path]:
    """`excluded` holds resolved paths of files that serve another purpose."""
    files = []
    for path in paths:
        with naming(path):
            if path.is_dir():
                files += _in_folder(path, excluded)
            elif path.exists() or not (matches := glob.glob(str(path))):
                path.stat()
                files.append(path)
            else:
                files += [file for file in map(Path, matches) if file.is_file()]
    files = [file for file in dict.fromkeys(files) if file.resolve() not in excluded]
    channels = {m[1] or m[2]: file for file in files if (m := SCOPE_CHANNEL.search(file.stem))}
    if len(channels) > 1:
        first, second, *_ = sorted(file.name for file in channels.values())
        raise InputError(
            f"{first} and {second} are named as two channels of an oscilloscope; give one "
            "channel's files, by a pattern with *, and name any others in the capture.* keys"
        )
    return sorted(files, key=lambda file: natural_order(str(file)))


def _in_folder(folder: Path, excluded: Collection[Path]) -> list[Path]:
    """The files of the format that fills most of the folder."""
    every = sorted(folder.iterdir())
    kinds = collections.defaultdict(list)
    for file in every:
        if file.suffix.lower() in ENDINGS and file.is_file() and not _is_stray(file):
            kinds[file.suffix.lower()].append(file)
    if not kinds:
        names = ", ".join(file.name for file in every[:_MAX_LISTED]) or "nothing"
        raise InputError(
            f"holds {names}; a bag's folder has .mcap or .db3 files, any other {FORMATS}"
        )
    groups = [[f for f in group if f.resolve() not in excluded] for group in kinds.values()]
    files, *others = sorted(groups, key=lambda g: (len(g), sum(f.stat().st_size for f in g)))[::-1]
    series = collections.defaultdict(list)
    for file in files:
        series[re.sub(r"\d+", "*", file.stem)].append(file)
    numbered = [group for group in series.values() if len(group) > 1]
    if len(numbered) > 1:
        patterns = ", ".join(f"{name}{files[0].suffix}" for name in list(series)[:_MAX_LISTED])
        raise InputError(f"holds several series of files, {patterns}; give the pattern of one")
    if numbered:
        others.append([file for file in files if file not in numbered[0]])
        files = numbered[0]
    if left := [file.name for group in others for file in group]:
        more = f" and {len(left) - _MAX_LEFT_OUT} more" if len(left) > _MAX_LEFT_OUT else ""
        warnings.warn(f"{folder}: left out {', '.join(left[:_MAX_LEFT_OUT])}{more}", stacklevel=2)
    return files


def _is_stray(file: Path) -> bool:
    """Notes, settings and our own outputs."""
    if _NOTES.match(file.name):
        return True
    with file.open("rb") as stream:
        head = stream.read(_HEAD_BYTES)
    if head.startswith(_OUTPUT_HEADERS) or b"('range_std'," in head:
        return True
    if file.stat().st_size > _MAX_NOTE_BYTES or not is_text(file, head):
        return False
    try:
        lines = next(read_line_blocks(file), [])
        layout = find_layout(lines)
    except InputError:
        return True
    return (len(lines) - layout.start) * len(layout.places) < MIN_SAMPLES_PER_BEAM
