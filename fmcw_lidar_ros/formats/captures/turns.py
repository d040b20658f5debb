"""Where beams start in a free-running record, by the turning points in the reference.

While the laser sweeps steadily, the reference is one tone. At a turning point or a flyback the
tone breaks, so its share of the power dips. Those dips are matched to the config's sweep.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.formats.captures.sync import WANDER, Samples
from fmcw_lidar_ros.sensor.sensor import (
    Sensor,
    beat_phase,
    chirps_per_period,
    samples_per_period,
    turning_points,
)
from fmcw_lidar_ros.sensor.sweeps import Floats

_CYCLES = 2  # Of the tone in a window: few enough to bear a bent sweep.
_LEAST_WINDOW = 8
_BEAT_ERROR = 0.5  # The tone is sought within this share of the config's beat.
_PERIOD_ERROR = 0.015
_FIRST_PERIODS = 8  # The clearest turn in these is where tracking starts.
# With some phases, a real tone runs through a turn almost unbroken. Such a turn is predicted.
_LEAST_HEIGHT = 0.3
_LEAST_SEEN = 0.4
_LEAST_MATCH = 0.25  # Of the clearest turn, where 1 is that of a noise-free reference.


def find_turns(read: Samples, length: int, sensor: Sensor) -> tuple[Floats, float] | None:
    """The start of each up-chirp, and how well that is known, in samples. None if none shows."""
    matcher = _Matcher(read, length, sensor)
    period = samples_per_period(sensor)
    anchor, height = matcher.best(0, min(length, _FIRST_PERIODS * period))
    if not height > _LEAST_MATCH:
        return None
    (before, seen_before), (after, seen_after) = (
        _follow(matcher, anchor, sign * period, _LEAST_HEIGHT * height) for sign in (-1, 1)
    )
    turns = np.array([*before[::-1], anchor, *after])
    is_seen = np.array([*seen_before[::-1], True, *seen_after])
    inside = (turns > matcher.window) & (turns < length - matcher.window)
    if is_seen.sum() < _LEAST_SEEN * inside.sum():
        return None
    return turns, max(WANDER, matcher.window / 4)


def looks_alike_up_and_down(sensor: Sensor) -> bool:
    return sensor.real_valued and chirps_per_period(sensor) == 2 and not sensor.frequency_offset


def _follow(
    matcher: "_Matcher", anchor: float, step: float, least: float
) -> tuple[list[float], list[bool]]:
    """Turn after turn from the anchor, to the first that lies beyond the record."""
    turns: list[float] = []
    is_seen: list[bool] = []
    reach = WANDER + _PERIOD_ERROR * abs(step)
    turn = anchor
    while 0 <= turn <= matcher.length:
        found, height = matcher.best(turn + step - reach, turn + step + reach)
        is_seen.append(height >= least)
        turn = found if is_seen[-1] else turn + step
        turns.append(turn)
        if is_seen[-1]:
            step = (turn - anchor) / len(turns)
    return turns, is_seen


class _Matcher:
    def __init__(self, read: Samples, length: int, sensor: Sensor) -> None:
        self.length, self._read = length, read
        self._is_real, self._is_swapped = sensor.real_valued, sensor.swap_iq
        self._is_sawtooth = chirps_per_period(sensor) == 1
        self._period = period = samples_per_period(sensor)
        bottom, top = turning_points(sensor) * sensor.sample_rate
        # The beat of a mean up-chirp, in cycles a sample.
        beat = sensor.bandwidth / ((top - bottom) % period or period) * sensor.reference_delay
        offset = sensor.frequency_offset / sensor.sample_rate
        head = self._samples(0, min(length, round(2 * period)))
        self._tone = self._strongest(head, offset + beat, _BEAT_ERROR * beat)
        # A real tone's mirror image must fall outside the window's band.
        folded = abs((self._tone + 0.5) % 1 - 0.5)
        apart = min(beat, folded, 0.5 - folded) if self._is_real else beat
        window = _CYCLES / max(apart, 1 / period)
        self.window = round(min(max(window, _LEAST_WINDOW), period / 8))
        self._half = round(period / 8)
        self._template = self._expected(sensor, bottom, offset + beat, _BEAT_ERROR * beat)
        self._bottom = bottom

    def best(self, low: float, high: float) -> tuple[float, float]:
        """The likeliest start of an up-chirp between two samples, and the height of its match."""
        first, last = math.floor(low + self._bottom), math.ceil(high + self._bottom)
        first, last = max(first, self.window // 2), min(last, self.length - self.window)
        if last - first < 2:
            return low, 0.0
        score = self._score(first, last)
        peak = int(score.argmax())
        height = float(score[peak]) if 0 < peak < len(score) - 1 else 0.0
        return first + peak - self._bottom, height

    def _score(self, first: int, last: int) -> Floats:
        """1 for a turn just like the config's, and 0 for none."""
        from scipy.signal import correlate

        margin = self._half + self.window
        low, high = max(0, first - margin), min(self.length, last + margin)
        share = self._feature(self._samples(low, high), self._tone)
        # Beyond the record, and in the window's reach of its ends, the share is taken as steady.
        share = share[self.window : len(share) - self.window]
        ends = low - first + margin, last + margin - high
        share = np.pad(share, ends, "median", stat_length=self._half) if len(share) else share
        return np.asarray(correlate(share, self._template, "valid"))[: last - first]

    def _samples(self, start: int, stop: int) -> NDArray[Any]:
        values = np.nan_to_num(self._read(start, stop).astype(np.float64), posinf=0, neginf=0)
        if not self._is_real:
            values = values @ ([1j, 1] if self._is_swapped else [1, 1j])
        return np.asarray(values - values.mean())

    def _feature(self, values: NDArray[Any], tone: float) -> Floats:
        """The tone's share of the power about each sample."""
        from scipy.signal import oaconvolve

        taper = np.hanning(2 * self.window + 1)
        taper /= taper.sum()
        steady = oaconvolve(
            values * np.exp(-2j * np.pi * tone * np.arange(len(values))), taper, "same"
        )
        power = oaconvolve(np.abs(values) ** 2, taper, "same")
        share = (1 + self._is_real) * np.abs(steady) ** 2 / (power + 1e-9 * power.max() + 1e-300)
        if (
            self._is_sawtooth
        ):  # A laser is slow to settle after the flyback, so only the fall counts.
            lag = self.window // 2
            share = np.maximum(np.roll(share, lag) - np.roll(share, -lag), 0)
        return np.asarray(share)

    def _strongest(self, values: NDArray[Any], near: float, within: float) -> float:
        """The frequency that holds half of the power in a band below it."""
        power = np.abs(np.fft.fft(values)) ** 2
        away = (np.fft.fftfreq(len(values)) - near + 0.5) % 1 - 0.5
        band = np.flatnonzero(np.abs(away) <= max(within, 1 / len(values)))
        band = band[np.argsort(away[band])]
        total = np.cumsum(power[band])
        return near + float(away[band[np.searchsorted(total, total[-1] / 2)]])

    def _expected(self, sensor: Sensor, bottom: float, near: float, within: float) -> Floats:
        """The feature about the config's lowest turn, scaled so that it matches itself by 1."""
        half = round(self._period)
        time = (bottom + np.arange(-half, half + 1)) / sensor.sample_rate
        phase = beat_phase(sensor, time, sensor.reference_delay, 0.0)
        features = []
        for step in np.arange(4) / 4:  # The phase of a real laser's beat is anything.
            jump = step * (time > bottom / sensor.sample_rate) if self._is_sawtooth else 0
            values = np.exp(2j * np.pi * (phase + step / 2 + jump))
            values = values.real if self._is_real else values
            features.append(self._feature(values, self._strongest(values, near, within)))
        template = np.mean(features, axis=0)[half - self._half : half + self._half + 1]
        template -= template.mean()
        return np.asarray(template / max(template @ template, 1e-12))
