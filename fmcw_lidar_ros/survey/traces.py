"""The channels of a capture's files, read before anything is known of the sensor."""

import collections
import glob
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fmcw_lidar_ros.config.config import Config, load_config
from fmcw_lidar_ros.formats.captures.axes import find_axes
from fmcw_lidar_ros.formats.captures.channel import Channel, Rate, list_channels
from fmcw_lidar_ros.formats.captures.cutting.beat import TINY, power_of, short_spectra
from fmcw_lidar_ros.formats.captures.readers.by_format import read_channels
from fmcw_lidar_ros.formats.captures.readers.raw import RAW_ENDINGS
from fmcw_lidar_ros.formats.captures.roles import MAX_SCOPE_CHANNELS
from fmcw_lidar_ros.formats.captures.series import SCOPE_CHANNEL, list_files
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.text import naming
from fmcw_lidar_ros.sensor.sensor import MIN_SAMPLES_PER_BEAM, Sensor
from fmcw_lidar_ros.survey.findings import Basis, Findings
from fmcw_lidar_ros.survey.spectra import (
    MIN_QUADRATURE,
    USUAL_WIDTH,
    Records,
    head,
    levelled,
    prominence,
    quadrature,
    widths,
)

# Of a channel. It keeps a survey to seconds.
MAX_SAMPLES = 1 << 20
_MAX_RECORDS = 256  # However short they are, as each may be a file to open.
# Recorders may stop a little apart, but an array of another length is passed over. One
# that passes here, but not the tighter tolerance of `Acquisitions`, is refused there with a reason.
_LENGTH_SLACK = 0.1
_MIN_SIZE_SHARE = 0.05  # Of the largest array. A smaller one is a setting or an axis.
_WAVELENGTHS = re.compile(r"(wavelength|lambda)s?(_[nu]?m)?", re.IGNORECASE)
_LANES, _LANE_WIDTH, _LANE_WINDOWS = (16, 8, 4, 2), 1024, 16
# An image rises over the bins beside it by this logarithm of power, and by so much more in a single
# window, where noise has a deviation of 1.3.
_LEAST_RISE, _IMAGE_DEVIATIONS, _BESIDE = 0.3, 5.0, np.r_[-10:-4, 5:11]
_LEAST_IMAGE = 1e-4  # Of its beat's power. A digitizer's own converters leave weaker ones.
_FLOOR_BINS = 64  # Their lower quartile is the floor, even under a line and its skirts.
_NO_QUADRATURE = 0.3  # Beats that are within 20 degrees of each other have less.
_FLOAT_SPAN = 1e4  # From a small sample to a large one.
_MAX_STAMPS, _STAMP_RATIO = 4, 100.0  # Columns at a row's end, so far outside the samples' swing.
# To this sensor any array that could hold a beam is long enough.
_ANY_SENSOR = Sensor(periods=(MIN_SAMPLES_PER_BEAM + 1) / Sensor().samples_per_beam)


class Trace(NamedTuple):
    """The first records of one channel."""

    source: Path
    """Its file, or the folder or pattern of its files."""
    key: str
    """What picks it from that file; empty if the file leaves no choice."""
    records: Records
    length: int
    """Of a whole record."""
    rate: Rate | None
    sample_format: str | None = None
    """Set for bare numbers whose file's ending does not say what they are."""

    @property
    def name(self) -> str:
        return self.key or self.source.name


def read_traces(paths: Sequence[Path], findings: Findings) -> list[Trace]:
    """The channels that were sampled together. Also enters the keys that bare numbers need."""
    found = [trace for source, files in _series(paths) for trace in _read_series(source, files)]
    # A workspace may also hold longer arrays, such as a spectrum, so the clearest beat counts.
    most = max(trace.records.size for trace in found)
    long = [trace for trace in found if trace.records.size > _MIN_SIZE_SHARE * most]
    is_choice = len({trace.records.shape for trace in long}) > 1
    count, length = (max(long, key=_line_strength) if is_choice else long[0]).records.shape
    traces = [
        trace
        for trace in found
        if len(trace.records) == count and abs(trace.records.shape[1] / length - 1) < _LENGTH_SLACK
    ]
    if others := sorted({trace.name for trace in long} - {trace.name for trace in traces}):
        findings.remarks.append(f"Not used, as their shapes differ: {', '.join(others)}.")
        if len(traces) == 1 and traces[0].key:
            findings.add("capture.signal", traces[0].key, Basis.GUESSED, "the clearest beat")
    if traces[0].sample_format:
        traces = [lane for trace in traces for lane in _lanes(trace, findings)]
    length = min(trace.records.shape[1] for trace in traces)
    return [trace._replace(records=trace.records[:, :length]) for trace in traces]


