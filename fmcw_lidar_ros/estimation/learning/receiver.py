"""Learn what a receiver adds to its beams, as if it had been recorded with the aperture covered.

Only what cannot be a surface is learned: the smooth floor of the noise, tones that both chirps
share, and an echo that stays put while the beams see other things.
"""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.background import (
    MAX_BEAMS,
    MAX_WAVEFORMS,
    MIN_BEAMS,
    ROUNDING,
    TARGET_RATIO,
    Background,
    Beams,
    centred,
)
from fmcw_lidar_ros.estimation.learning import clutter
from fmcw_lidar_ros.estimation.learning.beliefs import Beliefs, Sample
from fmcw_lidar_ros.estimation.learning.laser import Trial
from fmcw_lidar_ros.estimation.learning.noise_floor import spectra_of, whitening_gains
from fmcw_lidar_ros.estimation.learning.realign import measure_image
from fmcw_lidar_ros.estimation.samples import as_pairs

_KNOWN = 0.8  # Of a waveform's power, in those that were learned before.


def usable_beams(beliefs: Beliefs, sample: Sample) -> tuple[Sample, Beams]:
    """Those of a sample that hold a signal, and the same centred and with an energy of 1."""
    beams = centred(beliefs.sensor, beliefs.aligned(sample).iq)
    size = np.linalg.norm(beams, axis=1)
    rows = np.flatnonzero(np.isfinite(size) & (size > 0))
    return sample.take(rows), beams[rows] / size[rows, np.newaxis]


def quietest(results: NDArray[Any], count: int) -> NDArray[np.intp]:
    """The beams in which echoes hide the least."""
    return np.argsort(np.nan_to_num(results["snr"]), kind="stable")[:count]


def with_image(trial: Trial) -> Trial:
    """A stated background holds its own images, so it leaves none to learn."""
    beliefs = trial.beliefs
    if beliefs.sensor.real_valued or beliefs.background:
        return trial
    beams = usable_beams(beliefs, trial.sample.take(quietest(trial.results, 4 * MIN_BEAMS)))[1]
    image = measure_image(beams) if len(beams) >= MIN_BEAMS else 0j
    return trial.but(image=beliefs.image + image) if image else trial


def with_background(trial: Trial, stated: Background | None) -> tuple[Trial, Beams]:
    """Learn a background anew, on top of the `stated` one.

    Also returns the common waveforms that were left, since they may be the beams' target.
    """
    beliefs, sensor, model = trial.beliefs, trial.beliefs.sensor, trial.beliefs.iff.model
    order = quietest(trial.results, len(trial.results))
    sample, beams = usable_beams(beliefs, trial.sample.take(order))
    if len(beams) < MIN_BEAMS:
        return trial, beams[:0]
    base = stated or Background(beams[:0], np.zeros(0, np.float32), 0.0)
    rest = beams - beams @ base.waveforms.conj().T @ base.waveforms
    # Finding their waveforms takes a time that grows as the cube of their number.
    quiet = rest[: np.clip(len(rest) // 2, 4 * MIN_BEAMS, MAX_BEAMS)]
    common = clutter.common_waveforms(model, quiet, rest)[: MAX_WAVEFORMS - len(base.waveforms)]
    frequencies, tones, fixed = clutter.split_tones(model, common, quiet)
    noise = _adding(base, beams, common).remove(sensor, as_pairs(beams)).beams

    def believing(waveforms: Beams, delays: Any = ()) -> Beliefs:
        background = _adding(base, beams, waveforms)
        cleaned = background.remove(sensor, as_pairs(beams)).beams
        gains = whitening_gains(cleaned, noise, model.samples / model.chirp)
        if gains is not None:
            background = dataclasses.replace(
                background, gains=gains * (base.gains if len(base.gains) else 1)
            )
        return beliefs.but(
            background=background if len(waveforms) or gains is not None else stated,
            tones=tuple(float(each) * model.sample_rate for each in frequencies),
            reflections=tuple(map(float, delays)),
            floor_db=0.0 if gains is None else float(-20 * np.log10(gains.min())),
        )

    if len(fixed):
        readings = _readings(beliefs, stated, sample, fixed)
        is_known = np.isfinite(readings["delay"]) | clutter.is_slow(model, fixed)
        is_still = is_known & clutter.is_still(model, readings)
        still, delays = fixed[is_still], np.nan_to_num(readings["delay"][is_still])
        seen = rest[: 4 * MIN_BEAMS] @ still.conj().T @ still
        if len(still) and clutter.stays_put(model, _readings(beliefs, stated, sample, seen)):
            candidate = believing(np.vstack([tones, still]), delays)
            rows = clutter.other_things(model, candidate.measure(sample)[:, 0], delays)
            is_behind = len(rows) and all(clutter.is_in_most(model, w, rest[rows]) for w in still)
            if is_behind or _was_learned(beliefs, still):
                return Trial.of(candidate, trial.sample), fixed[:0]
    candidate = believing(tones)
    is_same = candidate.background is beliefs.background
    return trial if is_same else Trial.of(candidate, trial.sample), fixed


def _adding(base: Background, beams: Beams, waveforms: Beams) -> Background:
    """A beam without its echo would hold little besides the waveforms and the noise floor."""
    if not len(waveforms):
        return base
    waveforms = np.vstack([base.waveforms, waveforms])
    inside = np.sum(np.abs(beams @ waveforms.conj().T) ** 2, axis=1)
    rest = beams - beams @ waveforms.conj().T @ waveforms
    floor = np.median(spectra_of(rest), axis=1) / np.log(2) * np.maximum(1 - inside, ROUNDING)
    ratio = TARGET_RATIO * float(np.quantile(inside / floor, 0.95))
    return Background(waveforms, base.gains, max(ratio, base.greatest_ratio))


def _readings(
    beliefs: Beliefs, stated: Background | None, sample: Sample, waveforms: Beams
) -> NDArray[Any]:
    """What the estimator makes of each waveform, if it takes it for a beam."""
    channels = sample.take(np.zeros(len(waveforms), int)).channels._replace(iq=as_pairs(waveforms))
    plain = beliefs if beliefs.background is stated else beliefs.but(background=stated)
    return np.asarray(plain.iff.measure(channels)[:, 0])


def _was_learned(beliefs: Beliefs, waveforms: Beams) -> bool:
    if not (beliefs.reflections and beliefs.background):
        return False
    shares = np.abs(waveforms @ beliefs.background.waveforms.conj().T) ** 2
    return bool(shares.sum(axis=1).min() > _KNOWN)
