"""Search for the sweep's shape, the trigger and the order of I and Q that explain some beams.

The beat's turns propose a few starts, and the estimator's likelihood chooses among them.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.sensor import Sensor, chirps_per_period, sweep_period
from fmcw_lidar_ros.survey.explanations import Explanation
from fmcw_lidar_ros.survey.linewidth import measure_linewidth
from fmcw_lidar_ros.survey.spectra import leans_positive
from fmcw_lidar_ros.survey.starts import START_ERROR, by_echoes, by_match, by_reference
from fmcw_lidar_ros.survey.trial import Beams

Progress = Callable[[float], object]

TURNING_SHAPES = ("triangular", "sinusoidal", "smooth_stair")
_SCOUTING_BEAMS = 4  # On which each proposed start is tried.
_AGREEING = 1 / 3  # Of the beams. Chance gives far fewer the same trigger.
# Of a score: what a reading may gain by a trigger of its own, and that over one which fits.
_AS_GOOD, _NEARLY_AS_GOOD = 0.01, 0.3
_SAME_CELLS = 2.0  # A flyback splits a line, but does not move it.
_BROAD_LINE = 0.002  # Of the sample rate, as in learning.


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
        changes: dict[str, Any] = {"modulation": shape, "chirp_duration": chirp}
        with contextlib.suppress(*[InputError] * bool(found)):  # No sensor has such a sweep.
            shaped = dataclasses.replace(sensor, **changes)
            if beams.reference is not None:
                aligned = by_reference(shaped, beams.reference)
                other = _with_linewidth(Explanation.of(aligned, beams))
            elif chirps_per_period(shaped) == 1 or sensor.periods < 1:
                other = _on_one_ramp(shaped, beams)
            elif found and found[0].explains:  # Then its turns are where they should be.
                other = found[0].but(**changes)
                other = _aligned(other) if other.explains else other
            else:
                other = _with_start(shaped, beams)
            # A flyback in the middle of a period is how a sawtooth mimics a turn.
            is_mimic = shape == "sawtooth" and other.sensor.trigger_delay
            is_best = (
                found and not is_mimic and (other.beats(found[0]) or _is_only(other, found[0]))
            )
            found.insert(0 if is_best else len(found), other)
        show(done / len(shapes))
    return found


def _is_only(one: Explanation, other: Explanation) -> bool:
    """Some sweep must be written down, so one that gives points replaces one that gives none."""
    return one.points > len(one.results) / 2 and not (other.points or other.explains)


def _with_start(sensor: Sensor, beams: Beams) -> Explanation:
    """With the trigger and the order of I and Q that are best, unless the plain ones will do."""
    plain = Explanation.of(dataclasses.replace(sensor, trigger_delay=0.0, swap_iq=False), beams)
    if plain.fits:
        return _with_linewidth(plain)
    scouts, few = [], beams.some(_SCOUTING_BEAMS)
    # Under too narrow a line, phase noise hides where the turns are.
    broad = max(sensor.linewidth, _BROAD_LINE * sensor.sample_rate)
    swaps = (False,) if sensor.real_valued else (False, True)
    for start in by_echoes(sensor, beams.signal):
        for swap in swaps:
            tried = dataclasses.replace(sensor, trigger_delay=start, swap_iq=swap, linewidth=broad)
            scouts.append(Explanation.of(tried, few, START_ERROR))
        if max(scouts, key=_usual_score).fits:
            break
    scout = _moved(max(scouts, key=_usual_score))
    is_only = scout.points > len(few.signal) / 2 and plain.points < len(beams.signal) / 4
    if not (scout.explains or is_only or _with_linewidth(scout).explains):
        return plain
    found = dataclasses.replace(scout.sensor, linewidth=sensor.linewidth)
    best = _aligned(Explanation.of(found, beams))
    # The estimator fits a trigger to each beam, which leaves the right one little to gain.
    late = best.sensor.trigger_delay * sensor.sample_rate
    is_agreed = np.mean(abs(plain.results["trigger"] - late) < abs(late) / 2) > _AGREEING
    is_better = best.beats(plain) or (is_agreed and best.explains) or (is_only and best.points)
    return best if is_better else _with_linewidth(plain)


def _on_one_ramp(sensor: Sensor, beams: Beams) -> Explanation:
    """Swapped, a ramp fits as well, so the nearer reading is taken. A flyback must mend the fit."""
    plain = Explanation.of(dataclasses.replace(sensor, trigger_delay=0.0, swap_iq=False), beams)
    if not (sensor.real_valued or leans_positive(beams.signal)):
        both = plain, plain.but(swap_iq=True)
        plain = min(both, key=lambda e: np.median(np.where(e.scores, e.results["delay"], np.inf)))
    plain = _with_linewidth(plain)
    if plain.fits or sensor.periods < 1 or not plain.scores.any():
        return plain
    delay = np.median(plain.results["delay"][plain.scores > 0])
    other = plain.later(-by_match(plain.sensor, beams.signal, delay))
    cells = np.abs(other.results["delay"] - plain.results["delay"]) * sensor.bandwidth
    is_mended = other.fits and np.mean(cells < _SAME_CELLS) > 0.5
    return other if is_mended and other.beats(plain) else plain


def _moved(explanation: Explanation) -> Explanation:
    """With the trigger where the estimator has found it in most beams."""
    triggers = explanation.results["trigger"][explanation.scores > 0]
    if np.count_nonzero(triggers) <= len(triggers) / 4:
        return explanation
    moved = explanation.later(float(np.median(triggers[triggers != 0])))
    loss = _usual_score(explanation) - _usual_score(moved)
    return moved if loss < (_NEARLY_AS_GOOD if moved.fits else _AS_GOOD) else explanation


def _aligned(best: Explanation) -> Explanation:
    """With the linewidth and the trigger on which the beams agree."""
    best = _with_linewidth(best)
    moved = _moved(best)
    return best if moved is best else _with_linewidth(_moved(moved))


def _with_linewidth(best: Explanation) -> Explanation:
    """Several echoes in a beam, or a steep filter, pass for phase noise, but then cost points."""
    linewidth = measure_linewidth(best.sensor, best.beams, best.results)
    if not linewidth or linewidth == best.sensor.linewidth:
        return best
    other = best.but(linewidth=linewidth)
    return other if other.points >= best.points else best


def _usual_score(explanation: Explanation) -> float:
    """The logarithm of the scores' mean, in which one beam without a reading counts for little."""
    return float(np.log1p(explanation.scores.mean()))