def read_wavelengths(source: Path, count: int) -> Records:
    """A MATLAB or NumPy workspace's vector of so many wavelengths; empty if it has none."""
    is_workspace = source.suffix.lower() in (".mat", ".npz") and source.is_file()
    for channel in read_channels(source, Config()) if is_workspace else []:
        if _WAVELENGTHS.fullmatch(channel.name) and math.prod(channel.shape) == count:
            return np.asarray(channel.squeezed().head(count), float)
    return np.zeros(0)


def _lanes(trace: Trace, findings: Findings) -> list[Trace]:
    """Bare numbers may be several channels in turn, each real or I and Q."""
    findings.add("sample_format", trace.sample_format, Basis.MEASURED, "no other type makes sense")
    count = _count_lanes(trace.records)
    end = trace.records.shape[1] // max(count, 2) * max(count, 2)
    lanes = [trace.records[:, lane : end : max(count, 2)] for lane in range(max(count, 2))]
    if (pairing := quadrature(lanes[0], lanes[1])) > MIN_QUADRATURE:
        lanes = [i + 1j * q for i, q in zip(lanes[::2], lanes[1::2], strict=True)]
    elif count == 1:
        return [trace]
    trace = trace._replace(length=trace.length // max(count, 2))
    if len(lanes) == 1:
        return [trace._replace(records=lanes[0])]
    basis = Basis.GUESSED if _NO_QUADRATURE < pairing <= MIN_QUADRATURE else Basis.MEASURED
    if basis is Basis.GUESSED:
        findings.add("sensor.real_valued", True, basis, "or each two channels are I and Q")
    findings.add("raw_channels", len(lanes), basis, "so many take turns in the file")
    if len(lanes) > 2:
        findings.add("capture.signal", "0", Basis.GUESSED, "the first of the receivers")
        lanes = lanes[:1]
    return [trace._replace(key=str(number), records=lane) for number, lane in enumerate(lanes)]


def _over_floor(records: Records, width: int) -> tuple[Records, Records]:
    """The (windows, bins) spectra of the first windows, and the floor about each bin."""
    width = min(width, widths(records.shape[1], 1)[-1])
    power = np.vstack(list(power_of(short_spectra(head(records), width, 1))))[:_LANE_WINDOWS]
    bands = np.array_split(power, max(power.shape[1] // _FLOOR_BINS, 1), axis=1)
    floors = [np.broadcast_to(np.quantile(b, 0.25, axis=1, keepdims=True), b.shape) for b in bands]
    return power, np.hstack(floors)


def _line_strength(trace: Trace) -> float:
    """A smooth curve has no line, since its spectrum only falls."""
    power, floor = _over_floor(levelled(trace.records), _LANE_WIDTH)
    lines = (power / (floor + TINY))[:, power.shape[1] // 32 :]
    return float(np.median(lines.max(axis=1)))


def _count_lanes(records: Records) -> int:
    """Read as one stream, n lanes repeat each beat at every n-th of the sample rate."""
    width = min(_LANE_WIDTH, widths(records.shape[1], 1)[-1])
    spectra = short_spectra(head(records).astype(np.complex64), width, 1)
    levels = np.log(np.vstack(list(power_of(spectra))) + TINY)
    apart = np.abs((np.arange(width) + 2) % (width // _LANES[0]) - 2) > 2  # From each one's offset.
    peaks = np.where(apart, levels, -np.inf).argmax(axis=1)[:, np.newaxis]
    # The median spectrum, with each window's strongest beat moved to bin 0.
    moved = np.take_along_axis(levels, (np.arange(width) + peaks) % width, axis=1)
    usual = np.median(moved, axis=0)
    least = _IMAGE_DEVIATIONS / math.sqrt(len(levels)) + _LEAST_RISE
    for count in _LANES:
        images = np.arange(1, count, 2) * (width // count)
        rise = usual[images] - np.median(usual[(images[:, np.newaxis] + _BESIDE) % width], axis=1)
        if np.mean((rise > least) & (usual[images] > usual[0] + math.log(_LEAST_IMAGE))) >= 0.5:
            return count
    return 1


def _series(paths: Sequence[Path]) -> list[tuple[Path, list[Path]]]:
    """Numbered files are one series. Files that are named otherwise hold a channel each."""
    files = []
    for path in paths:
        inside = sorted(path.iterdir()) if path.is_dir() else []
        named = [file for file in inside if SCOPE_CHANNEL.search(file.stem) and file.is_file()]
        files += named or list(list_files([path]))
    groups = collections.defaultdict(list)
    for file in files:
        channel = SCOPE_CHANNEL.search(file.stem)
        start, end = channel.span() if channel else (0, 0)
        before, after = (re.sub(r"\d+", "*", p) for p in (file.stem[:start], file.stem[end:]))
        groups[file.with_name(before + file.stem[start:end] + after + file.suffix)].append(file)
    if len(groups) == 1 and len(paths) == 1:
        return [(paths[0], list(list_files(files)))]
    return [(_source(pattern, group), list(list_files(group))) for pattern, group in groups.items()]


def _source(pattern: Path, files: list[Path]) -> Path:
    return (
        files[0] if len(files) == 1 else Path(glob.escape(os.fspath(pattern.parent)), pattern.name)
    )


def _read_series(source: Path, files: list[Path]) -> list[Trace]:
    traces = _read_file(source, files[0])
    size = max(trace.records.size for trace in traces)
    for file in files[1 : min(MAX_SAMPLES // size, _MAX_RECORDS)]:
        more = _read_file(source, file)
        if [t.key for t in more] != [t.key for t in traces]:
            raise InputError(f"{file} holds other channels than {files[0].name}")
        traces = [
            old._replace(records=_stack([old.records, new.records]))
            for old, new in zip(traces, more, strict=True)
        ]
    return traces


def _read_file(source: Path, file: Path) -> list[Trace]:
    with naming(file):
        channels, sample_format = _read_channels(file)
        channels = find_axes(channels, _ANY_SENSOR)
        names = [channel.name for channel in channels]
        found = {
            name if name and names.count(name) == 1 else str(place): channel.squeezed()
            for place, (name, channel) in enumerate(zip(names, channels, strict=True))
            if not channel.is_axis and max(channel.shape, default=0) >= MIN_SAMPLES_PER_BEAM
        }
        if not found:
            raise InputError(f"has too few samples for a beam; it holds {list_channels(channels)}")
        first = next(iter(found.values()))
        if len(found) > MAX_SCOPE_CHANNELS and len({re.sub(r"\d+", "", key) for key in found}) == 1:
            beams = list(found.values())[: _count(math.prod(first.shape))]
            records = _stack([_load(channel)[0] for channel in beams])
            return [Trace(source, "*", records, records.shape[1], first.rate)]
        parts = [
            part for key, each in found.items() for part in _split(key * (len(found) > 1), each)
        ]
        return [Trace(source, key, *_load(part), part.rate, sample_format) for key, part in parts]


def _read_channels(file: Path) -> tuple[list[Channel], str | None]:
    """Bare numbers are read as real ones, in whichever type makes sense."""
    if file.suffix and RAW_ENDINGS.get(file.suffix.lower()) != (None, None):
        return read_channels(file, Config()), None
    read = {}
    for kind in ("float32", "int16", "uint16"):
        try:
            settings = {"sensor.real_valued": True, "sample_format": kind}
            read[kind] = read_channels(file, load_config(None, settings))
        except InputError as error:
            if "sample_format" not in str(error) and not read:
                raise
    kind = min(read, key=lambda kind: _oddness(read[kind][0].squeezed()))
    channels = read[kind]
    size = math.prod(channels[0].shape) if len(channels) == 1 else 0
    return channels, kind if size == file.stat().st_size // np.dtype(kind).itemsize else None


def _oddness(channel: Channel) -> float:
    """Integers read as floats span many decades, and with the wrong sign they leap about."""
    values = channel.head(_LANE_WIDTH)
    if values.dtype.kind != "f":
        return round(values.std())
    low, high = np.nanquantile(np.append(np.abs(values[values != 0]), 1), [0.1, 0.9])
    # The low half of a true float is 0 or any number. That of two integers is like the high half.
    quartiles = np.quantile(np.asarray(values, np.float32).view(np.uint32) % 2**16, [0.25, 0.75])
    is_float = not 0 < quartiles[1] - quartiles[0] < 2**14 or not quartiles[0]
    return -1 if is_float and high / _FLOAT_SPAN <= low else math.inf


def _split(key: str, channel: Channel) -> list[tuple[str, Channel]]:
    """The few rows or columns of an array are channels, as they are to `process`."""
    shape = channel.shape
    if len(shape) > 2 and shape[-1] == 2 and not channel.is_iq:
        return [(key, channel.as_pairs())]
    axis = len(shape) - 1 if shape[-1] <= MAX_SCOPE_CHANNELS else 0
    if len(shape) < 2 or shape[axis] > MAX_SCOPE_CHANNELS or (len(shape) > 2 and not axis):
        return [(key, channel)]
    return [(f"{key}/{n}".lstrip("/"), channel.take(axis, n)) for n in range(shape[axis])]


def _load(channel: Channel) -> tuple[Records, int]:
    """A matrix may hold its records as rows or as columns."""
    if len(channel.shape) != 2 or channel.shape[0] < MIN_SAMPLES_PER_BEAM:
        return _load_rows(channel)
    if channel.shape[1] < MIN_SAMPLES_PER_BEAM:
        return _load_rows(channel.transposed())
    width = min(*channel.shape, USUAL_WIDTH)
    both = _load_rows(channel), _load_rows(channel.transposed())
    return max(both, key=lambda loaded: prominence(loaded[0], width))


def _load_rows(channel: Channel) -> tuple[Records, int]:
    *outer, length = channel.shape
    kept = min(length, MAX_SAMPLES)
    index = [slice(0, 1)] * (len(outer) - 1) + [slice(0, min(n, _count(kept))) for n in outer[-1:]]
    values = np.asarray(channel.get((*index, slice(0, kept))), np.float64)
    values = values.reshape(-1, kept, 1 + channel.is_iq)
    if kept == length and not channel.is_iq:
        length -= _count_stamps(values[..., 0])
        values = values[:, :length]
    is_known = np.isfinite(values)
    values = np.where(is_known, values, 0.0)
    values /= np.abs(values).max() or 1.0
    mean = values.sum(axis=1, keepdims=True) / np.maximum(is_known.sum(axis=1, keepdims=True), 1)
    values = np.ascontiguousarray(np.where(is_known, values, mean), np.float32)
    return (values.view(np.complex64) if channel.is_iq else values)[..., 0], length


def _count_stamps(rows: Records) -> int:
    """The columns at the end that hold no samples, but a time or a count."""
    body, last = np.nan_to_num(rows[:, :-_MAX_STAMPS]), rows[:, : -_MAX_STAMPS - 1 : -1]
    is_stamp = np.all(np.abs(last - np.median(body)) > _STAMP_RATIO * np.ptp(body), axis=0)
    return int(np.cumprod(is_stamp).sum())


def _count(length: int) -> int:
    return min(max(MAX_SAMPLES // length, 1), _MAX_RECORDS)


def _stack(parts: list[Records]) -> Records:
    length = min(part.shape[1] for part in parts)
    return np.vstack([part[:, :length] for part in parts])
