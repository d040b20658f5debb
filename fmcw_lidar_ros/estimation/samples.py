"""Bring a caller's samples into the forms that the methods take."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.sensor import Sensor, explain_beam_length, is_beam_length

_NARROW = (np.dtype(np.int16), np.dtype(np.float32))


def check_samples(sensor: Sensor, iq: ArrayLike, name: str = "iq") -> NDArray[Any]:
    """Return the beams as (beams, samples, 2), or (beams, samples) if real, in their own type."""
    try:
        samples = np.asarray(iq)
    except ValueError:
        raise InputError(f"{name} must be an array, with beams of equal length") from None
    if samples.dtype.kind not in "iufc":
        raise _wrong_form(name, samples, "it must hold numbers")
    is_complex = samples.dtype.kind == "c"
    if sensor.real_valued:
        if is_complex or samples.ndim != 2:
            raise _wrong_form(name, samples, "a real-valued sensor needs real (beams, samples)")
    elif is_complex and samples.ndim == 2:
        if samples.strides[1] != samples.itemsize:
            samples = np.ascontiguousarray(samples)
        samples = samples[:, :, np.newaxis].view(samples.real.dtype)
    elif is_complex or samples.ndim != 3 or samples.shape[2] != 2:
        raise _wrong_form(
            name, samples, "it must be complex (beams, samples) or real (beams, samples, 2)"
        )
    if not is_beam_length(sensor, samples.shape[1]):
        raise InputError(
            f"{name} has {samples.shape[1]} samples a beam, but the sensor takes "
            + explain_beam_length(sensor)
        )
    return samples[:, :, ::-1] if sensor.swap_iq and not sensor.real_valued else samples


def _wrong_form(name: str, samples: NDArray[Any], wanted: str) -> InputError:
    return InputError(f"{name} is {samples.dtype} of shape {samples.shape}; {wanted}")


def narrow(samples: NDArray[Any]) -> tuple[NDArray[Any], NDArray[np.float64] | None]:
    """Return the beams as int16, float32 or float64, and any factors they were divided by."""
    if samples.dtype in _NARROW:
        return samples, None
    kind, size = samples.dtype.kind, samples.dtype.itemsize
    if size == 1 or (kind, size) == ("i", 2):
        return samples.astype(np.int16), None
    if kind != "f" or size <= 4:
        return samples.astype(np.float32), None
    # Doubles may lie outside the range of float32; a power of two rescales them exactly.
    samples = samples.astype(np.float64, copy=False)
    some = samples[:, :: samples.shape[1] // 4]
    peak = np.abs(some).max(axis=tuple(range(1, samples.ndim)), keepdims=True)
    exponent = np.where((peak > 1e20) | (peak < 1e-20), np.frexp(peak)[1], 0)
    if not exponent.any():
        return samples, None
    with np.errstate(over="ignore"):
        return np.ldexp(samples, -exponent), np.ldexp(1.0, exponent.ravel())


def to_complex(iq: NDArray[Any]) -> NDArray[np.complex128]:
    """(..., 2) pairs of I and Q as complex numbers."""
    return np.ascontiguousarray(iq, dtype=np.float64).view(np.complex128)[..., 0]


def as_pairs(beams: NDArray[Any]) -> NDArray[Any]:
    """Complex numbers as (..., 2) pairs of I and Q, and real ones as they are."""
    return beams[..., np.newaxis].view(beams.real.dtype) if np.iscomplexobj(beams) else beams
