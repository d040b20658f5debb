"""Which of a SigMF recording's channels is the signal, its Q and the reference."""

import re
from typing import NamedTuple

from fmcw_lidar_ros.config.capture_settings import CaptureSettings
from fmcw_lidar_ros.config.config import Config
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.frame import Description

_INDICES = re.compile(r"[0-9]{1,9}(, *[0-9]{1,9})?")


class Roles(NamedTuple):
    """Each is one channel, or two real ones that hold I and Q."""

    signal: tuple[int, ...]
    reference: tuple[int, ...]
    """Empty if the sensor has none."""


def picks_by_index(keys: CaptureSettings) -> bool:
    """Whether the keys ask no more than a choice among one recording's channels."""
    names = keys.signal, keys.quadrature, keys.reference
    return not keys.sync and all(_INDICES.fullmatch(name) for name in names if name)


def choose_channels(
    count: int, is_real: bool, config: Config, recorded: Description | None
) -> Roles:
    """A recording that describes a sensor with a reference has the signal first, then that."""
    keys = config.capture
    signal, quadrature, reference = (
        _indices(role, getattr(keys, role), count) for role in ("signal", "quadrature", "reference")
    )
    delay = (config.amend(recorded) if recorded else config).sensor.reference_delay
    if recorded and recorded.sensor.reference_delay and count == 2 and not (signal or reference):
        signal, reference = (0,), (1,)
    if delay and count == 1:
        raise InputError(f"holds no reference channel, but sensor.reference_delay is {delay:g}")
    signal = signal or _only_other("signal", count, quadrature + reference)
    signal += quadrature
    if len(signal) > (2 if is_real else 1):
        raise InputError(
            "capture.signal and capture.quadrature must name one I and one Q, both real"
        )
    if not delay:
        return Roles(signal, ())
    reference = reference or _only_other("reference", count, signal)
    if len(reference) != len(signal) or len({*signal, *reference}) < 2 * len(signal):
        raise InputError(
            "capture.reference must name other channels than the signal's, and as many; "
            "it takes I and Q as in '2,3'"
        )
    return Roles(signal, reference)


def _indices(role: str, value: str, count: int) -> tuple[int, ...]:
    if not value:
        return ()
    if _INDICES.fullmatch(value):
        indices = tuple(map(int, value.split(",")))
        if max(indices) < count:
            return indices
    raise InputError(f"capture.{role} is {value[:80]!r}, but this {_holds(count)}")


def _only_other(role: str, count: int, taken: tuple[int, ...]) -> tuple[int, ...]:
    if count - len(set(taken)) != 1:
        raise InputError(f"{_holds(count)}; set capture.{role} to one of them")
    return tuple(set(range(count)) - set(taken))


def _holds(count: int) -> str:
    return "holds 1 channel, 0" if count == 1 else f"holds {count} channels, 0 to {count - 1}"
