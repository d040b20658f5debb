"""Any capture but a bag: list the files, pick the channels, cut the beams, and read the frames."""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path

from fmcw_lidar_ros.config.config import Config
from fmcw_lidar_ros.formats.captures.acquisitions import Acquisition, Acquisitions
from fmcw_lidar_ros.formats.captures.cutting.beams import Cut, cut_records
from fmcw_lidar_ros.formats.captures.cutting.records import fits_beam
from fmcw_lidar_ros.formats.captures.cutting.segments import cut_segments
from fmcw_lidar_ros.formats.captures.gaps import LostBeams, check_start, places_by_time
from fmcw_lidar_ros.formats.captures.runs import Run, Stamps, read_frames, warn_if_cut
from fmcw_lidar_ros.formats.iq.table import MESSAGE_BYTES
from fmcw_lidar_ros.inputs.errors import InputError, warn
from fmcw_lidar_ros.inputs.text import naming
from fmcw_lidar_ros.sensor.frame import Description, Frame

_MAY_LACK_FILES = (
    ". Or earlier files are missing, which moves the beams after them; "
    "make empty files in their place"
)
_Cuts = list[tuple[Acquisition, Cut]]


class SampleCapture:
    """A `Capture` of a series of files. The arguments are those of `open_capture`.

    The first file is opened at once, and each of the others when its turn comes.
    """

    frame_id: str | None = None
    namespace: str | None = None
    file: Path | None = None

    def __init__(self, paths: Sequence[Path], config: Config, needs_signal: bool) -> None:
        self._acquisitions = acquisitions = Acquisitions(paths, config, needs_signal)
        self._series, recording = acquisitions.files.series, acquisitions.recording
        self.files = [*acquisitions.files.paths, *(recording.dataset.files if recording else ())]
        self.progress = 0.0
        self._stamps: Stamps = ()
        first = acquisitions.open(0)
        with naming(path := self._series[0].path):
            is_iq = first[0].signal.channel.is_iq
            self.description = _with_sample_kind(acquisitions.description, is_iq)
            if recording:
                cuts, self._stamps = cut_segments(recording, self.description)
                self._first_cuts = [(first[0], cut) for cut in cuts]
            else:
                self._first_cuts = self._cut(path, first)
        self._times_beams = self.description.scan is config.straight_ahead and not recording

    def frames(self, frame_bytes: int = MESSAGE_BYTES) -> Iterator[Frame]:
        """All frames from the start, of up to `frame_bytes` each."""
        pattern, next_beam, now = self.description.scan, 0, 0.0
        paths, places = [f.path for f in self._series], [f.place for f in self._series]
        places = places_by_time(paths, places, _count_beams(self._first_cuts), pattern.beams)
        check_start(paths, places, _count_beams(self._first_cuts), pattern.beams)
        losses = LostBeams(has_scanner=pattern.beams > 1)
        for number, (path, place) in enumerate(zip(paths, places, strict=True)):
            acquisitions = self._acquisitions.open(number) if number else []
            with naming(path):
                cuts = self._cut(path, acquisitions) if number else self._first_cuts
                (signal, _, _), last = cuts[-1]
                lost = losses.before(
                    place, _count_beams(cuts), signal.channel.is_cut, last.leftover > 0
                )
                start = next_beam + lost
                runs, now = self._to_runs(cuts, start, now + lost / pattern.rate)
                next_beam = runs[-1].first + runs[-1].beams
                self.file = path if len(paths) > 1 else None
                for run in runs:
                    for done, frame in read_frames(
                        run, self.description, self._stamps, frame_bytes
                    ):
                        share = (run.first + done - start) / (next_beam - start)
                        self.progress = (number + share) / len(paths)
                        yield frame
        if len(paths) > 1:
            warn_if_cut(paths[-1], self.description, next_beam, 0, _MAY_LACK_FILES)

    def _cut(self, path: Path, acquisitions: list[Acquisition]) -> _Cuts:
        """Find the beams in one file, and warn if it ends where it should not."""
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
        beams, ((signal, _, _), last) = _count_beams(cuts), cuts[-1]
        is_whole = len(self._series) == 1 and pattern.beams > 1
        if is_whole and (last.leftover or beams % pattern.beams):
            warn_if_cut(path, self.description, beams, last.leftover)
        elif signal.channel.is_cut:
            warn(f"{path} was cut short after {beams} beams")
        elif last.leftover and not fits_beam(sensor, sensor.samples_per_beam + last.leftover):
            warn(
                f"{last.leftover} samples are left over after {last.beams} "
                f"beam{'s' * (last.beams != 1)} of {sensor.samples_per_beam}"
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


def _with_sample_kind(description: Description, is_iq: bool) -> Description:
    """Real samples make the sensor `real_valued`, even if the config does not say so."""
    sensor = description.sensor
    if sensor.real_valued and is_iq:
        raise InputError("holds complex samples, but the config sets sensor.real_valued")
    if is_iq or sensor.real_valued:
        return description
    return dataclasses.replace(description, sensor=dataclasses.replace(sensor, real_valued=True))


def _count_beams(cuts: _Cuts) -> int:
    return sum(cut.beams for _, cut in cuts)
