"""Find where a series of files lacks beams, so that later beams keep their directions."""

import calendar
import itertools
import re
import statistics
from collections.abc import Sequence
from pathlib import Path

from natsort import natsorted

from fmcw_lidar_ros.inputs.errors import InputError, warn

# Dates, times and fractions, which may skip a number although no file is missing.
_NO_COUNTER = re.compile(r"(?<!\d)(\d+([-_.: T]\d\d){2,}(?!\d)|\d+\.\d+|(?!00)\d{6,})")
_UNIX_TIME = re.compile(r"(?<!\d)1\d{9,18}(\.\d+)?")  # In seconds, or in a smaller unit.
# In these two, a space stands for any separator, or none.
_DATE = r"(?<!\d)(20\d\d) (0[1-9]|1[0-2]) (\d\d)(?: (\d\d) (\d\d)(?: (\d\d) (\d*))?)?"
_CLOCK = r".*(?<!\d)(\d\d) (\d\d) (\d\d)(?:\.(\d+))?(?!\d)"
_SEPARATOR = "[-_.: Thms]?"


def name_pattern(file: Path) -> str:
    """Its name with a * for each number. The files of a series share it."""
    return re.sub(r"\d+(\.\d+)?", "*", file.stem) + file.suffix.lower()


def read_counter(files: Sequence[Path]) -> tuple[int, list[int]]:
    """The first value of the names' counter, or 0 without one, and each file's place by it.

    The counter is the last number in the names that mostly steps by 1.
    """
    numbers = [re.findall(r"\d+", _NO_COUNTER.sub("", file.stem)) for file in files]
    is_one_series = len({(file.parent, name_pattern(file)) for file in files}) == 1
    for column in reversed(list(zip(*numbers, strict=False)) if is_one_series else []):
        counts = list(map(int, column))
        if all(count % 100 < 60 for count in counts):  # In hours and minutes, 1300 follows 1259.
            counts = [count - count // 100 * 40 for count in counts]
        span = max(counts) - min(counts) + 1  # It may start again, as the beam does in scan2_beam0.
        steps = [(after - before) % span or 1 for before, after in itertools.pairwise(counts)]
        ones, missing = steps.count(1), sum(steps) - len(steps)
        if span > 1 and (2 * ones > len(steps) or (ones and 2 * missing <= len(files))):
            return int(column[0]), list(itertools.accumulate(steps, initial=0))
    return 0, list(range(len(files)))


def check_start(files: list[Path], places: list[int], beams: int, scan_beams: int) -> None:
    """Refuse a series whose last scan lacks just as many files as its counter skips at the start.

    The arguments are those of `places_by_time`. Counters start at 0 or 1, and an empty file after
    the last shows that the loss is there.
    """
    first, lacking = read_counter(files)[0] - places[0], -(places[-1] + 1) * beams % scan_beams
    if not lacking or lacking not in (first * beams, (first - 1) * beams):
        return
    pattern = name_pattern(files[-1])
    every = [file.name for file in files[-1].parent.iterdir() if name_pattern(file) == pattern]
    if natsorted(every)[-1] == files[-1].name:
        raise InputError(
            f"the series lacks {lacking // beams} of a scan's files, before {files[0]} or after "
            f"{files[-1]}, so its beams' directions are not known; make empty files in their place"
        )


def places_by_time(files: list[Path], places: list[int], beams: int, scan_beams: int) -> list[int]:
    """The `places` of files with so many `beams` each, moved past any pause in their names' times.

    A recorder may just have paused. So a pause counts as lost files only if they would exactly
    complete the last scan of `scan_beams`.
    """
    times = [time for file in files if (time := _time_in(file.stem)) is not None]
    pauses = [after - before for before, after in itertools.pairwise(times)]
    if not pauses or len(times) < len(files) or min(pauses) <= 0:
        return places
    usual = statistics.median_low(pauses)
    timed = list(itertools.accumulate((max(1, round(each / usual)) for each in pauses), initial=0))
    lost, lacking = (timed[-1] - places[-1]) * beams, -(places[-1] + 1) * beams % scan_beams
    if not lost or lost != lacking:
        return places
    after = next(file for count, file in enumerate(files) if timed[count] > count)
    warn(
        f"by the times in their names, files of the series are missing, first before {after}; "
        "later beams keep their places"
    )
    return timed


def _time_in(name: str) -> float | None:
    """From a date, a Unix time or a time of day, in a unit that the names of a series share."""
    if date := re.search(_DATE.replace(" ", _SEPARATOR), name):
        *whole, fraction = date.groups("0")
        return calendar.timegm(tuple(map(int, whole))) + float(f"0.{fraction}")
    if unix := _UNIX_TIME.search(name):
        return float(unix[0])
    if clock := re.match(_CLOCK.replace(" ", _SEPARATOR), name):
        return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(f"{clock[3]}.{clock[4] or 0}")
    return None


class LostBeams:
    """Counts the beams of missing and cut files, which held as many as the whole ones do."""

    def __init__(self, has_scanner: bool) -> None:
        self._has_scanner, self._next_place = has_scanner, 0
        self._whole_counts: set[int] = set()
        self._cut_count: int | None = None  # The beams in the file before, if that was cut.

    def before(self, place: int, beams: int, is_cut: bool, ends_in_beam: bool) -> int:
        """The beams that are lost just before the next file, which has this `place` and `beams`.

        The file was cut if its format says so, or if it is short and ends inside a beam.
        """
        usual = max(self._whole_counts, default=beams)
        lost = (place - self._next_place) * usual
        if self._cut_count is not None:
            lost += max(0, usual - self._cut_count)
        if lost and self._has_scanner and len(self._whole_counts) > 1:
            raise InputError(
                "follows a file that is missing or cut short, and the others differ in length, "
                "so its beams' directions are not known"
            )
        self._next_place, self._cut_count = place + 1, None
        if is_cut or (ends_in_beam and beams < usual):
            self._cut_count = beams
        else:
            self._whole_counts.add(beams)
        return lost
