"""Any capture but a bag: list the files, pick the channels, cut the beams, and read the frames."""

import dataclasses
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

from fmcw_lidar_ros.config.config import Config
from fmcw_lidar_ros.formats.captures.acquisitions import Acquisition, Acquisitions
from fmcw_lidar_ros.formats.captures.cutting.beams import Cut, cut_records
from fmcw_lidar_ros.formats.captures.cutting.records import fits_beam
from fmcw_lidar_ros.formats.captures.cutting.segments import cut_segments
from fmcw_lidar_ros.formats.captures.runs import Run, Stamps, read_frames, warn_if_cut
from fmcw_lidar_ros.formats.captures.series import places_by_time
from fmcw_lidar_ros.formats.iq.table import MESSAGE_BYTES
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.text import naming
from fmcw_lidar_ros.sensor.frame import Description, Frame

_Cuts = list[tuple[Acquisition, Cut]]


class SampleCapture:
    """Only the first file is opened at once; each of the others when its turn comes."""

    frame_id: str | None = None
    namespace: str | None = None

    def __init__(self, paths: Sequence[Path], config: Config, needs_signal: bool) -> None:
        self._series = series = Acquisitions(paths, config, needs_signal)
        self.files, self.progress = series.files, 0.0
        self._stamps: Stamps = ()
        first = series.open(0)
        with naming(series.names[0]):
            self.description = _describe(config, series.recorded, not first[0].signal.channel.is_iq)
            if series.recording:
                cuts, self._stamps = cut_segments(series.recording, self.description)
                self._first_cuts = [(first[0], cut) for cut in cuts]
            else:
                self._first_cuts = self._cut(series.names[0], first)
        self._times_beams = self.description.scan is config.straight_ahead and not series.recording

    def frames(self, frame_bytes: int = MESSAGE_BYTES) -> Iterator[Frame]:
        names, next_beam, now = self._series.names, 0, 0.0
        losses, places = _Losses(self.description.scan.beams > 1), self._find_places()
        for number, path in enumerate(names):
            acquisitions = self._series.open(number) if number else []
            with naming(path):
                cuts = self._cut(path, acquisitions) if number else self._first_cuts
                lost = losses.before(places[number], cuts)
                start, now = next_beam + lost, now + lost / self.description.scan.rate
                runs, now = self._to_runs(cuts, start, now)
                next_beam = runs[-1].first + runs[-1].beams
                for run in runs:
                    frames = read_frames(run, self.description, self._stamps, frame_bytes)
                    for done, frame in frames:
                        share = (run.first + done - start) / (next_beam - start)
                        self.progress = (number + share) / len(names)
                        yield frame
        if len(names) > 1:
            warn_if_cut(path, self.description, next_beam, 0)

    def _find_places(self) -> list[int]:
        """A pause in the names' times is a loss only if just what it lacks completes a scan."""
        names, places = self._series.names, self._series.places
        beams, scan = sum(cut.beams for _, cut in self._first_cuts), self.description.scan.beams
        timed = places_by_time(names)
        lost = (timed[-1] - places[-1]) * beams
        if not 0 < lost == -(places[-1] + 1) * beams % scan:
            return places
        after = next(name for count, name in enumerate(names) if timed[count] > count)
        warnings.warn(
            f"by the times in their names, files of the series are missing, first before {after}; "
            "later beams keep their places",
            stacklevel=2,
        )
        return timed

    def _cut(self, path: Path, acquisitions: list[Acquisition]) -> _Cuts:
        sensor, pattern = self.description.sensor, self.description.scan
        for signal, _, _ in acquisitions:
            if signal.channel.is_iq == sensor.real_valued:
                raise InputError(f"holds {signal.channel.summary}, unlike the capture's first beam")
            sizes = signal.count, signal.count // max([*signal.outer[:1], 1])
            if len(signal.outer) > 1 and pattern.beams > 1 and pattern.beams not in sizes:
                raise InputError(
                    f"holds {signal.channel.summary}, but a scan of the config has "
                    f"{pattern.beams} beams"
                )
        cuts = [(a, cut) for a in acquisitions for cut in cut_records(self.description, *a)]
        beams, ((signal, _, _), last) = sum(cut.beams for _, cut in cuts), cuts[-1]
        is_whole = len(self._series.names) == 1 and pattern.beams > 1
        if is_whole and (last.leftover or beams % pattern.beams):
            warn_if_cut(path, self.description, beams, last.leftover)
        elif signal.channel.is_cut:
            warnings.warn(f"{path} was cut short after {beams} beams", stacklevel=2)
        elif last.leftover and not fits_beam(sensor, sensor.samples_per_beam + last.leftover):
            warnings.warn(
                f"{last.leftover} samples are left over after {last.beams} "
                f"beam{'s' * (last.beams != 1)} of {sensor.samples_per_beam}",
                stacklevel=2,
            )
        return cuts

    def _to_runs(self, cuts: _Cuts, first: int, now: float) -> tuple[list[Run], float]:
        """Records follow each other at `scan.rate`; the beams of one record keep their times.

        `first` and `now` are the number and the time of the next beam. Also gives the next `now`.
        """
        sensor, runs = self.description.sensor, []
        step = 1 / self.description.scan.rate
        for (signal, reference, _), cut in cuts:

            def seconds(beam: int, cut: Cut = cut, now: float = now) -> float:
                if cut.record is None:
                    return now + beam * step
                return now + int(cut.starts[beam]) / sensor.sample_rate

            first += cut.lost_beams
            read = cut.reader(signal, sensor)
            other = cut.reader(reference, sensor) if reference else None
            runs.append(Run(first, cut.beams, read, other, seconds if self._times_beams else None))
            first, now = first + cut.beams, seconds(cut.beams - 1) + step
        return runs, now


class _Losses:
    """The beams that a series lacks where a file is missing or cut: as many as the others hold."""

    def __init__(self, has_scanner: bool) -> None:
        self._has_scanner, self._place = has_scanner, 0
        self._whole: set[int] = set()  # The counts of beams in the whole files so far.
        self._short: list[int] = []  # That of the last file, if it was cut.

    def before(self, place: int, cuts: _Cuts) -> int:
        """Call it for each file in turn."""
        beams, ((signal, _, _), last) = sum(cut.beams for _, cut in cuts), cuts[-1]
        usual, missing = max(self._whole, default=beams), place - self._place
        lost = missing * usual + sum(max(0, usual - count) for count in self._short)
        if lost and self._has_scanner and len(self._whole) > 1:
            raise InputError(
                "follows a file that is missing or cut short, and the others differ in length, "
                "so its beams' directions are not known"
            )
        is_short = signal.channel.is_cut or (last.leftover > 0 and beams < usual)
        self._place, self._short = place + 1, [beams] * is_short
        self._whole.update([beams] * (not is_short))
        return lost


def _describe(config: Config, recorded: Description | None, is_real: bool) -> Description:
    """The sensor and the scan pattern, from the config and from what the capture records."""
    description = config.description if recorded is None else config.amend(recorded)
    sensor = description.sensor
    if sensor.real_valued and not is_real:
        raise InputError("holds complex samples, but the config sets sensor.real_valued")
    if is_real and not sensor.real_valued:
        sensor = dataclasses.replace(sensor, real_valued=True)
    scan = description.scan if recorded or config.sets_directions else config.straight_ahead
    return Description(sensor, scan, description.background)
