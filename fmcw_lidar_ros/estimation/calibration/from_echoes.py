"""Measure the sweep from echoes: what the estimator learns from its stream, run once and in full.

A scene with depth gives the scale too. One still target does not, so its range must be stated.
"""

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.background import MIN_BEAMS, Beams, as_beams
from fmcw_lidar_ros.estimation.calibration.noise_delay import delay_from_noise
from fmcw_lidar_ros.estimation.calibration.result import TOLERANCE, Calibration
from fmcw_lidar_ros.estimation.iff.model import Model, make_model
from fmcw_lidar_ros.estimation.learning.beliefs import Beliefs, Sample
from fmcw_lidar_ros.estimation.learning.echoes import Echoes, carriers, tamed
from fmcw_lidar_ros.estimation.learning.laser import Trial, echoes_of, learn_laser
from fmcw_lidar_ros.estimation.learning.learned import REVERSED
from fmcw_lidar_ros.estimation.learning.receiver import with_background
from fmcw_lidar_ros.estimation.learning.sweep_error import (
    SCALE,
    TRIGGER,
    SweepError,
    stated_frequency,
)
from fmcw_lidar_ros.estimation.learning.sweep_fit import CONVERGED, SweepFit, fit_sweep
from fmcw_lidar_ros.estimation.measured_sweep import LEAST_FRINGES
from fmcw_lidar_ros.estimation.method import Channels, EstimatorSettings
from fmcw_lidar_ros.estimation.phases import phase_steps, wrap
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.ambiguity import beam_chirp_rates
from fmcw_lidar_ros.sensor.sensor import (
    Sensor,
    kept_samples,
    range_per_delay,
    sample_times,
    sweep_of,
    sweep_period,
    to_delay,
    to_range,
    to_velocity,
)
from fmcw_lidar_ros.sensor.sweeps import Floats

_SCENE_ECHOES = 2048
_SCALE_TOLERANCE = 1e-3
_STEPS = 12
_GROUPS, _LARGEST_GROUP = 16, 512  # Beams of one target are merged into so many, to gain SNR.
_SAME_ECHO = 1.4  # By this factor, the beams' common waveform must stand over the next.
_HAS_ECHO = 0.08  # Of the usual share of that waveform in a beam.
_MOST_MISFIT = 5.0  # Times the noise of a single beam.
_FASTEST_REAL_BEAT = 0.42  # Cycles a sample. That leaves room for the bend.
_ROUGHNESS = 5e-5  # Of the bandwidth. In trials, a bend's polynomials missed about so much.
_STILL = 1.2  # Times the misfit of a target that may move.
_NOT_THE_TARGET = (
    "the beat is not that of a target at {:.4g} m; check that range, sensor.bandwidth, "
    "sensor.trigger_delay and sensor.internal_path_length"
)
_WIDEST = 1.5  # Times the stated bandwidth, or over it. More is a slip in the config.


def calibrate_scene(sensor: Sensor, samples: NDArray[Any]) -> Calibration:
    """From checked samples of any scene. `sensor` has the intended sweep."""
    beliefs = Beliefs(EstimatorSettings(), SweepError(sensor), sensor.linewidth, None)
    trial = Trial.of(beliefs, Sample(Channels(samples, None, None), np.arange(len(samples))))
    trial = learn_laser(with_background(trial, None)[0])
    if trial.beliefs.is_reversed:
        raise InputError(REVERSED)
    trial = trial.but(sweep=_full_fit(trial).error)
    fit = _full_fit(trial)
    if not (trial.fits or fit.is_shared):
        raise InputError(
            "no sweep near the intended one fits the beams; check sensor.bandwidth, "
            "sensor.chirp_duration and sensor.trigger_delay, or give one still target's --range"
        )
    if fit.scale_std > _SCALE_TOLERANCE or not trial.beliefs.iff.model.max_trigger:
        raise InputError(
            "the scene has too little depth to give the sweep's scale; record echoes at many "
            "ranges, or one still target and give the target's --range"
        )
    advice = "take more beams or a scene with more depth, or give one still target's --range"
    delay = float(np.median(fit.delay)) / sensor.sample_rate
    return _result(fit, delay, len(fit.delay), advice)


