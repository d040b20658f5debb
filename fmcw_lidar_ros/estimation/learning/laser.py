"""Learn the sweep, the clock and the laser's noise from a sample of beams.

The estimator reads the beams, a fit to those readings corrects the model, and so on in turn. A
change is kept only if the estimator's own likelihood of the beams rises.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.background import as_beams
from fmcw_lidar_ros.estimation.iff.model import Model
from fmcw_lidar_ros.estimation.learning.beliefs import Beliefs, Sample
from fmcw_lidar_ros.estimation.learning.clock import Clock, Numbers
from fmcw_lidar_ros.estimation.learning.echoes import Echoes, carriers, may_be_several, tamed
from fmcw_lidar_ros.estimation.learning.laser_noise import measure_laser_noise
from fmcw_lidar_ros.estimation.learning.sweep_error import SCALE, TRIGGER
from fmcw_lidar_ros.estimation.learning.sweep_fit import CONVERGED, SweepFit, fit_sweep
from fmcw_lidar_ros.estimation.phases import wrap
from fmcw_lidar_ros.estimation.status import Status
from fmcw_lidar_ros.inputs.errors import InputError

LEAST_ECHOES = 16
_MOST_ECHOES = 128  # The fit's error is then under a tenth of one beam's.
_PERIODS = 2  # Of a longer beam. The others would only cost resolution.
_STEPS = 10
_EXPLAINED = 0.5  # Of the mean surprise.
# Mean surprises. Speckle that changes within a beam leaves one between the two.
_FITS, CONTRADICTS = 1.0, 2.5
_BROAD_LINES = (0.002, 0.01)  # Of the sample rate. Each serves a line of up to three times as much.
_SURPRISE_WORTH = 0.002  # Of the score: about what a reading gains by fitting its own trigger.
_BY_CHANCE = 0.05  # Of the beams. A search may miss so many, and one would outweigh all the rest.
_SEARCH_BEAMS, _LEAST_VALID = 32, 0.25
_PRIOR_WORTH = 0.15  # A swap may gain 0.04 by a flaw of the turns, for a beat of fs / 2 more.
_EXTREME = 0.85  # Of the greatest speed or range.
_BETTER = 3.0  # Standard errors by which a far trigger or a swap must fit better.
# The laser's noise is learned if it differs by this factor, and by so many standard errors.
_NOISE_FACTOR, _NOISE_DEVIATIONS = 1.5, 4.0


class Trial(NamedTuple):
    """A sample as the estimator reads it under some beliefs."""

    beliefs: Beliefs
    sample: Sample
    results: NDArray[Any]
    """Each beam's first `Result`."""

    @classmethod
    def of(cls, beliefs: Beliefs, sample: Sample) -> "Trial":
        return cls(beliefs, sample, beliefs.measure(sample)[:, 0])

    @property
    def fitness(self) -> NDArray[np.float64]:
        """Each beam's log-likelihood ratio, on a scale where strong and weak ones count alike."""
        return np.asarray(np.log1p(np.maximum(self.results["score"], 0)))

    @property
    def odds(self) -> NDArray[np.float64]:
        """The fitness with a prior for near and slow targets, on its scale."""
        model, results = self.beliefs.iff.model, self.results
        beat = np.abs(results["delay"]) * model.sample_rate * model.rate
        beat = np.nan_to_num(beat + np.abs(results["doppler"]) / model.sample_rate)
        return np.asarray(self.fitness - _PRIOR_WORTH * np.log1p(beat))

    @property
    def surprise(self) -> float:
        return mean_surprise(self.results)[0]

    @property
    def fits(self) -> bool:
        return self.surprise < _FITS

    def but(self, **changes: Any) -> "Trial":
        return Trial.of(self.beliefs.but(**changes), self.sample)

    def beats(self, other: "Trial") -> bool:
        """A beam's surprise shows a misfit sooner than its score, which adapts to the noise."""
        gains = self.fitness - other.fitness
        gain = np.clip(gains, *np.quantile(gains, [_BY_CHANCE, 1 - _BY_CHANCE])).mean()
        return bool(gain > _SURPRISE_WORTH * (self.surprise - other.surprise))


def has_echo(results: NDArray[Any]) -> NDArray[np.bool_]:
    return np.asarray((results["score"] > 0) | (results["status"] == Status.AMBIGUOUS))


def looks_reversed(model: Model, results: NDArray[Any]) -> bool:
    """Whether most readings are at the greatest speed or range, as swapped I and Q leave them.

    Where echoes come within a few samples, those readings fit as well as the true ones.
    """
    is_fast = np.abs(results["doppler"]) > _EXTREME * model.sample_rate / 2
    is_far = results["delay"] > _EXTREME * model.period / model.sample_rate
    return bool(2 * np.count_nonzero(is_fast | is_far) > np.count_nonzero(has_echo(results)))


def mean_surprise(results: NDArray[Any]) -> tuple[float, int]:
    """That of the beams which are not empty, and their number."""
    count = int(np.count_nonzero(results["surprise"]))
    return float(results["surprise"].sum()) / max(count, 1), count


