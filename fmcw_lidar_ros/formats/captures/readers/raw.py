"""Bare numbers, as from GNU Radio's File Sink."""

import functools
import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from fmcw_lidar_ros.config.config import Config
from fmcw_lidar_ros.formats.captures.channel import Channel, Index
from fmcw_lidar_ros.formats.captures.cutting.records import fits_beam
from fmcw_lidar_ros.formats.captures.stored import Stored
from fmcw_lidar_ros.formats.channels import take_channel
from fmcw_lidar_ros.inputs.errors import InputError

# Ending: the type of a number, and whether I and Q alternate. None leaves it to the config.
RAW_ENDINGS: dict[str, tuple[str | None, bool | None]] = {
    **dict.fromkeys((".cfile", ".cf32", ".fc32", ".c64", ".complex", ".complex64"), ("f4", True)),
    **dict.fromkeys((".cs16", ".ci16", ".sc16"), ("i2", True)),
    **dict.fromkeys((".cs8", ".ci8", ".sc8"), ("i1", True)),
    ".cu8": ("u1", True),
    **dict.fromkeys((".f32", ".rf32", ".float32"), ("f4", False)),
    **dict.fromkeys((".s16", ".i16", ".ri16", ".int16"), ("i2", False)),
    **dict.fromkeys((".bin", ".dat", ".raw", ".iq"), (None, None)),
}
_JUDGED_BYTES, _JUDGED_ROW = 1 << 15, 64  # Many short spectra, even of the shortest file.
# Rohde & Schwarz's .wv and .iq.tar, or any line of text. Equal bytes may be a stuck converter.
_HEADER = re.compile(rb"\{TYPE:|.{257}ustar|(?!(..)\1{3})[\t\r\n -~]{32}", re.DOTALL)
# Other numbers read as floats have random exponents, so many lie outside any receiver's range.
_PLAUSIBLE, _MAX_IMPLAUSIBLE = (1e-30, 1e15), 0.1
_MAX_DEVIATION = 0.31  # Of the whole range. Random integers have 0.29, and clipped ones more.
# So many joins are judged, by the samples on each side. Four past ones predict two real beats.
_MAX_JOINS, _JOIN_SAMPLES, _ORDER = 16, 48, 4
_MIN_BREAK = 1.5  # Over the largest miss elsewhere, which is about 2.7 deviations of the noise.


def read_raw(files: Sequence[Path], config: Config) -> list[Channel]:
    """The channels of one file, or of the parts of one stream."""
    stored, (dtype, is_iq) = Stored.of(*files), _sample_type(files[0], config)
    check_numbers(stored, dtype, config, is_sure=_by_ending(files[0])[0] is not None)
    channels = interleaved(stored, dtype, config.driver.raw_channels, is_iq)
    return channels if len(channels) > 1 else [channels[0].replace(name="")]


