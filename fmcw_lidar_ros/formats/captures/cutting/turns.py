"""Where beams start in a free-running record, by the turning points in the reference."""

import dataclasses
import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from fmcw_lidar_ros.estimation.phases import phasor
from fmcw_lidar_ros.formats.captures.cutting.beat import beats_of, centred
from fmcw_lidar_ros.formats.captures.cutting.sync import MAX_JITTER, Samples
from fmcw_lidar_ros.formats.captures.cutting.turn_match import MIN_DEVIATIONS, TurnMatch
from fmcw_lidar_ros.sensor.sensor import Sensor, beat_phase, sample_times, samples_per_period
from fmcw_lidar_ros.sensor.sweeps import Floats

_PERIOD_ERROR = 0.015  # The next turn is sought within this share of a period.
_LASER_LAG = 0.03  # A laser turns later than its trigger by up to this share of a period.
_SETTLING = 0.1  # After a turn, a laser may be unsteady for this share of a chirp.
_FIRST_PERIODS = 8  # The clearest turn in these is where tracking starts.
_MIN_CONTRAST = 2  # Of the turns over the dips between them, which a broad laser's noise makes.
_SPLICES_TESTED, _SPLICE_SAMPLES = 16, 30  # The samples lie on each side, within a beam.
# With some phases, a real tone runs through a turn almost unbroken. Such a turn is predicted.
_MIN_HEIGHT = 0.25  # As a share of the clearest turn's.
_MIN_SEEN_SHARE = 0.4  # Of the turns in a record.
_MEDIAN_TURNS = 5  # A running median over these passes over two false turns in a row.
_MIN_BROKEN_SHARE = 1 / 3  # Of the splices. Some hide in the noise, or join at like phases.
_MAX_GUARD = 0.25  # Of a chirp, to each side of a turn, which leaves half of it between them.
_TURN_QUANTILE = 0.75  # The turns are judged by their clearer ones, as some barely show.
_DRIFT_PARTS = 3  # Of a record. More show a drift better, but each median has fewer turns.
_CLEAR_DRIFT = 4  # In errors of a turn. Less would take more triggered beams for free-running.


