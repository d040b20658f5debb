"""Compare whole explanations of some beams by the estimator's own likelihood.

An explanation is a sensor: the sweep's shape and period, the trigger, and the order of I and Q. One
replaces a plainer one only if it clearly beats that, and also explains the beams. Beams outside the
model are often fitted better by some wrong sensor, but are not explained by it.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.learning.beliefs import Beliefs, Sample
from fmcw_lidar_ros.estimation.learning.laser import Trial
from fmcw_lidar_ros.estimation.learning.sweep_error import SweepError
from fmcw_lidar_ros.estimation.method import Channels, EstimatorSettings
from fmcw_lidar_ros.estimation.samples import check_samples
from fmcw_lidar_ros.estimation.status import Status
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.ambiguity import separates_velocity
from fmcw_lidar_ros.sensor.sensor import (
    Sensor,
    chirps_per_period,
    sample_times,
    sweep_period,
    to_delay,
)
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.survey.linewidth import measure_linewidth
from fmcw_lidar_ros.survey.spectra import Records, leans_positive
from fmcw_lidar_ros.survey.trial import Beams, near_gate
from fmcw_lidar_ros.survey.turns import beats_of, find_dips, first_turn, slowest_beat

Progress = Callable[[float], object]

TURNING_SHAPES = ("triangular", "sinusoidal", "smooth_stair")
_STARTS = (0.25, -0.25, 0.5)  # In chirps. The estimator finds a trigger within an eighth of one.
_SCOUTING_BEAMS = 6  # On which each of those is tried.
_ROUNDS = 3  # Of moving the trigger to where the beams have put it.
_FINEST_STEP, _FINE_STEP, _COARSE_STEP = 0.25, 0.5, 8.0  # Of the search that follows, in samples.
_SURPRISE_WEIGHT = 0.01  # In fitness, as in learning.
# A clear lead holds in every beam or by so many standard errors, with this log-likelihood ratio.
_CLEAR_DEVIATIONS, _CLEAR_RATIO = 3.0, 10.0
_SAME_CELLS = 2.0  # A flyback splits a line, but does not move it.
_BROAD_LINE = 0.002  # Of the sample rate, as in learning.
_FASTEST = 0.25  # Of the sample rate, for a Doppler shift.
_FITS, _NEARLY, _MISFITS = 1.0, 2.5, 4.0  # A reading's surprise, in deviations.
_STRONG = 0.25  # The SNR from which a point explains its beam, however rough its phase.
_SHARE_OF_BEAMS = 0.25  # With fewer such readings, the sensor that gave them may be chance.
# The beat's first harmonic over a chirp is 1/3 for a sinusoid, and 0 for a ramp.
_MIN_SINUSOID_HARMONIC = 0.2
_NEAR_TURN = 0.015  # Of a chirp. Nearer triggers agree, and a reference needs no better one.


class Explanation(NamedTuple):
    sensor: Sensor
    beams: Beams
    results: NDArray[Any]
    """Each beam's first `Result`."""

    @classmethod
    def of(cls, sensor: Sensor, beams: Beams) -> "Explanation":
        is_still = not separates_velocity(sensor)
        settings = EstimatorSettings(max_range=near_gate(sensor), distance_only=is_still)
        signal = check_samples(sensor, beams.signal)
        reference = None if beams.reference is None else check_samples(sensor, beams.reference)
        sample = Sample(Channels(signal, reference, None), np.arange(len(beams.signal)))
        beliefs = Beliefs(settings, SweepError(sensor), sensor.linewidth, None)
        return cls(sensor, beams, Trial.of(beliefs, sample).results)

    def but(self, **changes: Any) -> "Explanation":
        return Explanation.of(dataclasses.replace(self.sensor, **changes), self.beams)

    def later(self, samples: float) -> "Explanation":
        rate = self.sensor.sample_rate
        steps = round((self.sensor.trigger_delay * rate + samples) / _FINEST_STEP)
        return self.but(trigger_delay=steps * _FINEST_STEP / rate)

    @property
    def scores(self) -> Floats:
        """Each beam's log-likelihood ratio, if its reading is a plain one.

        Any tone is also a fast target at no range, and a sweep that runs the other way fits as well
        at almost the whole reach, or at the highest speed.
        """
        delay, gate = self.results["delay"], near_gate(self.sensor) or math.inf
        is_plain = (delay * self.sensor.bandwidth > 1) & (delay < to_delay(self.sensor, gate))
        is_slow = np.abs(self.results["doppler"]) < _FASTEST * self.sensor.sample_rate
        is_plain &= is_slow.mean() >= _SHARE_OF_BEAMS
        return np.where(is_plain, np.maximum(self.results["score"], 0), 0.0)

    @property
    def fitness(self) -> Floats:
        """For each beam, on a scale on which strong and weak ones count alike."""
        misfit = _SURPRISE_WEIGHT * np.maximum(self.results["surprise"], 0) * (self.scores > 0)
        return np.asarray(np.log1p(self.scores) - misfit)

    @property
    def points(self) -> int:
        return int(self._is(Status.VALID).sum())

    @property
    def fits(self) -> bool:
        """Whether most beams have a reading that leaves only noise."""
        return bool(np.mean((self.scores > 0) & (self.results["surprise"] < _FITS)) > 0.5)

    @property
    def nearly_fits(self) -> bool:
        """The same, but for what a receiver's flaws leave. A reference shows its own sweep."""
        is_near = (self.scores > 0) & (self.results["surprise"] < _NEARLY)
        return self.explains and (self.beams.reference is not None or bool(is_near.mean() > 0.5))

    @property
    def explains(self) -> bool:
        if self.beams.reference is not None:  # It shows the sweep, even without a target.
            return not self._is(Status.UNUSABLE).all()
        is_strong = self._is(Status.VALID) & (self.results["snr"] > _STRONG)
        is_good = (self.results["surprise"] < _MISFITS) | is_strong
        return bool(np.mean(is_good & (self.scores > 0)) >= _SHARE_OF_BEAMS)

    def beats(self, other: "Explanation") -> bool:
        """Whether this one explains the beams, and clearly better."""
        gain = self.fitness - other.fitness
        is_steady = gain.mean() > _CLEAR_DEVIATIONS * gain.std() / math.sqrt(len(gain))
        is_steady |= gain.min() > 0
        is_large = np.sum(gain * np.maximum(self.scores, other.scores)) > _CLEAR_RATIO
        return bool(self.explains and is_large and (is_steady or not other.explains))

    def _is(self, status: Status) -> NDArray[np.bool_]:
        return np.asarray(self.results["status"] == status)


