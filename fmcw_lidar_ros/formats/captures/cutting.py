"""Cut a file's records into beams."""

import functools
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.formats.captures.records import Records, fill_blanks, fits_beam
from fmcw_lidar_ros.formats.captures.sample_file import Read
from fmcw_lidar_ros.formats.captures.sync import WANDER, find_edges
from fmcw_lidar_ros.formats.captures.turns import find_turns, looks_alike_up_and_down
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.frame import Description
from fmcw_lidar_ros.sensor.sensor import (
    Sensor,
    explain_beam_length,
    is_beam_length,
    samples_per_period,
)

_LASER_LAG = 0.03  # A laser turns later than its trigger by up to this share of a period.
_SPARSE = 4  # Beams that span more than so many times their samples are read one by one.

Starts = range | NDArray[np.int64]


class Cut(NamedTuple):
    """Beams of one record, or one beam from each of the records."""

    beams: int
    record: int | None = None
    starts: Starts = range(0)
    spare: int = 0
    """Samples left over after beams that lie back to back."""

    def reader(self, records: Records, sensor: Sensor) -> Read:
        length = sensor.samples_per_beam
        if is_beam_length(sensor, records.length):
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
    for record in range(signal.count):
        starts = None
        if sync:
            starts = find_edges(functools.partial(sync.samples, record), length, sensor)
        elif reference and length > samples_per_period(sensor):
            starts = _by_reference(description, reference, record, length)
        if starts is None:
            if length >= 2 * beam and sensor.periods % 1:
                warnings.warn(
                    f"beams of {sensor.periods:g} periods are taken to lie back to back; "
                    "a record without breaks needs capture.sync",
                    stacklevel=2,
                )
            yield Cut(length // beam, record, range(0, length - beam + 1, beam), length % beam)
            continue
        starts = starts[starts + beam <= length + WANDER]
        if not len(starts):
            raise InputError(f"holds no whole beam of {beam} samples after the start of a sweep")
        yield Cut(len(starts), record, starts)


def _by_reference(
    description: Description, reference: Records, record: int, length: int
) -> NDArray[np.int64] | None:
    """Where the beams start, or None if they lie back to back."""
    sensor, scan = description.sensor, description.scan.beams
    beam, period = sensor.samples_per_beam, samples_per_period(sensor)
    if scan > 1 and not length % (scan * beam):  # No free-running record ends with a scan.
        return None
    found = find_turns(functools.partial(reference.samples, record), length, sensor)
    if found is None:
        if length % beam:
            warnings.warn(
                "the reference shows no turning points at the config's period, so the beams are "
                "taken to lie back to back; a free-running record then needs capture.sync",
                stacklevel=2,
            )
        return None
    turns, error = found
    starts = turns + sensor.trigger_delay * sensor.sample_rate % period
    repeat = period / 2 if looks_alike_up_and_down(sensor) else period
    # The joint between two triggered beams may pass for a turning point.
    if any(_is_on_grid(at, length, sensor, repeat, error) for at in (starts, turns)):
        return None
    if looks_alike_up_and_down(sensor):
        if (starts[starts > -WANDER][0] - period / 2) > -WANDER:
            starts = starts - np.gradient(starts) / 2
        warnings.warn(
            "a real reference looks the same up and down, so the first turning point is taken to "
            "start an up-chirp and every velocity may have the wrong sign; capture.sync settles it",
            stacklevel=2,
        )
    starts = starts[starts > -WANDER][:: int(np.ceil(sensor.periods))]
    return np.asarray(np.maximum(np.round(starts), 0), np.int64)


def _is_on_grid(
    starts: NDArray[Any], length: int, sensor: Sensor, repeat: float, error: float
) -> bool:
    """Whether these starts are those of beams that lie back to back."""
    beam = sensor.samples_per_beam
    starts = starts[(starts >= 0) & (starts <= length)]
    if not len(starts):
        return False
    # Rounded beams hold rounded periods.
    step = min(repeat * beam / (sensor.periods * samples_per_period(sensor)), beam)
    offsets = (starts + step / 2) % step - step / 2
    parts = [np.median(part) for part in np.array_split(offsets, min(3, len(offsets)))]
    lag = 0 if length % beam else _LASER_LAG * samples_per_period(sensor)
    return bool(np.ptp(parts) <= error and np.abs(parts).max() <= max(error, lag))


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