def learn_laser(first: Trial) -> Trial:
    """A scene can be outside the model in many ways, and some wrong sweep would then fit it better.

    So what is learned must leave the beams fitting, or at least all alike.
    """
    if first.beliefs.iff.model.measured:
        return first
    trial = _with_polarity(first)
    if trial.beliefs.is_reversed:
        return trial
    first = first._replace(beliefs=first.beliefs.but(is_reversed=False))
    slipping, (trial, fit) = _with_clock(trial), _with_sweep(trial)
    # Where the range moves steadily, a wrong sweep looks like a slip. So that comes second.
    if slipping.beliefs.clock != trial.beliefs.clock and not trial.fits:
        trial, fit = _with_sweep(slipping)
    noisy = _with_noise(_with_readings(trial), fit)
    if noisy.beliefs.iff.model.flicker or noisy.beliefs.linewidth != trial.beliefs.linewidth:
        # That gives better readings, and of farther echoes.
        noisy, fit = _with_sweep(noisy)
        noisy = _with_noise(noisy, fit, noisy.beliefs.linewidth != trial.beliefs.linewidth)
    # More noise makes any misfit look smaller, so it counts only if it explains most. A jitter has
    # been measured in the triggers themselves.
    direction = math.copysign(1, trial.surprise)
    is_explained = direction * noisy.surprise < _EXPLAINED * abs(trial.surprise)
    is_explained |= noisy.fits and noisy.beliefs.jitter > trial.beliefs.jitter
    if is_explained and (noisy.fits or noisy.beliefs.linewidth == trial.beliefs.linewidth):
        trial = noisy
    is_better = trial.fits and trial.surprise < abs(first.surprise)
    if is_better or (fit and fit.is_shared):
        return trial._replace(beliefs=trial.beliefs.but(is_lost=False))
    is_lost = fit is not None and fit.gain > CONVERGED and first.surprise > CONTRADICTS
    return first._replace(beliefs=first.beliefs.but(is_lost=is_lost))


def echoes_of(trial: Trial, most: int = _MOST_ECHOES) -> Echoes | None:
    """Those with the best readings, evenly from the sample; None if they are too few."""
    beliefs, results, model = trial.beliefs, trial.results, trial.beliefs.iff.model
    rows = np.flatnonzero(results["score"] > 0)
    rows = (
        rows[results["snr"][rows] >= min(np.median(results["snr"][rows]) / 2, 1)]
        if len(rows)
        else rows
    )
    if len(rows) < LEAST_ECHOES:
        return None
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), most)).astype(int)]
    sample, results = trial.sample.take(rows), results[rows]
    iq = beliefs.aligned(sample).iq[:, : model.samples]
    beams = (
        beliefs.background.remove(beliefs.sensor, iq).beams if beliefs.background else as_beams(iq)
    )
    late = beliefs.clock.late(sample.numbers)
    return Echoes(
        tamed(beams[:, : math.ceil(_PERIODS * model.period)]),
        results["delay"] * model.sample_rate,
        results["doppler"] / model.sample_rate + model.offset,
        results["trigger"] + wrap(late),
        results["snr"],
        late,
    )


def _with_polarity(trial: Trial) -> Trial:
    """Try triggers all over a chirp, and Q before I.

    On a sweep that mirrors itself, a swap is the same as a trigger on the down-chirp, but for the
    sign of the velocity. So it is named, and not learned.
    """
    beliefs, model = trial.beliefs.but(is_reversed=False), trial.beliefs.iff.model
    rows = np.flatnonzero(has_echo(trial.results))[:_SEARCH_BEAMS]
    trial = trial._replace(beliefs=beliefs)
    is_sound = trial.fits and not looks_reversed(model, trial.results)
    if is_sound or len(rows) < LEAST_ECHOES or not model.max_trigger:
        return trial
    stated = Trial(beliefs, trial.sample.take(rows), trial.results[rows])
    samples = [stated.sample]
    if not model.real:
        swapped = stated.sample.channels._replace(iq=stated.sample.channels.iq[..., ::-1])
        samples.append(stated.sample._replace(channels=swapped))
    reach = 4 if _can_rotate(beliefs) else 0  # The estimator finds a trigger within an eighth.
    best, shift = stated, 0.0
    for late in np.rint(np.arange(-reach, reach + 1) * model.max_trigger).tolist():
        clock = Clock(beliefs.clock.offset + late, beliefs.clock.slip)
        for other in (Trial.of(beliefs.but(clock=clock), each) for each in samples):
            if other.odds.mean() > best.odds.mean():
                best, shift = other, late
    gain = best.odds - stated.odds
    if gain.mean() <= _BETTER * gain.std() / math.sqrt(len(gain)):
        return trial
    if np.mean(best.results["status"] == Status.VALID) < _LEAST_VALID:  # None fits at all.
        return trial
    if best.sample is not stated.sample:
        # A swap may merely misfit less than the stated sweep, where another sweep would fit.
        is_bent = not best.fits and _with_sweep(trial)[0].fits
        return trial._replace(beliefs=beliefs.but(is_reversed=not is_bent))
    if beliefs.clock.slip:
        return trial.but(clock=best.beliefs.clock)
    return trial.but(sweep=beliefs.sweep.plus(TRIGGER, shift))


