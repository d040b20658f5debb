"""The sweep's shape, its direction and where in it a beam starts."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import fftconvolve

from fmcw_lidar_ros.estimation.phases import phasor
from fmcw_lidar_ros.sensor.ambiguity import nyquist_delay
from fmcw_lidar_ros.sensor.sensor import (
    Sensor,
    chirps_per_period,
    sample_times,
    sweep_period,
    to_delay,
)
from fmcw_lidar_ros.survey.spectra import (
    Records,
    analytic,
    centred,
    power_of,
    short_spectra,
    signal_share,
)
from fmcw_lidar_ros.survey.trial import SUMS_IN_A_CHIRP, Beams, Trial, echo_phase, try_out
from fmcw_lidar_ros.survey.turns import find_dips, first_turn

TURNING_SHAPES = ("triangular", "sinusoidal", "smooth_stair")
# An echo shows a turn half its delay late. These are tried, in delays at which a beat aliases.
_LAGS = (0.25, 0.8, 2.0)
# That delay may outlast a chirp, so what is counted in it stops at these shares of a chirp.
_MAX_LAG, _MAX_BLIND_LAG, _MAX_SIDE_STEP = 1 / 6, 1 / 8, 1 / 16
_BLIND_STARTS = 12  # Tried over a chirp, and as many about a dip, if the likely ones fail.
_ENOUGH_EXPLAINED = 0.7  # Of the power over the noise. Settings that reach it end the search.
_MAX_ROUNDS = 3  # Of each refinement; every round estimates the beams again.
_SUBSAMPLES = 4  # A trigger is found to a quarter of a sample.
_AS_GOOD = 0.995  # A trigger at 0 is kept if it explains this share of what the best does.
# The beat's first harmonic over a chirp is 1/3 for a sinusoid, and 0 for a ramp.
_MIN_SINUSOID_HARMONIC = 0.2
_MAX_GRID_SIZE, _GRID_BEAMS = 400, 6  # They keep the fine search to a few seconds.
_FAR = 0.125  # Of a chirp. A later echo spends much of a beam in its turns.
_NEAR_TURN = 0.015  # Of a chirp. With a reference, the estimator finds a nearer turn itself.
_BLOCKS_IN_A_CHIRP = 3  # Longer blocks gather more of a weak echo, but bear less error in its beat.
_HOPS_IN_A_BLOCK = 3  # A round of refinement moves the turns by one hop at most.
_CHIRP_SLACK = 0.01  # A chirp that lacks this share is whole, as n samples have only n - 1 steps.
_RAMP_WIDTH = 1024  # Samples in a window. More tell the sign of a slower beat, but are noisier.


def align(
    sensor: Sensor, beams: Beams, shapes: Sequence[str], show: Callable[[float], object]
) -> Trial:
    """The settings under which the echoes explain most. The trigger is within half a chirp of 0.

    A symmetric sweep that starts on its way down is one that starts upwards with I and Q swapped.
    """
    few, chirp, rate = beams.some(), sensor.chirp_duration, sensor.sample_rate
    dip, delay = first_turn(find_dips(beams.signal), chirp * rate), nyquist_delay(sensor)
    likely, others = np.zeros(1), (np.arange(_BLIND_STARTS) + 0.5) / _BLIND_STARTS * chirp
    if dip is not None:
        lags = np.unique(np.minimum(np.multiply(_LAGS, delay), _MAX_LAG * chirp))
        likely = np.append(likely, lags - dip / rate)
        blind_lags = np.linspace(-1, 2, _BLIND_STARTS) * min(delay, _MAX_BLIND_LAG * chirp)
        others = np.append(others, blind_lags - dip / rate)
    swaps = [False] if sensor.real_valued else [False, True]
    if chirps_per_period(sensor) == 1:  # Backwards, a ramp fits as well at another range.
        swaps = [is_backwards(sensor, beams.signal)]
        sensor = dataclasses.replace(sensor, swap_iq=swaps[0])
    enough, best = _ENOUGH_EXPLAINED * signal_share(few.signal), try_out(sensor, few)
    rounds = list(itertools.product((likely, others), shapes))
    for done, (starts, shape) in enumerate(rounds, 1):
        trials = (
            try_out(sensor, few, modulation=shape, swap_iq=swap, trigger_delay=float(start))
            for swap in swaps
            for start in _wrap(starts, chirp)
        )
        best = max(best, _refine(max(trials, key=_score), few), key=_score)
        show(done / len(rounds))
        if best.score >= enough:
            break
    # A turn that is a little off can be made up for by another alias, so look on both sides.
    for swap, side in itertools.product(swaps, (-1, 0, 1)):
        start = best.sensor.trigger_delay + side * min(delay / 2, _MAX_SIDE_STEP * chirp)
        near = try_out(best.sensor, few, swap_iq=swap, trigger_delay=start)
        best = max(best, _refine(near, few) if near.score > best.score / 2 else near, key=_score)
    best = _other_aliases(best, few)
    if best.score < enough and _is_far(best) and _grid_size(sensor) <= _MAX_GRID_SIZE:
        best = max(best, _grid_search(best.sensor, few, swaps), key=_score)
    at_zero = try_out(best.sensor, few, trigger_delay=0.0)
    # A flyback changes so little of a beam that noise may favour any place for it.
    is_chance = chirps_per_period(sensor) == 1 and dip is None and best.score < enough
    return at_zero if is_chance or at_zero.score >= _AS_GOOD * best.score else best


def _other_aliases(best: Trial, beams: Beams) -> Trial:
    """The next alias shows its turns a Nyquist delay later, which a trigger can make up for."""
    chirp, delay = best.sensor.chirp_duration, nyquist_delay(best.sensor)
    for _ in range(_MAX_ROUNDS * (delay < chirp)):
        starts = best.sensor.trigger_delay + np.array([-delay, delay])
        trials = (try_out(best.sensor, beams, trigger_delay=float(start)) for start in starts)
        other = _refine(max(trials, key=_score), beams)
        if other.score <= best.score:
            break
        best = other
    return best


def _is_far(trial: Trial) -> bool:
    delays = to_delay(trial.sensor, trial.returns.range[trial.returns.valid])
    return bool(len(delays) and np.median(delays) > _FAR * trial.sensor.chirp_duration)


def _grid_size(sensor: Sensor) -> int:
    """A trigger that is a step off turns the phase by about a cycle within a coherent sum."""
    return math.ceil(sensor.bandwidth * sensor.chirp_duration / SUMS_IN_A_CHIRP)


def _grid_search(sensor: Sensor, beams: Beams, swaps: Sequence[bool]) -> Trial:
    """A far echo's range makes up for most of a wrong trigger, so only a fine search finds it."""
    chirp, fewer = sensor.chirp_duration, beams.some(_GRID_BEAMS)
    count = _grid_size(sensor)
    starts = _wrap(np.arange(count) / count * chirp, chirp).tolist()
    trials = (try_out(sensor, fewer, swap_iq=s, trigger_delay=t) for s in swaps for t in starts)
    best = try_out(max(trials, key=_score).sensor, beams)
    for step in chirp / count / 2 ** np.arange(1, _MAX_ROUNDS + 1):
        near = (best.sensor.trigger_delay + side * float(step) for side in (-1, 1))
        best = max(best, *(try_out(best.sensor, beams, trigger_delay=t) for t in near), key=_score)
    return _refine(best, beams)