def _full_fit(trial: Trial) -> SweepFit:
    beliefs, echoes = trial.beliefs, echoes_of(trial, _SCENE_ECHOES)
    fit = fit_sweep(beliefs.sweep, beliefs.iff.model, echoes, is_full=True) if echoes else None
    if not fit:
        raise InputError("too few beams hold a clear echo; take more, or a brighter scene")
    return fit


def calibrate_target(sensor: Sensor, samples: NDArray[Any], distance: float) -> Calibration:
    """From checked samples that all see one still target."""
    delay = _checked_delay(sensor, distance)
    model = make_model(sensor, EstimatorSettings())
    beams = as_beams(samples[:, : model.samples])
    beams = _with_common_echo(tamed(beams[np.isfinite(beams).all(axis=1)]), len(samples))
    noise_range = _range_from_noise(sensor, beams, delay)
    if noise_range and abs(noise_range[0] - distance) > 3 * noise_range[1]:
        distance, delay = noise_range[0], float(to_delay(sensor, noise_range[0]))
    groups = np.array_split(beams, max(min(_GROUPS, len(beams)), len(beams) // _LARGEST_GROUP))
    merged = tamed(np.array([_leading(each)[1][0] for each in groups], beams.dtype))
    model = dataclasses.replace(model, diffusion=model.diffusion * len(groups) / len(beams))
    zeros, error = np.zeros(len(merged)), SweepError(sensor)
    echoes = Echoes(merged, zeros + delay * model.sample_rate, zeros + model.offset, *[zeros] * 3)
    _check_polarity(sensor, model, echoes)
    advice = f"take more beams, a brighter target or less blanking, or {_advice(sensor)}"
    fit = _fit_target(error, model, echoes, distance)
    # A Doppler shift is hard to tell from a bend, so the target is still unless the beams object.
    still = _fit_target(error, dataclasses.replace(model, moving=False), echoes, distance)
    fit = still if still.is_shared and still.misfit < _STILL * fit.misfit else fit
    if not fit.is_shared or fit.misfit > _MOST_MISFIT * len(beams) / len(groups):
        raise InputError(_NOT_THE_TARGET.format(distance))
    doppler = wrap(float(np.median(fit.doppler)) - model.offset) * sensor.sample_rate
    return dataclasses.replace(
        _result(fit, delay, len(beams), advice),
        range=distance,
        noise_range=noise_range,
        velocity=float(to_velocity(sensor, doppler)),
    )


def _checked_delay(sensor: Sensor, distance: float) -> float:
    # Nearer than this the beat hardly turns, and cannot be told from the receiver's offset.
    least, most = 2 / sensor.bandwidth, sweep_period(sensor) - 2 / sensor.bandwidth
    if sensor.real_valued:  # The beat must also keep clear of its mirror image.
        rate = np.abs(beam_chirp_rates(sensor))
        fastest = _FASTEST_REAL_BEAT * sensor.sample_rate - abs(sensor.frequency_offset)
        least, most = LEAST_FRINGES / sensor.bandwidth, min(most, fastest / np.median(rate))
    if not least <= (delay := float(to_delay(sensor, distance))) <= most:
        near, far = to_range(sensor, [least, most])
        raise InputError(
            f"a target at {distance:g} m cannot determine the sweep: it must be between "
            f"{max(near, 0):.3g} and {far:.4g} m; {_advice(sensor)}"
        )
    return delay


def _advice(sensor: Sensor) -> str:
    # At cT / 22.5 the first harmonic to be lost is the 45th. A slow sweep loses none at any range
    # that can be set up, and 100 resolution cells are then enough.
    delay = min(sweep_period(sensor) / 22.5, 100 / sensor.bandwidth)
    return f"try about {max(float(to_range(sensor, delay)), 0.0):.3g} m"


def _leading(beams: Beams) -> tuple[Floats, Beams]:
    """Singular values and right vectors, the largest first."""
    values, vectors = np.linalg.eigh(beams @ beams.conj().T)
    values, vectors = np.sqrt(np.maximum(values[::-1], 1e-12 * values[-1])), vectors[:, ::-1]
    return values, vectors[:, :3].conj().T @ beams / values[:3, np.newaxis]


def _with_common_echo(beams: Beams, total: int) -> Beams:
    """The beams that hold the echo which most share. A real one is a cosine and a sine."""
    rank = 1 + np.isrealobj(beams)
    if len(beams) < (MIN_BEAMS if rank == 1 else rank + 1):
        raise InputError(
            f"calibration needs at least {MIN_BEAMS} beams, but there are {len(beams)}"
        )
    values, waveforms = _leading(beams[:: -(-len(beams) // _LARGEST_GROUP)])
    if values[0] < _SAME_ECHO * values[rank]:
        if values[0] > _SAME_ECHO**2 * np.median(values):
            raise InputError("the beams see many ranges; stop the scanner, or leave out --range")
        raise InputError(
            f"few of the {total} beams hold the same echo; hold the beam still on a bright "
            "target, and check the sweep's period and trigger"
        )
    shares = np.sum(np.abs(beams @ waveforms[:rank].conj().T) ** 2, axis=1)
    return np.asarray(beams[shares > _HAS_ECHO * np.quantile(shares, 0.75)])


def _range_from_noise(sensor: Sensor, beams: Beams, delay: float) -> tuple[float, float] | None:
    if sensor.real_valued or sensor.periods < 1:
        return None
    kept = kept_samples(sensor, beams.shape[1]) > 0
    steps = phase_steps(beams)
    noise = wrap(steps - np.angle(np.exp(2j * np.pi * steps).sum(axis=0)) / (2 * np.pi))
    noise = (noise - noise.mean(axis=0)) * (used := kept[1:] & kept[:-1])
    noise /= noise.std(axis=1, keepdims=True) + 1e-9
    if not (found := delay_from_noise(noise, used, delay * sensor.sample_rate)):
        return None
    measured, deviation = np.divide(found, sensor.sample_rate)
    return float(to_range(sensor, measured)), float(deviation * range_per_delay(sensor))


def _check_polarity(sensor: Sensor, model: Model, echoes: Echoes) -> None:
    if not model.real:
        seen, own = phase_steps(echoes.beams), phase_steps(carriers(sensor, model, echoes))
        right, swapped = (np.cos(2 * np.pi * (own - each)).mean() for each in (seen, -seen))
        if swapped > max(right, 0.5):
            raise InputError(REVERSED)


def _fit_target(error: SweepError, model: Model, echoes: Echoes, distance: float) -> SweepFit:
    for step in range(_STEPS):
        if not (fit := fit_sweep(error, model, echoes, is_full=True, is_pinned=True)):
            raise InputError(
                "the echo is too weak to calibrate; take more beams or a brighter target"
            )
        error, echoes = fit.error, echoes._replace(doppler=fit.doppler)
        if not 1 / _WIDEST < 1 + error.values[SCALE] < _WIDEST:
            raise InputError(_NOT_THE_TARGET.format(distance))
        if step and fit.gain < CONVERGED / 10:
            break
    assert fit
    return fit


def _result(fit: SweepFit, delay: float, beams: int, advice: str) -> Calibration:
    stated, learned = fit.error.stated, fit.error.sensor
    uncertainty = math.hypot(_uncertainty(fit), _ROUGHNESS * stated.bandwidth)
    if uncertainty > TOLERANCE * stated.bandwidth:
        raise InputError(
            f"the beams cannot determine the sweep: they leave "
            f"{uncertainty / stated.bandwidth:.2%} of the bandwidth unknown, and the limit is "
            f"{TOLERANCE:.2%}; {advice}"
        )
    late = learned.trigger_delay - stated.trigger_delay  # The table takes that up.
    time, sweep = sample_times(stated), sweep_of(learned)
    beat = sweep.frequency(time + late) - sweep.frequency(time + late - delay)
    table = fit.error.table() - [late, 0]
    table[:, 1] -= np.mean(table[:, 1] - stated_frequency(stated, table[:, 0]))
    return Calibration(table, uncertainty, None, None, 0.0, beams, delay, time, beat)


def _uncertainty(fit: SweepFit) -> float:
    """The RMS of the sweep's error where beams show it, but for its mean and its scale."""
    stated = fit.error.stated
    time, columns = fit.error.derivatives()
    frequency = fit.error.table()[:, 1] / stated.sample_rate
    columns = np.insert(columns, TRIGGER, np.gradient(frequency, time), axis=1)
    since = (time / stated.sample_rate - stated.trigger_delay) % sweep_period(stated)
    columns = columns[since < stated.periods * sweep_period(stated)]
    known = np.column_stack([columns[:, SCALE], np.ones(len(columns))])
    columns -= known @ np.linalg.lstsq(known, columns, rcond=None)[0]
    return math.sqrt(np.sum(columns @ fit.covariance * columns) / len(columns)) * stated.sample_rate