def _mean_fitness(explanation: Explanation) -> float:
    return float(explanation.fitness.mean())


def explain(
    sensor: Sensor, beams: Beams, shapes: Sequence[str], show: Progress = lambda share: None
) -> list[Explanation]:
    """One explanation for each of these shapes at the sensor's period, with the chosen one first.

    `shapes` come plainest first. A trigger is within half a chirp of 0, as a symmetric sweep that
    starts on its way down is one that starts upwards with I and Q swapped.
    """
    found: list[Explanation] = []
    for done, shape in enumerate(shapes, 1):
        chirp = sweep_period(sensor) / (1 if shape == "sawtooth" else 2)
        shaped: dict[str, Any] = {"modulation": shape, "chirp_duration": chirp}
        with contextlib.suppress(*[InputError] * bool(found)):  # No sensor has such a sweep.
            if found and found[0].fits and shape != "sawtooth":
                other = found[0].but(**shaped)
                other = _refined(other) if other.explains else other
            elif beams.reference is None:
                other = _with_start(dataclasses.replace(sensor, **shaped), beams)
            else:
                aligned = _by_reference(dataclasses.replace(sensor, **shaped), beams.reference)
                other = _with_linewidth(Explanation.of(aligned, beams))
            # A flyback in the middle of a period is how a sawtooth mimics a turn.
            is_mimic = shape == "sawtooth" and other.sensor.trigger_delay
            is_best = found and not is_mimic and other.beats(found[0])
            found.insert(0 if is_best else len(found), other)
        show(done / len(shapes))
    return found


def _with_start(sensor: Sensor, beams: Beams) -> Explanation:
    """With the trigger and the order of I and Q that are best, unless the plain ones will do."""
    plain = Explanation.of(dataclasses.replace(sensor, trigger_delay=0.0, swap_iq=False), beams)
    chirp = sensor.chirp_duration * sensor.sample_rate
    if chirps_per_period(sensor) == 1 or sensor.periods < 1:
        return _on_one_ramp(plain, chirp)
    best = _refined(plain)
    if not best.fits:
        # Under too narrow a line, phase noise hides where the turns are.
        broad = max(sensor.linewidth, _BROAD_LINE * sensor.sample_rate)
        is_smooth = sensor.modulation == "sinusoidal"
        turn = (
            slowest_beat(beams.signal, chirp, sensor.frequency_offset / sensor.sample_rate)[0]
            if is_smooth
            else first_turn(find_dips(beams.signal), chirp)
        )
        starts = [0.0, *np.multiply(_STARTS, chirp), *([_wrap(-turn, chirp)] if turn else [])]
        few, swaps = beams.some(_SCOUTING_BEAMS), {False, not sensor.real_valued}
        sensors = [
            dataclasses.replace(
                sensor, trigger_delay=start / sensor.sample_rate, swap_iq=swap, linewidth=broad
            )
            for swap in swaps
            for start in starts
        ]
        scout = max((_moved(Explanation.of(each, few)) for each in sensors), key=_mean_fitness)
        scouted = dataclasses.replace(scout.sensor, linewidth=sensor.linewidth)
        other = _refined(_with_linewidth(Explanation.of(scouted, beams)))
        best = other if other.beats(best) else best
    # The estimator fits a trigger to each beam, which leaves the right one little to gain.
    late = plain.results["trigger"] - best.sensor.trigger_delay * sensor.sample_rate
    is_agreed = np.mean((plain.results["trigger"] != 0) & (abs(late) < _NEAR_TURN * chirp)) > 0.5
    return best if best.beats(plain) or (is_agreed and best.explains) else _with_linewidth(plain)


