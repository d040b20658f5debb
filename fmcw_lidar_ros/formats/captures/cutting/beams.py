"""Cut a file's records into beams."""

import functools
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.formats.captures.channel import to_native
from fmcw_lidar_ros.formats.captures.cutting.records import Records, fill_blanks, fits_beam
from fmcw_lidar_ros.formats.captures.cutting.sync import MAX_JITTER, find_edges
from fmcw_lidar_ros.formats.captures.runs import Read
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.frame import Description
from fmcw_lidar_ros.sensor.sensor import (
    Sensor,
    explain_beam_length,
    is_beam_length,
    samples_per_period,
)

_SPARSE = 4  # Beams that span more than so many times their samples are read one by one.

Starts = range | NDArray[np.int64]


class Cut(NamedTuple):
    """Beams of one record, or one beam from each of the records."""

    beams: int
    record: int | None = None
    starts: Starts = range(0)
    leftover: int = 0
    """Samples left over after beams that lie back to back."""
    lost_beams: int = 0
    """Just before these."""

    def reader(self, records: Records, sensor: Sensor) -> Read:
        length = min(sensor.samples_per_beam, records.length)
        if records.outer and is_beam_length(sensor, records.length):  # It may be rounded up.
            length = records.length

        def read(first: int, count: int) -> NDArray[Any]:
            if self.record is None:
                beams = records.read(first, count, 0, length)
            else:
                beams = _read_at(records, self.record, self.starts[first : first + count], length)
            return fill_blanks(beams) if records.channel.has_blanks else beams

        return read


def cut_records(
    description: Description, signal: Records, reference: Records | None, sync: Records | None
) -> Iterator[Cut]:
    sensor = description.sensor
    length, beam = min(r.length for r in (signal, reference, sync) if r), sensor.samples_per_beam
    if not signal.count or not (length >= beam or is_beam_length(sensor, length)):
        raise InputError(
            f"holds less than one beam: {length * bool(signal.count)} samples, where the config's "
            f"sensor takes {explain_beam_length(sensor)}"
        )
    if is_beam_length(sensor, length) or (fits_beam(sensor, length) and not sync):
        yield Cut(signal.count)
        return
    # No free-running record ends with a scan, and parts of periods cannot be followed.
    scan = description.scan.beams
    is_triggered = not length % (scan * beam) and (scan > 1 or sensor.periods % 1 > 0)
    for record in range(signal.count):
        starts = None
        if sync:
            starts = find_edges(functools.partial(_native, sync, record), length, sensor)
        elif reference and length > samples_per_period(sensor) and not is_triggered:
            from fmcw_lidar_ros.formats.captures.cutting.turns import find_starts  # It loads SciPy.

            starts = find_starts(functools.partial(_native, reference, record), length, sensor)
        if starts is None:
            if length >= 2 * beam and sensor.periods % 1:
                warnings.warn(
                    f"beams of {sensor.periods:g} periods are taken to lie back to back; "
                    "a record without breaks needs capture.sync",
                    stacklevel=2,
                )
            yield Cut(length // beam, record, range(0, length - beam + 1, beam), length % beam)
            continue
        starts = starts[starts + beam <= length + MAX_JITTER]
        if not len(starts):
            raise InputError(f"holds no whole beam of {beam} samples after the start of a sweep")
        yield Cut(len(starts), record, starts)


def _native(records: Records, record: int, start: int, stop: int) -> NDArray[Any]:
    return to_native(records.samples(record, start, stop))


def _read_at(records: Records, record: int, starts: Starts, length: int) -> NDArray[Any]:
    first, end = int(starts[0]), int(starts[-1]) + length
    if end - first > _SPARSE * length * len(starts):
        parts = (_read_at(records, record, starts[n : n + 1], length) for n in range(len(starts)))
        return np.concatenate(list(parts))
    values = records.samples(record, first, min(end, records.length))
    if isinstance(starts, range):
        return values.reshape(len(starts), length, *values.shape[1:])
    if end > records.length:  # The last period may be a sample or two short.
        values = np.pad(values, [(0, end - records.length), (0, 0)][: values.ndim], "edge")
    return np.stack([values[start : start + length] for start in starts - first])
