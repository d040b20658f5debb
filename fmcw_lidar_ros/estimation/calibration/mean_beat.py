"""The beat frequency that many beams of one still target share, whatever their phases."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import make_interp_spline

from fmcw_lidar_ros.estimation.phases import phase_steps, wrap
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.sensor import (
    SPEED_OF_LIGHT,
    Sensor,
    sample_times,
    samples_per_period,
    sweep_of,
    sweep_period,
)
from fmcw_lidar_ros.sensor.sweeps import Floats

MIN_BEAMS = 16
# With more noise than this in a mean step, in cycles, unwrapping could slip.
_MAX_STEP_NOISE = 0.03


class MeanBeat(NamedTuple):
    steps: Floats
    """Cycles a sample, aliased."""
    noise: Floats
    """Each good beam's steps about that mean; zero where blanked."""
    weights: Floats
    """Each good beam's share in the mean."""


def mean_beat(
    sensor: Sensor, beams: NDArray[np.complex128], used: NDArray[np.bool_], delay: float
) -> MeanBeat:
    """Average the phase steps of the beams that hold the echo. `used` marks unblanked steps."""
    total = len(beams)
    if total < MIN_BEAMS:
        raise InputError(f"calibration needs at least {MIN_BEAMS} beams, but there are {total}")
    beams = beams[np.isfinite(beams).all(axis=1) & (beams != beams[:, :1]).any(axis=1)]
    _check_count(len(beams), total)
    steps = phase_steps(beams - _offset(beams))
    turns = np.exp(2j * np.pi * steps)
    summed = turns.sum(axis=0)
    # Each beam is held against the others only, or noise would agree with itself.
    agreement = np.cos(np.angle(turns * (summed - turns).conj()))[:, used].mean(axis=1)
    good = agreement > max(3 / np.sqrt(used.sum()), 0.5 * np.quantile(agreement, 0.9))
    _check_count(int(good.sum()), total)
    mean = np.angle(turns[good].sum(axis=0)) / (2 * np.pi)
    noise = wrap(steps[good] - mean) * used
    weights = 1 / (np.mean(noise**2, axis=1) + 1e-18)
    weights /= weights.sum()
    # A plain mean of the steps lets the additive noise in them cancel from one to the next.
    shift = weights @ noise
    noise -= shift
    if np.sqrt(np.median((weights**2 @ noise**2)[used])) > _MAX_STEP_NOISE:
        raise InputError("the echo is too weak to calibrate; take more beams or a brighter target")
    _check_one_range(sensor, noise, used, delay)
    return MeanBeat(mean + shift, noise, weights)


def beat_harmonics(
    sensor: Sensor, time: Floats, steps: Floats, noise: Floats, weights: Floats
) -> tuple[NDArray[np.complex128], Floats]:
    """The Fourier coefficients of smooth `steps` in Hz, and their variance."""
    period, periods = sweep_period(sensor), math.floor(sensor.periods)
    points = round(samples_per_period(sensor))
    grid = time[0] + np.arange(points * periods) * (period / points)
    inside = time < time[0] + periods * period - 0.01 / sensor.sample_rate
    rows = np.vstack([steps, steps, noise])[:, inside]
    # The line back to the first step covers the one that a beam of whole periods lacks.
    knots = np.append(time[inside], time[0] + periods * period)
    even = make_interp_spline(knots, np.hstack([rows, rows[:, :1]]), k=1, axis=1)(grid)
    folded = even.reshape(len(rows), periods, points).mean(axis=1)
    after = np.searchsorted(knots, grid[:points] + 0.01 / sensor.sample_rate)
    blanked = np.diff(knots)[after - 1] * sensor.sample_rate > 4
    # Two ways of bridging the blanked time differ by about as much as either is wrong.
    _bridge(folded[1:], blanked, 0.5)
    _bridge(folded[:1], blanked, 1.0)
    spectra = np.fft.rfft(folded)[:, : points // 2] * (sensor.sample_rate / points)
    variance = weights**2 @ np.abs(spectra[2:]) ** 2 + np.abs(spectra[1] - spectra[0]) ** 2 / 4
    shift = np.exp(-2j * np.pi * np.arange(spectra.shape[1]) * time[0] / period)
    return spectra[1] * shift, variance


def _bridge(rows: Floats, blanked: NDArray[np.bool_], reach: float) -> None:
    """Fill each gap of periodic rows with a cubic, fitted to `reach` gap lengths on either side."""
    points = len(blanked)
    for start in np.flatnonzero(blanked & ~np.roll(blanked, 1)):
        length = int(np.roll(blanked, -start).argmin())
        side = max(round(reach * length), 4)
        near = np.r_[-side:0, length : length + side]
        fit = np.linalg.pinv(np.vander(near / length, 4))
        fill = np.vander(np.arange(length) / length, 4)
        known = rows[:, (start + near) % points]
        rows[:, (start + np.arange(length)) % points] = known @ fit.T @ fill.T


def _offset(beams: NDArray[np.complex128]) -> complex:
    """The common centre of the circles that the beams draw, each with its own radius.

    The mean would not do: a beat that aliases to near 0 Hz has one of its own.
    """
    middle = complex(np.median(beams.real), np.median(beams.imag))
    power = np.abs(beams - middle) ** 2
    tame = power <= 25 * np.quantile(power, 0.9, axis=1, keepdims=True)  # Leaves out wild samples.
    spread = (beams - beams.mean(axis=1, keepdims=True, where=tame)) * tame
    axes = np.ascontiguousarray(spread).view(np.float64).reshape(-1, 2)
    x, y = np.linalg.lstsq(axes.T @ axes, axes.T @ power.ravel() / 2, rcond=None)[0]
    return middle + complex(x, y)


def _check_count(good: int, total: int) -> None:
    if good < max(MIN_BEAMS, total / 4):
        raise InputError(
            f"only {good} of {total} beams hold the same echo; hold the beam still on a bright "
            "target, and check the sweep's period and trigger"
        )


def _check_one_range(sensor: Sensor, noise: Floats, used: NDArray[np.bool_], delay: float) -> None:
    time = sample_times(sensor, len(used) + 1)
    slope = np.diff(sweep_of(sensor).frequency(time - delay)) * used
    delays = noise @ slope / (slope @ slope)
    # Differences between neighbours are blind to the smooth trace of another range.
    by_chance = np.diff(noise[:, used]).std() / np.sqrt(2 * slope @ slope)
    if delays.std() > max(3 * by_chance, 0.25 / sensor.bandwidth):
        raise InputError(
            f"the beams see ranges that differ by {delays.std() * SPEED_OF_LIGHT / 2:.2g} m RMS; "
            "stop the scanner, so that all see one still target"
        )