def _on_one_ramp(plain: Explanation, chirp: float) -> Explanation:
    """Swapped, a ramp fits as well, so the nearer reading is taken. A flyback must mend the fit."""
    if not (plain.sensor.real_valued or leans_positive(plain.beams.signal)):
        both = plain, plain.but(swap_iq=True)
        plain = min(both, key=lambda e: np.median(np.where(e.scores, e.results["delay"], np.inf)))
    plain = _with_linewidth(plain)
    if plain.fits or plain.sensor.periods < 1:
        return plain
    turn = first_turn(find_dips(plain.beams.signal), chirp)
    if turn is None:
        return plain
    other = _climbed(plain.later(_wrap(-turn, chirp)), max(chirp / 32, _COARSE_STEP))
    cells = np.abs(other.results["delay"] - plain.results["delay"]) * plain.sensor.bandwidth
    is_mended = other.fits and np.mean(cells < _SAME_CELLS) > 0.5
    return other if is_mended and other.beats(plain) else plain


def _moved(explanation: Explanation) -> Explanation:
    """With the trigger where the estimator has found it in most beams, if that is better."""
    triggers = explanation.results["trigger"][explanation.scores > 0]
    if not triggers.any():
        return explanation
    moved = explanation.later(float(np.median(triggers[triggers != 0])))
    # With two echoes, a beam's score also depends on which of them it happens to read.
    return moved if moved.fits else max(explanation, moved, key=_mean_fitness)


def _refined(best: Explanation) -> Explanation:
    for _ in range(_ROUNDS):
        best, before = _moved(best), best
        if best is before:
            break
    best = _with_linewidth(best)
    if not (best.explains and best.sensor.trigger_delay):
        return best
    return _climbed(best, _FINE_STEP if best.fits else _COARSE_STEP)


def _with_linewidth(best: Explanation) -> Explanation:
    """Several echoes in a beam, or a steep filter, pass for phase noise, but then cost points."""
    linewidth = measure_linewidth(best.sensor, best.beams, best.results)
    if not linewidth or linewidth == best.sensor.linewidth:
        return best
    other = best.but(linewidth=linewidth)
    return other if other.points >= best.points else best


def _climbed(best: Explanation, step: float) -> Explanation:
    while step >= _FINEST_STEP:
        before, best = best, max(best, best.later(step), best.later(-step), key=_mean_fitness)
        step /= 2 if best is before or step < _COARSE_STEP else 1
    return best


def _wrap(time: float, chirp: float) -> float:
    return (time + chirp / 2) % chirp - chirp / 2


def _by_reference(sensor: Sensor, reference: Records) -> Sensor:
    """Under a measured sweep the likelihood hardly depends on the nominal one, so read that off."""
    rate, chirp = sensor.sample_rate, sensor.chirp_duration * sensor.sample_rate
    offset, dip = sensor.frequency_offset / rate, None
    if chirps_per_period(sensor) == 2:
        slowest, swing = slowest_beat(reference, chirp, offset)
        if swing > _MIN_SINUSOID_HARMONIC:
            dip, sensor = slowest, dataclasses.replace(sensor, modulation="sinusoidal")
    if dip is None and len(reference) * sensor.periods > 1:
        dip = first_turn(find_dips(reference), chirp)
    if dip is not None and sensor.periods >= 1:
        start = _wrap(sensor.reference_delay * rate / 2 - dip, chirp)
        if abs(start) > _NEAR_TURN * chirp:
            sensor = dataclasses.replace(sensor, trigger_delay=round(start) / rate)
    beat = beats_of(reference, offset).mean(axis=0)
    is_up = sample_times(sensor, len(beat)) % sweep_period(sensor) < sensor.chirp_duration
    is_swapped = not sensor.real_valued and np.median(beat[is_up]) < 0
    return dataclasses.replace(sensor, swap_iq=bool(is_swapped))
