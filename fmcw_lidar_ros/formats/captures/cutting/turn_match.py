"""Find the turns of a known sweep in a beat: match the beat against that of an ideal echo.

Where the beat's frequency tells up from down, or slows into a turn, that frequency is matched.
A sawtooth's beat, and a real one on a triangle, is the same tone throughout. It only breaks at a
turn, so there the likeness of each short spectrum to the usual one is matched.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.ndimage import median_filter, uniform_filter1d

from fmcw_lidar_ros.estimation.phases import phasor, wrap
from fmcw_lidar_ros.formats.captures.cutting.beat import (
    HOPS,
    TINY,
    beats_of,
    power_shares,
    window_middles,
)
from fmcw_lidar_ros.formats.captures.cutting.sync import MAX_JITTER
from fmcw_lidar_ros.sensor.noise import STD_PER_MAD
from fmcw_lidar_ros.sensor.sensor import (
    Sensor,
    beat_phase,
    chirps_per_period,
    samples_per_period,
    turning_points,
)
from fmcw_lidar_ros.sensor.sweeps import Floats

MIN_DEVIATIONS = 6  # Of the noise, for a turn to count.
_MIN_MATCH = 0.2  # For the same. A turn just like the ideal one scores 1.
_CYCLES = 1  # Of the tone on each side of a sample: few enough to bear a bent sweep.
_MIN_WINDOW = 6  # Samples, however fast the tone. Fewer mark a turn more sharply, but are noisier.
_MAX_WINDOW = 1 / 8  # Of a period, however slow the tone, so that it fits the template.
# Of a period, to each side. A steady tone changes only at its turn, any other along the chirp.
_STEADY_TEMPLATE, _SWEPT_TEMPLATE = 1 / 8, 1 / 4
_TURN_WINDOWS = 3  # How far a turn's match reaches: the feature and its template each spread it.
_BASELINE_WINDOWS = 12  # A mean over so many follows the laser's power, and hardly the beat.
_PHASES = 4  # The template is the mean over so many phases of the beat.
_MEDIAN_SAMPLES = 3  # The fewest whose median drops a single jump, as between triggered beams.
_REAL_BAND = 0.25  # The middle of a real signal's band, in cycles a sample.
_SLOW_ERROR = 0.005  # Of a period; a slow turn has no sharp corner.
_SLOW_SHARE = 0.15  # A sinusoid's beat is under half of its mean for a fifth of the time.
_ALIKE = 0.25  # Of the beat. A bent sweep's two chirps may differ by so much.


class TurnMatch:
    """For the lowest turn or the flyback, in a beat that is `delay` seconds late.

    A weak beat needs a window of `least_window` samples to each side, to stand out of its noise.
    """

    def __init__(self, sensor: Sensor, delay: float, least_window: float = _MIN_WINDOW) -> None:
        rate, self.period = sensor.sample_rate, samples_per_period(sensor)
        period, is_real = round(self.period), sensor.real_valued
        self._is_sawtooth = chirps_per_period(sensor) == 1
        bottom, top = turning_points(sensor) * rate
        self.bottom = float(bottom + (0 if self._is_sawtooth else delay * rate / 2))
        """Samples from the start of a period to where its lowest turn shows in the beat."""
        time = (self.bottom + np.arange(-period, period + 1)) / rate
        phase = beat_phase(sensor, time, delay, 0.0)
        # Frequencies are in cycles a sample, and this is the beat of a mean up-chirp.
        beat = sensor.bandwidth * delay / ((top - bottom) % self.period or self.period)
        offset, speed = sensor.frequency_offset / rate, np.abs(wrap(np.diff(phase)))
        self._band = _REAL_BAND if is_real else offset
        is_slow = np.mean(speed < beat / 2) > _SLOW_SHARE
        is_alike = np.abs(speed - np.roll(speed, period // 2)).mean() < _ALIKE * beat
        self.is_symmetric = bool(is_real and is_alike and not self._is_sawtooth)
        """Whether the beat looks the same on the way up and down."""
        self.is_steady = self._is_sawtooth or (self.is_symmetric and not is_slow)
        # A real tone's mirror image must fall outside the window's band.
        tone = abs(wrap(offset + beat))
        apart = min(beat, tone, 0.5 - tone) if is_real else beat
        window = max(_CYCLES / max(apart, 1 / period), least_window)
        self.window = max(round(min(window, _MAX_WINDOW * period)), HOPS // 2)
        self.half = round(period * (_STEADY_TEMPLATE if self.is_steady else _SWEPT_TEMPLATE))
        """Of the template, in samples."""
        self.edge_margin = self.window if self.is_steady else self.half
        """A turn this near an end of the record is matched badly, in samples."""
        self.width = _TURN_WINDOWS * self.window + delay * rate
        """How far from a sharp turn its match reaches."""
        self.error = max(MAX_JITTER, self.window / 2, _SLOW_ERROR * period * is_slow)
        """How well any other is found."""
        self._template = self._expected(phase, is_real)

    def feature(self, records: NDArray[Any]) -> Floats:
        """What is matched at each sample: the mean over (records, samples), real or complex."""
        records = records - uniform_filter1d(records, _BASELINE_WINDOWS * self.window)
        if not self.is_steady:
            beats = median_filter(beats_of(records, self._band), (1, _MEDIAN_SAMPLES)).mean(axis=0)
            return np.append(beats, beats[-1])
        shares = power_shares(records, 2 * self.window)
        usual = shares.mean(axis=1, keepdims=True)
        usual /= np.linalg.norm(usual, axis=2, keepdims=True) + TINY
        likeness = np.einsum("rwb,rub->w", shares, usual) / len(records)
        middles = window_middles(len(likeness), 2 * self.window)
        feature = np.interp(np.arange(records.shape[1]), middles, likeness)
        if self._is_sawtooth:  # A laser is slow to settle after it, so only the fall counts.
            lag = self.window // 2
            feature = np.maximum(np.roll(feature, lag) - np.roll(feature, -lag), 0)
        return np.asarray(feature)

    def score(self, feature: Floats) -> Floats:
        """For each sample but `half` at either end, 1 for an ideal turn, and 0 for none."""
        size = fft.next_fast_len(len(feature), real=True)
        sums = fft.irfft(fft.rfft(feature, size) * fft.rfft(self._template, size).conj(), size)
        return np.asarray(sums[: len(feature) - 2 * self.half])

    def noise_limit(self, score: Floats) -> float:
        """The most that noise scores, given the scores of a period or more."""
        if not self.is_steady:  # Then few of them are noise.
            return 0.0
        deviation = np.median(np.abs(score - np.median(score))) * STD_PER_MAD
        return float(np.median(score) + MIN_DEVIATIONS * deviation)

    def shows_turn(self, score: Floats, place: int) -> bool:
        return bool(score[place] >= max(self.noise_limit(score), _MIN_MATCH))

    def first_start(self, records: NDArray[Any]) -> tuple[float, bool]:
        """The sample at which a period starts in all (records, samples), and whether that shows.

        Each record holds a period or more.
        """
        feature = self.feature(records[:, : round(self.period)])
        score = self.score(np.pad(feature, self.half, "wrap"))
        place = int(score.argmax())
        return place - self.bottom, self.shows_turn(score, place)

    def _expected(self, phase: Floats, is_real: bool) -> Floats:
        """The feature about the middle of a noise-free phase, scaled to match itself by 1."""
        middle, shares = len(phase) // 2, np.arange(_PHASES)[:, np.newaxis] / _PHASES
        # A laser's beat has any phase, and any jump at a flyback.
        jumps = shares * self._is_sawtooth * (np.arange(len(phase)) >= middle)
        reach = self.half + 2 * self.window
        beats = phasor((phase + shares / 2 + jumps)[:, middle - reach : middle + reach + 1])
        feature = self.feature(beats.real if is_real else beats)
        template = feature[reach - self.half : reach + self.half + 1]
        taper = np.hanning(len(template))  # Cut ends would let the noise of single samples in.
        weights = taper * (template - np.average(template, weights=taper))
        return np.asarray(weights / (weights @ template + TINY))