def _score(trial: Trial) -> float:
    return trial.score


def _wrap(times: Records, chirp: float) -> Records:
    return np.asarray((times + chirp / 2) % chirp - chirp / 2)


def _refine(trial: Trial, beams: Beams) -> Trial:
    """Move the turns to where these echoes explain most, and fit the echoes again."""
    for _ in range(_MAX_ROUNDS * bool(trial.score)):
        sensor = trial.sensor
        start = sensor.trigger_delay * sensor.sample_rate + _best_shift(trial, beams.signal)
        better = try_out(
            sensor,
            beams,
            trigger_delay=round(start * _SUBSAMPLES) / _SUBSAMPLES / sensor.sample_rate,
        )
        if better.score <= trial.score:
            break
        trial = better
    return trial


def _best_shift(trial: Trial, signal: Records) -> float:
    """In samples. Short blocks of each beam are correlated with its echo's model."""
    sensor, length = trial.sensor, signal.shape[1]
    span = int(min(sensor.chirp_duration * sensor.sample_rate, length) / _BLOCKS_IN_A_CHIRP)
    reach, energy = span // _HOPS_IN_A_BLOCK, []
    values = centred(signal[trial.returns.valid])
    blocks = sliding_window_view(values, span, axis=1)[:, ::reach] * np.hanning(span)
    # The model is conjugated, and so are swapped samples.
    reverse = (blocks.conj() if sensor.swap_iq else blocks)[..., ::-1].astype(np.complex64)
    for part in range(_SUBSAMPLES):
        time = (
            sample_times(sensor, length + 2 * reach)
            + (part / _SUBSAMPLES - reach) / sensor.sample_rate
        )
        model = phasor(-echo_phase(sensor, trial.returns, time)).astype(np.complex64)
        wider = sliding_window_view(model, span + 2 * reach, axis=1)[:, ::reach]
        energy.append(power_of(fftconvolve(wider, reverse, "valid", axes=-1)).sum(axis=(0, 1)))
    return float(np.transpose(energy).argmax() / _SUBSAMPLES - reach)


