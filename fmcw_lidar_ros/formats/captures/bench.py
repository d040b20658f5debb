"""Files as a bench saved them, in any format: pick the channels, cut the beams, make the runs."""

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

from fmcw_lidar_ros.config.config import Config
from fmcw_lidar_ros.formats.captures.cutting.beams import Cut, cut_records
from fmcw_lidar_ros.formats.captures.cutting.records import fits_beam
from fmcw_lidar_ros.formats.captures.sample_file import (
    Run,
    SampleCapture,
    describe_samples,
    warn_if_cut,
)
from fmcw_lidar_ros.formats.captures.takes import Take, Takes
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.text import naming


class BenchCapture(SampleCapture):
    """Only the first file is opened at once; each of the others when its turn comes."""

    def __init__(self, paths: Sequence[Path], config: Config, needs_signal: bool) -> None:
        self._config, self._takes = config, Takes(paths, config, needs_signal)
        files, self._names = self._takes.files, self._takes.names
        takes = self._takes.open(0)
        with naming(self._names[0]):
            is_array = len(files) == 1 and paths[0].suffix.lower() == ".npy"
            is_real = not takes[0].signal.channel.is_iq
            self.description = describe_samples(config, self._takes.recorded, is_real, is_array)
            self._first = self._cut(self._names[0], takes)
            runs = self._to_runs(self._first)
            super().__init__(self._names[0], files, self.description, runs, {})

    def _cut(self, path: Path, takes: list[Take]) -> list[tuple[Take, Cut]]:
        sensor, pattern = self.description.sensor, self.description.scan
        for signal, _, _ in takes:
            if signal.channel.is_iq == sensor.real_valued:
                raise InputError(f"holds {signal.channel.summary}, unlike the capture's first beam")
            sizes = signal.count, signal.count // max([*signal.outer[:1], 1])
            if len(signal.outer) > 1 and pattern.beams > 1 and pattern.beams not in sizes:
                raise InputError(
                    f"holds {signal.channel.summary}, but a scan of the config has "
                    f"{pattern.beams} beams"
                )
        cuts = [(take, cut) for take in takes for cut in cut_records(self.description, *take)]
        beams, (take, last) = sum(cut.beams for _, cut in cuts), cuts[-1]
        is_whole = len(self._names) == 1 and pattern.beams > 1
        if is_whole and (last.spare or beams % pattern.beams):
            warn_if_cut(path, self.description, beams, last.spare)
        elif take.signal.channel.is_cut:
            warnings.warn(f"{path} was cut short after {beams} beams", stacklevel=2)
        elif last.spare and not fits_beam(sensor, sensor.samples_per_beam + last.spare):
            warnings.warn(
                f"{last.spare} samples are left over after {last.beams} "
                f"beam{'s' * (last.beams != 1)} of {sensor.samples_per_beam}",
                stacklevel=2,
            )
        return cuts

    def _to_runs(self, cuts: list[tuple[Take, Cut]], first: int = 0, now: float = 0.0) -> list[Run]:
        """Records follow each other at `scan.rate`; the beams of one record keep their times."""
        sensor, runs = self.description.sensor, []
        step = 1 / self.description.scan.rate
        for (signal, reference, _), cut in cuts:

            def seconds(beam: int, cut: Cut = cut, now: float = now) -> float:
                if cut.record is None:
                    return now + beam * step
                return now + int(cut.starts[beam]) / sensor.sample_rate

            is_timed = self.description.scan is self._config.straight_ahead
            read = cut.reader(signal, sensor)
            other = cut.reader(reference, sensor) if reference else None
            runs.append(Run(first, cut.beams, read, other, seconds if is_timed else None))
            first, now = first + cut.beams, seconds(cut.beams - 1) + step
        return runs

    def _each_run(self) -> Iterator[tuple[Path, Run, tuple[float, float]]]:
        first, now, count = 0, 0.0, len(self._names)
        for number, path in enumerate(self._names):
            takes = self._takes.open(number) if number else []
            with naming(path):
                runs = self._to_runs(self._cut(path, takes) if number else self._first, first, now)
            for place, run in enumerate(runs):
                low, high = ((number + at / len(runs)) / count for at in (place, place + 1))
                yield path, run, (low, high)
            first = run.first + run.beams
            if run.seconds:
                now = run.seconds(run.beams - 1) + 1 / self.description.scan.rate
        if count > 1:
            warn_if_cut(path, self.description, first, 0)
