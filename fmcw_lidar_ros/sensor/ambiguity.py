"""Which ranges and velocities a sweep can tell apart."""

import math
import warnings
from typing import NamedTuple

import numpy as np

from fmcw_lidar_ros.sensor.sensor import (
    Sensor,
    range_per_delay,
    sample_times,
    samples_per_period,
    sweep_of,
    sweep_period,
    turning_points,
)
from fmcw_lidar_ros.sensor.sweeps import Floats

# Two beams count as alike if they differ by less than two phase steps of half a cycle would.
_ALIKE_CYCLES_SQUARED = 0.5
_POINTS_PER_PERIOD = 1024
# A bent ramp stays within this share of its rate. Its bend is never known well enough to use.
_OTHER_RATE = 0.5
_STRAIGHT = 0.01  # A straight ramp stays within this share of its rate.
# A chirp with less than these shares of a period is a flyback, or makes the sweep lopsided.
_FLYBACK_SHARE, _LOPSIDED_SHARE = 0.12, 0.4
# The search resolves a lopsided sweep that spans at most so many sample rates. A correlation of
# I/Q resolves a flyback within either pair of a span and cycles a sample squared. In trials, wider
# or steeper ones gave the wrong alias.
_LOPSIDED_SPAN = 25.0
_FLYBACK_LIMITS = ((25.0, 0.4), (110.0, 0.13))


class Space(NamedTuple):
    """The ranges and velocities that a method reports without aliasing."""

    range: float
    """Metres."""
    velocity: float
    """The greatest speed, m/s."""
    rhombus: bool = False
    """That speed holds at one range only, and falls to zero at the far end."""