def align_by_reference(sensor: Sensor, reference: Records, shapes: Sequence[str]) -> Sensor:
    """A reference needs no fit, and its sweep may be too bent for one."""
    rate, chirp = sensor.sample_rate, sensor.chirp_duration * sensor.sample_rate
    values = analytic(reference)
    steps = (values[:, 1:] * values[:, :-1].conj()).sum(axis=0)
    beat = np.angle(steps * np.exp(-2j * np.pi * sensor.frequency_offset / rate))
    dip, speed = None, np.abs(beat[: int(len(beat) / chirp + _CHIRP_SLACK) * int(chirp)])
    if chirps_per_period(sensor) == 2 and len(speed):
        swing = speed @ np.exp(2j * np.pi * np.arange(len(speed)) / chirp) / speed.sum()
        if abs(swing) > _MIN_SINUSOID_HARMONIC:
            dip = float(np.angle(-swing)) / (2 * np.pi) * chirp
            sensor = dataclasses.replace(sensor, modulation=shapes[len(shapes) > 1])
    if dip is None and len(reference) * sensor.periods > 1:
        dip = first_turn(find_dips(reference), chirp)
    if dip is not None and sensor.periods >= 1:
        start = _wrap(np.array(sensor.reference_delay * rate / 2 - dip), chirp)
        if abs(start) > _NEAR_TURN * chirp:
            sensor = dataclasses.replace(sensor, trigger_delay=round(float(start)) / rate)
    is_up = sample_times(sensor, len(beat)) % sweep_period(sensor) < sensor.chirp_duration
    is_swapped = not sensor.real_valued and np.median(beat[is_up]) < 0
    return dataclasses.replace(sensor, swap_iq=bool(is_swapped))


def is_backwards(sensor: Sensor, signal: Records) -> bool:
    """Whether the beats of one ramp are mostly negative, as no near target's are."""
    if sensor.real_valued:
        return False
    width = min(signal.shape[1], _RAMP_WIDTH)
    peaks = power_of(short_spectra(signal, width, 1)).sum(axis=1).argmax(axis=-1) / width
    return bool(np.median((peaks - sensor.frequency_offset / sensor.sample_rate) % 1) > 0.5)