def is_split(files: Sequence[Path], missing: int, config: Config) -> bool:
    """Whether raw `files` are one stream that was split by size, rather than a record each.

    `missing` counts the files that their names skip. The beat breaks off where a record ends. Where
    noise hides that, the sizes decide: a digitizer's records are all equally long, and a stream
    ends in a shorter part or with a scan.
    """
    dtype, is_iq = _sample_type(files[0], config)
    sample_bytes = dtype.itemsize * (1 + is_iq) * config.driver.raw_channels
    beam = sample_bytes * config.sensor.samples_per_beam
    *sizes, last = [file.stat().st_size for file in (*[files[0]] * missing, *files)]
    if all(size % beam == 0 or fits_beam(config.sensor, size // sample_bytes) for size in sizes):
        return False
    if sizes[0] % sample_bytes:
        return True
    if not missing and _are_broken_off(Stored.of(*files), sizes, beam, dtype, sample_bytes):
        return False
    if last < min(sizes) == max(sizes):
        return True
    scan = config.scan.beams if config.sets_directions else 1
    is_stream = (sum(sizes) + last) % (beam * scan) == 0
    if is_stream and len({*sizes, last}) == 1 and (len(sizes) + 1) * (last // beam) % scan == 0:
        raise InputError(
            "may be a record, or the first part of a stream that was split by size; join the "
            "parts of a stream into one file, or cut each record to whole beams"
        )
    return is_stream


def _are_broken_off(
    stored: Stored, sizes: list[int], beam: int, dtype: np.dtype[Any], sample_bytes: int
) -> bool:
    """Whether a beat's next number, predicted from those before it, is far off at most joins.

    `sizes` are those of the files, and `beam` that of a beam, in bytes.
    """
    reach, breaks = _JOIN_SAMPLES * sample_bytes, []
    for join in itertools.accumulate(sizes[:_MAX_JOINS]):
        # A stream too may break where a beam starts, or where its sweep turns.
        if reach < join % (beam / 2) < beam / 2 - reach and join + reach <= stored.size:
            values = stored.read(join - reach, 2 * reach).view(dtype).reshape(2 * _JOIN_SAMPLES, -1)
            values = np.nan_to_num(values[:, :2].astype(np.float64), posinf=0, neginf=0)
            windows = sliding_window_view(values - values.mean(axis=0), _ORDER + 1, axis=0)
            past, then = windows[..., :-1].reshape(len(windows), -1), windows[..., -1]
            across = slice(_JOIN_SAMPLES - _ORDER, _JOIN_SAMPLES)
            within = np.delete(np.arange(len(windows)), across)
            misses = np.abs(past @ np.linalg.lstsq(past[within], then[within], None)[0] - then)
            breaks.append(misses[across].max() > _MIN_BREAK * misses[within].max())
    return 2 * sum(breaks) > len(breaks)


def _by_ending(path: Path) -> tuple[str | None, bool | None]:
    return RAW_ENDINGS.get(path.suffix.lower(), (None, None))


def _sample_type(path: Path, config: Config) -> tuple[np.dtype[Any], bool]:
    """The type of a number, and whether I and Q alternate."""
    kind, is_iq = _by_ending(path)
    if is_iq is None:
        is_iq = not (config.sensor.real_valued or config.capture.quadrature)
    order: Any = config.driver.byte_order
    return np.dtype(kind or config.driver.sample_format).newbyteorder(order), is_iq


def interleaved(stored: Stored, dtype: np.dtype[Any], count: int, is_iq: bool) -> list[Channel]:
    """`count` channels of `dtype` that take turns sample by sample, named by their indices."""
    sample_bytes, parts = dtype.itemsize * count * (1 + is_iq), (2,) * is_iq

    @functools.lru_cache(maxsize=1)  # Each channel asks for the same samples.
    def read(start: int, stop: int) -> NDArray[Any]:
        data = stored.read(start * sample_bytes, (stop - start) * sample_bytes)
        return data.view(dtype).reshape(1, -1, count, *parts)

    def get(channel: int, index: Index) -> NDArray[Any]:
        block = read(index[0].start, index[0].stop)
        return take_channel(block, channel)[0] if is_iq and count > 1 else block[0, :, channel]

    shape = (stored.size // sample_bytes,)
    return [Channel(str(n), shape, functools.partial(get, n), is_iq) for n in range(count)]


def check_numbers(stored: Stored, dtype: np.dtype[Any], config: Config, is_sure: bool) -> None:
    """Refuse bytes that are not numbers of `dtype`. A type from the file's ending `is_sure`."""
    head = stored.read(0, min(stored.size, _JUDGED_BYTES)).tobytes()
    if dtype.itemsize > 1 and _HEADER.match(head):
        raise InputError(
            "starts with a header, which is no samples; to read it in place, "
            "describe it in a .sigmf-meta file with core:dataset and core:header_bytes"
        )
    values = np.frombuffer(head, dtype, len(head) // dtype.itemsize)
    if "byte_order" not in (config.given or ()) and _are_swapped(values):
        raise InputError(
            "looks like big-endian numbers; set byte_order to big, or to little if it is not"
        )
    if dtype.kind == "f" and not is_sure and not _are_plausible(values):
        raise InputError(
            f"does not look like {dtype.name}, which is the config's sample_format; "
            "for 16-bit samples, set sample_format to int16"
        )


def _are_plausible(floats: NDArray[Any]) -> bool:
    with np.errstate(invalid="ignore"):
        size = np.abs(floats)
        is_plausible = (size == 0) | ((size > _PLAUSIBLE[0]) & (size < _PLAUSIBLE[1]))
    return bool(np.count_nonzero(~is_plausible) <= _MAX_IMPLAUSIBLE * len(size))


def _are_swapped(values: NDArray[Any]) -> bool:
    """In the wrong order, an integer's noisiest byte comes first, which raises the noise floor."""
    if values.dtype.kind == "f":
        return not _are_plausible(values) and _are_plausible(values.byteswap())
    rows = values[: len(values) - len(values) % _JUDGED_ROW].reshape(-1, _JUDGED_ROW)
    # A converter with fewer bits may leave the lowest at 0, which then seems the quieter end.
    has_low_bit = 0 < np.count_nonzero(rows & 1) < rows.size
    if not has_low_bit or rows.std() > _MAX_DEVIATION * 256.0**rows.itemsize:
        return False
    # The medians, without the 30 ms that np.median first takes to load masked arrays.
    levels = np.sort(np.abs(np.fft.rfft([rows, rows.byteswap()])).reshape(2, -1))
    floor, other = levels[:, levels.shape[1] // 2]
    return bool(other < floor / 2)
