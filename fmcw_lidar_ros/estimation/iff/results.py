"""Write down a beam's echoes, strongest first."""

import dataclasses
import math
from typing import Any

from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.jit import inline, routine
from fmcw_lidar_ros.estimation.iff.decide import (
    AMBIGUOUS,
    EMPTY,
    SKIPPED,
    TOO_FAR,
    TOO_NEAR,
    VALID,
)
from fmcw_lidar_ros.estimation.iff.model import Model
from fmcw_lidar_ros.estimation.iff.slow_part import cycles_of
from fmcw_lidar_ros.estimation.iff.state import Beam, Reading, wrapped

MOST_SURPRISE = 5.0  # That of an ambiguous beam. No few beams can then outweigh the others.
_OFF_TRIGGER = 3.0  # The odds against such a trigger are those of about so many deviations.
_MEASURED = "delay", "doppler", "delay_std", "doppler_std", "snr", "amplitude", "phase", "cycles"


@dataclasses.dataclass
class Result:
    """The fields of a `Fit`, whether and how soon to come back to a beam, and how well it fits."""

    delay: float
    doppler: float
    delay_std: float
    doppler_std: float
    snr: float
    amplitude: float
    phase: float
    status: int
    near_echo: bool
    is_rough: bool
    has_baseline: bool
    may_be_drift: bool
    is_unfinished: bool
    ripple: float
    trigger: float
    cycles: float
    most_cycles: float
    """Of the beat, on the chirp that has fewer and on the other."""
    score: float
    surprise: float
    """By how many deviations the beam's phase is noisier than the model says; see `_surprise`."""
    fault: int
    """That of its reference."""


def no_echo(status: int) -> tuple[Any, ...]:
    """The fields of a beam's `Result` that the kernel did not write."""
    unknown = dict.fromkeys((*_MEASURED, "ripple"), math.nan) | {"status": status}
    return tuple(unknown.get(field.name, 0) for field in dataclasses.fields(Result))


@inline
def count_points(echoes: NDArray[Any]) -> int:
    points = 0
    for echo in echoes:
        points += echo.status == VALID
    return points


@routine
def report(
    model: Model, beam: Beam, echoes: NDArray[Any], is_unfinished: bool, results: NDArray[Any]
) -> None:
    found, status, has_near = echoes[: beam.found], beam.status, False
    points = count_points(found)
    for echo in found:
        has_near |= echo.status == TOO_NEAR
        if echo.status == AMBIGUOUS or (echo.status == TOO_FAR and status == EMPTY):
            status = echo.status
    status = TOO_NEAR if has_near else status
    for place, result in enumerate(results):
        result.near_echo, result.is_unfinished = has_near, is_unfinished
        result.is_rough, result.has_baseline = beam.is_rough, beam.has_baseline
        result.may_be_drift = beam.may_be_drift
        result.ripple = beam.ripple if not beam.found else math.inf
        strongest = -1
        for k, echo in enumerate(found):
            is_stronger = strongest < 0 or echo.power > found[strongest].power
            if echo.status == VALID and is_stronger:
                strongest = k
        if strongest >= 0:
            _write(model, found[strongest], result)
            result.status, found[strongest].status = VALID, EMPTY
        elif place == 0 and beam.found:
            _write(model, found[0], result)
            result.status = status
        else:
            result.delay = result.doppler = result.delay_std = result.doppler_std = math.nan
            result.snr = result.amplitude = result.phase = math.nan
            result.cycles = result.most_cycles = math.nan
            result.trigger = result.score = result.surprise = 0.0
            is_open = beam.found and not (status == AMBIGUOUS and place == points)
            result.status = SKIPPED if is_unfinished else EMPTY if is_open else status
        result.fault = 0
        if result.status == AMBIGUOUS or beam.is_rough:
            result.surprise = MOST_SURPRISE


@routine
def _write(model: Model, echo: Reading, result: Result) -> None:
    rate, beat = model.sample_rate, echo.beat_variance
    result.delay, result.doppler = echo.delay / rate, (echo.doppler - model.offset) * rate
    result.delay_std = math.sqrt(echo.delay_variance + beat / (2 * model.rate**2)) / rate
    result.doppler_std = math.sqrt(echo.doppler_variance + model.moving * beat / 2) * rate
    result.trigger, result.score, result.surprise = echo.trigger, echo.score, _surprise(model, echo)
    result.cycles, result.most_cycles = cycles_of(model, echo)
    result.phase = 2 * math.pi * wrapped(echo.phase)
    result.snr, result.amplitude = echo.power / echo.noise, math.sqrt(echo.power * (1 + model.real))


@inline
def _surprise(model: Model, echo: Reading) -> float:
    least = _OFF_TRIGGER if echo.trigger and not model.jitter else -MOST_SURPRISE
    return min(max(echo.doubt, least), MOST_SURPRISE)