def _can_rotate(beliefs: Beliefs) -> bool:
    """Whether a beam's end goes on as its start."""
    return beliefs.sensor.periods % 1 == 0 and beliefs.iff.model.max_trigger > 0


def _with_clock(trial: Trial) -> Trial:
    if trial.beliefs.is_reversed or not _can_rotate(trial.beliefs):
        return trial
    is_fitted = (trial.results["status"] == Status.VALID) & (trial.results["trigger"] != 0)
    numbers, triggers = trial.sample.numbers[is_fitted], trial.results["trigger"][is_fitted]
    clock = trial.beliefs.clock.with_slip(numbers, triggers)
    if clock == trial.beliefs.clock:
        return trial
    slipping = trial.but(clock=clock)
    for _ in range(2):  # Now beams from all of the sample fit, and tell the slip far better.
        slipping = slipping.but(
            clock=followed(slipping.beliefs.clock, trial.sample.numbers, slipping.results)
        )
    return slipping if slipping.beats(trial) else trial


def followed(clock: Clock, numbers: Numbers, results: NDArray[Any]) -> Clock:
    is_valid = results["status"] == Status.VALID
    return clock.following(numbers[is_valid], results["trigger"][is_valid])


def _with_sweep(trial: Trial) -> tuple[Trial, SweepFit | None]:
    """The best of some steps, and the fit to its readings."""
    best: tuple[Trial, SweepFit | None] = trial, None
    for _ in range(_STEPS):
        beliefs, echoes = trial.beliefs, echoes_of(trial)
        model, fit = beliefs.iff.model, None
        if echoes and not may_be_several(model, echoes):
            fit = fit_sweep(beliefs.sweep, model, echoes)
        best = (trial, fit) if trial is best[0] else best
        is_same = fit and np.array_equal(beliefs.sweep.values != 0, fit.error.values != 0)
        if not fit or (is_same and fit.gain < CONVERGED / 2):
            break
        try:
            later = trial.but(sweep=fit.error, scale_std=_scale_std(fit))
        except InputError:  # No sensor has such a sweep.
            break
        if later.beats(best[0]):
            best = later, None
        elif fit.gain < CONVERGED or trial is not best[0]:
            break
        trial = later
    return best


def _scale_std(fit: SweepFit) -> float:
    """If the beams leave the scale open, it may be off by as much as the shape is."""
    return fit.scale_std if fit.error.values[SCALE] else min(fit.scale_std, fit.error.bend)


def _with_readings(trial: Trial) -> Trial:
    """If most echoes have no reading, their line may be too broad to be found."""
    if np.count_nonzero(trial.results["score"] > 0) > np.count_nonzero(has_echo(trial.results)) / 2:
        return trial
    widths = np.multiply(_BROAD_LINES, trial.beliefs.sensor.sample_rate)
    broader = [
        trial.but(linewidth=float(each)) for each in widths[widths > trial.beliefs.linewidth]
    ]
    return max([trial, *broader], key=lambda each: each.fitness.mean())


def _with_noise(trial: Trial, fit: SweepFit | None, is_refining: bool = False) -> Trial:
    """With the trigger's jitter, the linewidth and 1/f noise as the echoes show them."""
    beliefs, model, echoes = trial.beliefs, trial.beliefs.iff.model, echoes_of(trial)
    if not echoes:
        return trial
    jitter = _revised(beliefs.jitter, fit.jitter, 0.0) if fit else beliefs.jitter
    lasers = []
    for noise in measure_laser_noise(
        echoes, carriers(beliefs.sensor, model, echoes), model.diffusion
    ):
        diffusion = _revised(0.0 if is_refining else model.diffusion, *noise[:2]) or model.diffusion
        flicker = _revised(model.flicker, *noise[2:]) if diffusion else 0.0
        if (diffusion, flicker) != (model.diffusion, model.flicker):
            linewidth = min(2 * math.pi * diffusion, 1.0) * model.sample_rate
            linewidth = beliefs.linewidth if diffusion == model.diffusion else linewidth
            corner = flicker / (2 * diffusion) * model.sample_rate
            lasers.append(trial.but(linewidth=linewidth, flicker_corner=corner, jitter=jitter))
    if not (lasers and is_refining):
        lasers.insert(0, trial.but(jitter=jitter) if jitter != beliefs.jitter else trial)
    # A line that is too broad to follow leaves less noise than it has, so its surprise is negative.
    return min(
        lasers, key=lambda each: max(each.surprise, -each.surprise * (not is_refining), _FITS / 2)
    )


def _revised(believed: float, measured: float, deviation: float) -> float:
    low, high = sorted((believed, measured))
    is_other = high > _NOISE_FACTOR * low and high - low > _NOISE_DEVIATIONS * deviation
    return max(measured, deviation) if is_other else believed
