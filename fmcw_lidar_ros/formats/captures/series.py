"""The files of a capture: one, several, a folder's, or a pattern's, in natural order."""

import collections
import glob
import re
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from natsort import natsorted, ns

from fmcw_lidar_ros.config.delimited import find_layout
from fmcw_lidar_ros.formats.captures.gaps import name_pattern, read_counter
from fmcw_lidar_ros.formats.captures.readers.by_format import ENDINGS, FORMATS, choose_reader
from fmcw_lidar_ros.formats.captures.readers.scopes import SAMPLES_ENDING
from fmcw_lidar_ros.formats.captures.readers.sigmf_files import DATA, META
from fmcw_lidar_ros.formats.captures.readers.text import read_columns
from fmcw_lidar_ros.inputs.errors import InputError, warn
from fmcw_lidar_ros.inputs.text import naming, read_line_blocks
from fmcw_lidar_ros.sensor.sensor import MIN_SAMPLES_PER_BEAM

# The first lines of our own point files and tables.
_TRUTH_HEADERS = (b"scan,column,ring,", b"stamp,id,", b"stamp,wx,")  # From `simulate`.
_OUTPUT_HEADERS = (b"beam,time,range,", b"scan,x,y,z,", b"# version: 1", *_TRUTH_HEADERS)
_NOTES = re.compile(r"\.|~\$|readme|licen[cs]e|notes?\b", re.IGNORECASE)
_MAX_NOTE_BYTES = 1 << 14  # A larger text file is taken for samples, without being parsed.
_HEAD_BYTES = 256  # Enough to know the header of one of our own outputs.
_MAX_LISTED, _MAX_LEFT_OUT = 8, 4  # Names in an error and in a warning, to keep each short.
# LeCroy and Tektronix save a file for each channel: C1--Trace--00007.csv, F0007CH1.CSV.
SCOPE_CHANNEL = re.compile(r"^c(\d)(?=\D)|(?<![a-z])ch(?:annel)?[ _]?(\d)(?!\d)", re.IGNORECASE)


def list_files(paths: Sequence[Path], excluded: Collection[Path] = ()) -> dict[Path, int]:
    """The files that `paths` name, in order, each with its place in the series.

    An empty or missing file is left out with a warning, and its place is skipped. `excluded` holds
    the resolved paths of files that serve another purpose.
    """
    has_samples: dict[Path, bool] = {}
    for path in paths:
        with naming(path):
            if path.is_dir():
                has_samples |= _in_folder(path, excluded)
            else:
                matches = [] if path.exists() else map(Path, glob.glob(str(path)))
                found = [file for file in matches if file.is_file()] or [path]
                has_samples |= {file: file.stat().st_size > 0 for file in found}
    listed = {str(file).lower() for file in has_samples}
    files = [file for file in has_samples if str(_partner(file)).lower() not in listed]
    files = _in_order(file for file in files if file.resolve() not in excluded)
    channels = {m[1] or m[2]: file for file in files if (m := SCOPE_CHANNEL.search(file.stem))}
    if len(channels) > 1:
        first, second, *_ = sorted(file.name for file in channels.values())
        raise InputError(
            f"{first} and {second} are named as two channels of an oscilloscope; give one "
            "channel's files, by a pattern with *, and name any others in the capture.* keys"
        )
    places = dict(zip(files, read_counter(files)[1], strict=False))
    kept = {file: place for file, place in places.items() if has_samples[file]} or places
    if lost := max(places.values(), default=-1) + 1 - len(kept):
        after = next((file for count, file in enumerate(kept) if kept[file] > count), None)
        where = f"first before {after}; later beams keep their places" if after else "at its end"
        count = "1 file of the series is" if lost == 1 else f"{lost} files of the series are"
        warn(f"{count} empty or missing, {where}")
    return kept


def _partner(file: Path) -> Path:
    """SigMF and Rohde & Schwarz save two files. This is the one that would stand for `file`."""
    return file.with_name(file.stem + (META if file.suffix.lower() == DATA else SAMPLES_ENDING))


def _in_order(files: Iterable[Path]) -> list[Path]:
    """1.25 comes before 1.5, unless a name such as 1.10 shows that these are not decimals."""
    names = {str(file): file for file in files}
    fractions = [part for file in names.values() for part in re.findall(r"\d\.(\d+)", file.stem)]
    are_decimals = fractions and not any(len(part) > 1 and part[-1] == "0" for part in fractions)
    kind = ns.FLOAT | ns.NOEXP if are_decimals else ns.INT
    return [names[name] for name in natsorted(names, alg=kind | ns.IGNORECASE)]


def _in_folder(folder: Path, excluded: Collection[Path]) -> dict[Path, bool]:
    """The files of the format that fills most of the folder, and whether each has samples."""
    every = sorted(folder.iterdir())
    known = [f for f in every if f.suffix.lower() in ENDINGS and f.is_file() and not _is_stray(f)]
    has_samples = {file: _has_samples(file) for file in known}
    kinds = collections.defaultdict(list)
    for file in filter(has_samples.get, known):
        if not file.with_suffix(SAMPLES_ENDING).exists():
            kinds[file.suffix.lower()].append(file)
    if not kinds:
        names = ", ".join(file.name for file in every[:_MAX_LISTED]) or "nothing"
        raise InputError(
            f"holds {names}; a bag's folder has .mcap or .db3 files, any other {FORMATS}"
        )
    groups = [[f for f in group if f.resolve() not in excluded] for group in kinds.values()]
    files = max(reversed(groups), key=lambda g: (len(g), sum(f.stat().st_size for f in g)))
    series = collections.Counter(map(name_pattern, files))
    numbered = [pattern for pattern, count in series.items() if count > 1]
    if len(numbered) > 1:
        patterns = ", ".join(list(series)[:_MAX_LISTED])
        raise InputError(f"holds several series of files, {patterns}; give the pattern of one")
    chosen = {
        file: has_samples[file] for file in known if name_pattern(file) in (numbered or series)
    }
    if left := [file.name for group in groups for file in group if file not in chosen]:
        more = f" and {len(left) - _MAX_LEFT_OUT} more" if len(left) > _MAX_LEFT_OUT else ""
        warn(f"{folder}: left out {', '.join(left[:_MAX_LEFT_OUT])}{more}")
    return chosen


def _is_stray(file: Path) -> bool:
    """Whether it is a note, or one of our own outputs."""
    if _NOTES.match(file.name):
        return True
    with file.open("rb") as stream:
        head = stream.read(_HEAD_BYTES)
    return head.startswith(_OUTPUT_HEADERS) or b"('range_std'," in head


def _has_samples(file: Path) -> bool:
    """False for an empty file, a header alone, or a text of settings."""
    size = file.stat().st_size
    if not 0 < size <= _MAX_NOTE_BYTES or choose_reader(file) is not read_columns:
        return size > 0
    try:
        lines = next(read_line_blocks(file), [])
        layout = find_layout(lines)
    except InputError:
        return False
    return (len(lines) - layout.start) * len(layout.places) >= MIN_SAMPLES_PER_BEAM
