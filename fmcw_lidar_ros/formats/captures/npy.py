"""A capture saved by `numpy.save`."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.config.config import Config
from fmcw_lidar_ros.config.npy import read_npy_header
from fmcw_lidar_ros.formats.captures.sample_file import (
    Run,
    SampleCapture,
    describe_samples,
    map_bytes,
    warn_if_cut,
)
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.sensor import explain_beam_length, is_beam_length


def open_npy(path: Path, config: Config) -> SampleCapture:
    """Take (..., samples) complex or real, or (..., samples, 2) with I first, or one long row."""
    with path.open("rb") as file:
        dtype, shape, fortran_order = read_npy_header(file)
        offset = file.tell()
    found = f"holds {dtype} of shape {shape}"
    if dtype.kind not in "iufc" or not shape:
        raise InputError(f"{found}; a capture is complex (beams, samples) or (beams, samples, 2)")
    has_pairs = dtype.kind != "c" and len(shape) > 1 and shape[-1] == 2
    description = describe_samples(config, None, is_real=dtype.kind != "c" and not has_pairs)
    sensor, pattern = description.sensor, description.scan
    *outer, length = shape[:-1] if has_pairs else shape
    if not outer:
        length = sensor.samples_per_beam
    elif not is_beam_length(sensor, length):
        raise InputError(
            f"{found}, which is {length} samples a beam, but the config's sensor takes "
            + explain_beam_length(sensor)
        )
    if len(outer) > 1 and pattern.beams not in (math.prod(outer), math.prod(outer[1:])):
        raise InputError(f"{found}, but a scan of the config has {pattern.beams} beams")

    beam_shape = (length, 2) if has_pairs else (length,)
    promised, stored = math.prod(shape) * dtype.itemsize, path.stat().st_size - offset
    beams, spare = divmod(min(promised, stored), math.prod(beam_shape) * dtype.itemsize)
    if stored < promised and fortran_order:
        raise InputError("is cut short and in Fortran order, so every beam lacks its end")
    if beams and stored < promised and not (spare or beams % pattern.beams):
        warnings.warn(f"{path} was cut short after {beams} beams", stacklevel=2)
    warn_if_cut(path, description, beams, spare)

    def read(first: int, count: int) -> NDArray[Any]:
        if fortran_order:
            whole = np.memmap(path, dtype, "r", offset, shape, "F")
            rows = _gather(whole, tuple(outer), length, first, count)
        else:
            size = math.prod(beam_shape) * dtype.itemsize
            rows = np.frombuffer(map_bytes(path, offset + first * size, count * size), dtype)
        rows = rows.reshape(count, *beam_shape)
        return rows[..., None].view(rows.real.dtype) if dtype.kind == "c" else rows

    return SampleCapture(path, description, [Run(0, beams, read)], {})


def _gather(
    whole: NDArray[Any], outer: tuple[int, ...], length: int, first: int, count: int
) -> NDArray[Any]:
    if not outer:
        return np.ascontiguousarray(whole[first * length : (first + count) * length])
    return np.ascontiguousarray(whole[np.unravel_index(np.arange(first, first + count), outer)])