def beam_chirp_rates(sensor: Sensor) -> Floats:
    """The chirp rate in Hz/s at even steps along a beam.

    It comes from differences of the frequency, since the slopes of a measured table are noisy.
    """
    length = min(sensor.samples_per_beam / sensor.sample_rate, sweep_period(sensor))
    time, step = np.linspace(0, length, _POINTS_PER_PERIOD // 4 + 1, retstep=True)
    return np.asarray(np.diff(sweep_of(sensor).frequency(time + sensor.trigger_delay)) / step)


def separates_velocity(sensor: Sensor) -> bool:
    """Whether a beam holds two chirp rates. On one ramp, a Doppler shift looks like a delay."""
    rates, share = beam_chirp_rates(sensor), _shorter_chirp_share(sensor)
    span, ramp = sensor.bandwidth / sensor.sample_rate, np.median(rates)
    off_ramp = np.abs(rates - ramp)
    is_mostly_straight = np.median(off_ramp) < _STRAIGHT * abs(ramp)
    if share < _FLYBACK_SHARE:
        flyback = share * samples_per_period(sensor)
        is_gentle = any(span < min(most, rate * flyback) for most, rate in _FLYBACK_LIMITS)
        if is_gentle and _is_plain_iq(sensor):
            return True
    elif share < _LOPSIDED_SHARE and span > _LOPSIDED_SPAN and is_mostly_straight:
        return False
    return bool(np.mean(off_ramp > _OTHER_RATE * abs(ramp)) > _FLYBACK_SHARE)


def _is_plain_iq(sensor: Sensor) -> bool:
    """Whether a sensor is of the paper's kind: I and Q of whole periods of a known sweep."""
    extras = sensor.real_valued or sensor.reference_delay or sensor.frequency_offset
    return not extras and sensor.periods >= 1


def _shorter_chirp_share(sensor: Sensor) -> float:
    """The share of a period that the shorter of its two chirps takes."""
    low, high = turning_points(sensor) / sweep_period(sensor)
    return float(min((high - low) % 1, (low - high) % 1))


def warn_if_ambiguous(sensor: Sensor, span: float = math.inf, distance_only: bool = False) -> None:
    """Warn if two targets less than `span` metres apart can give the same samples."""
    apart = range_per_delay(sensor) * repeat_delay(sensor, distance_only)
    if apart < min(span, 0.999 * sensor.max_range):
        warnings.warn(
            f"this sweep cannot tell apart ranges that differ by {apart:.4g} m; "
            "keep max_range - min_range below that, or use another sweep",
            stacklevel=4,
        )


def repeat_delay(sensor: Sensor, distance_only: bool = False) -> float:
    """The least extra delay in s that, with some Doppler shift, leaves a beam as it was.

    It is one period for a good sweep. It is less if the sweep repeats within its period, or if it
    is made of straight ramps whose beats alias while their turns pass between two samples.
    """
    sweep, period = sweep_of(sensor), sweep_period(sensor)
    time = sample_times(sensor)
    steps = np.diff(sweep.phase(time))
    # The second limit keeps a narrow sweep, which is only imprecise, from counting.
    limit = min(_ALIKE_CYCLES_SQUARED, 1e-3 * len(steps) * float(steps.var()))
    for delay in sorted(_suspect_delays(sensor)):
        turn = np.exp(2j * np.pi * (steps - np.diff(sweep.phase(time - delay))))
        if not distance_only:
            turn *= turn.mean().conjugate()
        if delay < period and np.sum((np.angle(turn) / (2 * np.pi)) ** 2) <= limit:
            return delay
    return period


def _suspect_delays(sensor: Sensor) -> set[float]:
    """Those at which the sweep repeats, or at which the beat of a ramp is the sample rate."""
    sweep, period = sweep_of(sensor), sweep_period(sensor)
    time = _times_in_period(sensor)
    harmonic = int(np.abs(np.fft.rfft(sweep.frequency(time))[1:]).argmax()) + 1
    delays = {period / repeats for repeats in range(2, harmonic + 1) if harmonic % repeats == 0}
    rate = sweep.chirp_rate(time)
    sides = rate[rate > 0], rate[rate < 0]
    up, down = (float(np.median(side)) if side.size else 0.0 for side in sides)
    for slope in (up - down, up, -down):
        if slope > 0:
            delays.add(sensor.sample_rate / slope)
    return delays


def _times_in_period(sensor: Sensor) -> Floats:
    return (np.arange(_POINTS_PER_PERIOD) + 0.5) * (sweep_period(sensor) / _POINTS_PER_PERIOD)


def basin_width(sensor: Sensor) -> float:
    """The width in s of the likelihood's rhombus around the true delay: the paper's delta tau.

    At its corners the beat frequency is wrong by half the sample rate.
    """
    sweep, period = sweep_of(sensor), sweep_period(sensor)
    time = _times_in_period(sensor)
    frequency = sweep.frequency(time)

    def aliases(delay: float) -> bool:
        # A quantile, not the maximum, so that a sawtooth's brief flyback does not set the width.
        error = np.quantile(np.abs(frequency - sweep.frequency(time - delay)), 0.97)
        return bool(error >= sensor.sample_rate / 2)

    high = min(period / 4, period * sensor.sample_rate / sensor.bandwidth / 256)
    while high < period / 4 and not aliases(high):
        high = min(2 * high, period / 4)
    low = high / 2
    for _ in range(12):
        middle = (low + high) / 2
        low, high = (low, middle) if aliases(middle) else (middle, high)
    return 2 * high


def nyquist_delay(sensor: Sensor) -> float:
    """The delay in s at which the beat of a still target is typically half the sample rate."""
    rate = float(np.quantile(np.abs(beam_chirp_rates(sensor)), 0.75))
    return min(sensor.sample_rate / (2 * max(rate, 1.0)), sweep_period(sensor))


def sweep_space(sensor: Sensor) -> Space:
    """What a fit of the whole waveform covers. On one ramp that is still targets only."""
    joint = separates_velocity(sensor)
    delay = repeat_delay(sensor, distance_only=not joint)
    if sensor.real_valued and joint:
        # The mirror image of an echo is nearly that of one as much less than a period late.
        delay = min(delay, sweep_period(sensor) / 2)
    elif sensor.real_valued:
        # On one ramp a real beat folds at every multiple of half the sample rate.
        rate = float(np.median(beam_chirp_rates(sensor)))
        room = -math.copysign(1, rate) * sensor.frequency_offset % (sensor.sample_rate / 2)
        delay = min(delay, (room or sensor.sample_rate / 2) / abs(rate))
    elif not joint:
        # Only the flyback tells a ramp's aliases apart, and a real laser's is not to be relied on.
        delay = min(delay, 2 * nyquist_delay(sensor))
    return Space(range_per_delay(sensor) * delay, sensor.max_velocity if joint else 0.0)