class _Reference:
    """A record that is read in parts, so that memory stays flat."""

    def __init__(self, read: Samples, length: int, sensor: Sensor) -> None:
        self.length, self._read, self._sensor = length, read, sensor
        head = self._samples(0, min(length, round(2 * samples_per_period(sensor))))
        self.match = TurnMatch(_with_reference_offset(sensor, head), sensor.reference_delay)

    def score(self, first: int, last: int) -> Floats:
        """How well each of these samples matches a turn."""
        match, margin = self.match, self.match.half + self.match.window
        low, high = max(0, first - margin), min(self.length, last + margin)
        feature = match.feature(self._samples(low, high))[match.window : -match.window]
        # Beyond the record, and within a window of its ends, nothing is taken to change.
        ends = low - first + margin, last + margin - high
        return match.score(np.pad(feature, ends, "median", stat_length=match.half // 2))

    def _samples(self, start: int, stop: int) -> NDArray[Any]:
        """(1, samples), real or complex."""
        values = np.nan_to_num(self._read(start, stop).astype(np.float64), posinf=0, neginf=0)
        if not self._sensor.real_valued:
            values = values @ ([1j, 1] if self._sensor.swap_iq else [1, 1j])
        return centred(values[np.newaxis])


def _with_reference_offset(sensor: Sensor, values: NDArray[Any]) -> Sensor:
    """The reference may or may not pass through the frequency shifter."""

    def misfit(guess: Sensor) -> float:
        time = sample_times(guess, values.shape[1])[np.newaxis]
        beat = phasor(beat_phase(guess, time, guess.reference_delay, 0.0))
        expected = beats_of(beat.real if guess.real_valued else beat)
        return float(np.abs(np.sort(beats_of(values)) - np.sort(expected)).mean())

    plain = dataclasses.replace(sensor, frequency_offset=0.0)
    return min(sensor, plain, key=misfit) if sensor.frequency_offset else sensor


def find_starts(read: Samples, length: int, sensor: Sensor) -> NDArray[np.int64] | None:
    """The first sample of each beam, or None if the beams lie back to back."""
    if not length % sensor.samples_per_beam and _has_splices(read, length, sensor.samples_per_beam):
        return None
    reference = _Reference(read, length, sensor)
    match, period, turns = reference.match, reference.match.period, _follow_turns(reference)
    if turns is None and length == 2 * sensor.samples_per_beam:
        return None  # Its one turn may well be unseen.
    if turns is None:
        warnings.warn(
            "the reference shows no turning points at the config's period, so the beams are "
            "taken to lie back to back; a free-running record then needs capture.sync",
            stacklevel=2,
        )
        return None
    starts = turns + sensor.trigger_delay * sensor.sample_rate % period
    error = match.error
    # The splice between two triggered beams may pass for a turning point.
    if any(_is_on_grid(at, length, match, sensor) for at in (starts, turns)):
        return None
    if match.is_symmetric:
        if turns[turns > -error][0] > period / 2 - error:
            starts = starts - np.gradient(starts) / 2
        warnings.warn(
            "a real reference looks the same up and down, so the first turning point is taken to "
            "start an up-chirp and every velocity may have the wrong sign; capture.sync settles it",
            stacklevel=2,
        )
    starts = starts[starts > -MAX_JITTER][:: math.ceil(sensor.periods)]
    return np.asarray(np.maximum(np.round(starts), 0), np.int64)


def _has_splices(read: Samples, length: int, beam: int) -> bool:
    """Whether the tone mostly breaks off at whole beams, as where triggered records were joined."""
    is_broken = []
    for splice in range(beam, length, beam)[:_SPLICES_TESTED]:
        near = read(splice - _SPLICE_SAMPLES, splice + _SPLICE_SAMPLES).astype(np.float64)
        near = np.nan_to_num(near, posinf=0, neginf=0).reshape(len(near), -1)
        # Two samples of a tone predict the next. Errors at the splice stay out of the fit.
        known = np.column_stack([near[:-2], near[1:-1], np.ones(len(near) - 2)])
        is_across = np.isin(np.arange(2, len(near)), (_SPLICE_SAMPLES, _SPLICE_SAMPLES + 1))
        weights = np.linalg.lstsq(known[~is_across], near[2:][~is_across], rcond=None)[0]
        errors = np.linalg.norm(near[2:] - known @ weights, axis=1)
        usual = np.sqrt(np.mean(errors[~is_across] ** 2))
        is_broken.append(errors[is_across].max() > MIN_DEVIATIONS * usual)
    return sum(is_broken) > _MIN_BROKEN_SHARE * len(is_broken)


def _follow_turns(reference: _Reference) -> Floats | None:
    """The start of every period, from one before the record to one after it."""
    match, period, length = reference.match, reference.match.period, reference.length
    score = reference.score(0, min(length, round(_FIRST_PERIODS * period)))
    edge_margin = match.edge_margin if len(score) > period + 2 * match.edge_margin else match.window
    anchor = edge_margin + int(score[edge_margin:-edge_margin].argmax())
    if not match.shows_turn(score, anchor):
        return None
    least = max(_MIN_HEIGHT * score[anchor], match.noise_limit(score))
    before, after = (_track(reference, anchor, step, least) for step in (-period, period))
    turns, is_seen = np.transpose([*before[::-1], (anchor, True), *after])
    seen = np.flatnonzero(is_seen)
    step = np.median(np.diff(turns[seen]) / np.diff(seen)) if len(seen) > 1 else period
    line = step * np.arange(len(turns))
    # A turn that strays from its neighbours is noise, and so are turns that mostly stray.
    residual = turns[seen] - line[seen]
    usual = median_filter(residual, _MEDIAN_TURNS, mode="mirror")
    is_true = np.abs(residual - usual) <= 2 * match.error
    inside = np.sum((turns > match.edge_margin) & (turns < length - match.edge_margin))
    if is_true.sum() < max(1, _MIN_SEEN_SHARE * inside):
        return None
    turns = line + np.interp(np.arange(len(turns)), seen[is_true], residual[is_true])
    if match.is_steady and not _stand_out(turns, score, match):
        return None
    return np.asarray(turns - match.bottom)


def _stand_out(turns: Floats, score: Floats, match: TurnMatch) -> bool:
    """Whether the score is clearly higher at these turns than anywhere on the chirps between."""
    if match.is_symmetric:
        turns = np.sort(np.append(turns, (turns[1:] + turns[:-1]) / 2))
    chirp = np.diff(turns).min()
    guard = min(max(match.width, _SETTLING * chirp), _MAX_GUARD * chirp)
    ends = np.clip(np.round(np.add.outer(turns, [-guard, guard])), 0, len(score)).astype(int)
    parts = np.split(score, ends.ravel())
    between, at = ([part.max() for part in parts[n::2] if len(part)] for n in (0, 1))
    return bool(np.quantile(at, _TURN_QUANTILE) > _MIN_CONTRAST * np.median(between))


def _track(
    reference: _Reference, anchor: int, step: float, least: float
) -> list[tuple[float, bool]]:
    """Turn after turn, and whether it shows, up to the first that lies beyond the record."""
    turns: list[tuple[float, bool]] = []
    turn, reach = float(anchor), MAX_JITTER + 1 + _PERIOD_ERROR * abs(step)
    while -abs(step) / 2 <= turn <= reference.length:
        turn, is_seen = turn + step, False
        first = max(math.floor(turn - reach), reference.match.edge_margin)
        last = min(math.ceil(turn + reach) + 1, reference.length - reference.match.edge_margin)
        if first < turn < last:
            score = reference.score(first, last)
            peak = int(score.argmax())
            if is_seen := bool(0 < peak < len(score) - 1 and score[peak] >= least):
                turn = first + peak
                step = (turn - anchor) / (len(turns) + 1)
        turns.append((turn, is_seen))
    return turns


def _is_on_grid(starts: Floats, length: int, match: TurnMatch, sensor: Sensor) -> bool:
    """Whether these starts are those of beams that lie back to back."""
    beam, period, error = sensor.samples_per_beam, match.period, match.error
    starts = starts[(starts >= 0) & (starts <= length)]
    if not len(starts):
        return False
    step = min(beam / sensor.periods / (2 if match.is_symmetric else 1), beam)
    offsets = (starts + step / 2) % step - step / 2
    parts = [np.median(part) for part in np.array_split(offsets, min(_DRIFT_PARTS, len(offsets)))]
    if length % beam:
        return bool(np.abs(parts).max() <= error)
    # A whole number of beams speaks for a trigger, and only a clear drift or offset against it.
    clear = _CLEAR_DRIFT * error
    return bool(np.ptp(parts) <= clear and np.abs(parts).max() <= _LASER_LAG * period + clear)
