"""How many chirps a period has: two of a sweep that turns, or one of a sawtooth."""

import dataclasses

import numpy as np
from scipy import fft

from fmcw_lidar_ros.survey.explanations import Explanation
from fmcw_lidar_ros.survey.findings import Basis, Finding, Findings
from fmcw_lidar_ros.survey.search import explain
from fmcw_lidar_ros.survey.spectra import Records
from fmcw_lidar_ros.survey.timing import Timing
from fmcw_lidar_ros.survey.trial import Beams

BEST = "it explains the beams best"
CHOICES = "triangular, sinusoidal or sawtooth"
# Ratios of scores. Two ramps gain under the first by their freedom alone. A sweep that follows one
# chirp of two loses more than the second.
_MORE, _FAR_MORE = 1.02, 1.25
_FEW = 0.25  # Of the beams.


def may_hide_turns(best: Explanation) -> bool:
    """Whether chirps of half the length fit too. A still, real beat may pass a turn unbroken."""
    sensor = best.sensor
    if not sensor.real_valued or best.beams.reference is not None:
        return False
    halved = best.but(chirp_duration=sensor.chirp_duration / 2, periods=2 * sensor.periods)
    return halved.nearly_fits or bool(halved.scores.sum() > best.scores.sum())


def turns_or_ramps(turning: Explanation) -> Finding:
    """Whether two chirps are one period of a sweep that turns, or two of a sawtooth.

    Two ramps can have any two beats, so a turn must show that its phase goes on, or that its beat
    changes sign. If neither shows, and the two would give other ranges, only the user can tell.
    """
    sensor, length = turning.sensor, turning.beams.signal.shape[1]
    chirp = sensor.chirp_duration * sensor.sample_rate
    count = min(int(chirp), length // 2)
    halves = Beams._make(
        None if each is None else each[:, : 2 * count].reshape(-1, count) for each in turning.beams
    )
    saw = dataclasses.replace(sensor, modulation="sawtooth", periods=count / chirp)
    ramps = explain(saw, halves, ("sawtooth",))[0]
    # The score of the two ramps, over that of the sweep that turns.
    gain = np.median(ramps.scores) * length / count / max(np.median(turning.scores), 1.0)
    is_unbroken = turning.fits and gain < _MORE
    if not sensor.real_valued:
        reversals = _reversals(halves.signal if halves.reference is None else halves.reference)
        if reversals < _FEW and is_unbroken:  # Or the Doppler shift exceeds the beat of the range.
            return Finding("triangular", Basis.NEEDED, CHOICES)
        if reversals < _FEW:
            basis = Basis.MEASURED if ramps.fits else Basis.GUESSED
            return Finding("sawtooth", basis, "the beat keeps its sign")
        is_clear, is_still = reversals > 1 - _FEW or gain < 1 / _MORE, False
    else:
        first, second = ramps.results["delay"].reshape(-1, 2).T
        is_clear = gain < 1 / _FAR_MORE
        is_still = np.mean(np.abs(first - second) * sensor.bandwidth > 1) < _FEW
    is_broken = ramps.fits and not turning.nearly_fits  # The phase jumps from chirp to chirp.
    if is_still and not is_broken and sensor.modulation == "triangular":
        reason = "or sawtooth: one photodiode shows a still target alike on both"
        return Finding("triangular", Basis.GUESSED, reason)
    if turning.points and (is_unbroken or (is_clear and turning.explains)):
        return Finding("triangular", Basis.MEASURED, "the beat alternates")
    if not (turning.points or ramps.points) or is_clear:
        return Finding("triangular", Basis.GUESSED, "or sawtooth")
    return Finding("triangular", Basis.NEEDED, CHOICES)


def _reversals(chirps: Records) -> float:
    """The share of pairs of chirps whose strongest beats differ in sign."""
    steps = np.diff(chirps)  # They hold little of a baseline.
    is_negative = np.abs(fft.fft(steps)).argmax(axis=1) > steps.shape[1] / 2
    return float(np.mean(is_negative[::2] != is_negative[1::2]))


def chirps_in_period(
    best: Explanation, others: list[Explanation], timing: Timing, findings: Findings
) -> Finding | None:
    """Enter the chirp's duration if the beams tell it, and then return the kind of sweep."""
    sensor, turns = best.sensor, best.sensor.modulation != "sawtooth"
    rivals = [each for each in others if (each.sensor.modulation != "sawtooth") != turns]
    is_clear = all(map(best.beats, rivals))
    # A sync's edge starts the sweep, unless the beams say otherwise.
    is_plainest = best.explains and not sensor.trigger_delay and timing is Timing.PERIOD
    is_plainest &= all(each.sensor.trigger_delay for each in rivals)
    if not (is_clear or is_plainest) or (timing is Timing.RECORD and not turns):
        return None
    basis, how = (Basis.MEASURED, BEST) if is_clear else (Basis.GUESSED, "it needs no trigger")
    reason = f"{sensor.chirp_duration * sensor.sample_rate:.7g} samples; {how}"
    findings.add("sensor.chirp_duration", sensor.chirp_duration, basis, reason)
    return Finding(sensor.modulation, basis, how)
