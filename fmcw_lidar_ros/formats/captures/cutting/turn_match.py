"""How well the reference about each sample matches the start of the config's up-chirp.

Where the beat's frequency tells up from down, or slows into a turn, that frequency is matched.
A sawtooth's beat, and a real one on a triangle, is the same tone throughout. It only breaks at a
turn, so there the tone's share of the power is matched.
"""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter
from scipy.signal import correlate, oaconvolve

from fmcw_lidar_ros.estimation.fringes.analytic import analytic
from fmcw_lidar_ros.formats.captures.cutting.sync import MAX_JITTER, Samples
from fmcw_lidar_ros.sensor.sensor import (
    Sensor,
    beat_phase,
    chirps_per_period,
    samples_per_period,
    turning_points,
)
from fmcw_lidar_ros.sensor.sweeps import Floats

_CYCLES = 1  # Of the tone on each side of a sample: few enough to bear a bent sweep.
_MIN_WINDOW = 6  # Samples, however fast the tone. Fewer mark a turn more sharply, but are noisier.
_MAX_WINDOW = 1 / 8  # Of a period, however slow the tone, so that it fits the template.
# Of a period, to each side. A steady tone changes only at its turn, any other along the chirp.
_STEADY_TEMPLATE, _SWEPT_TEMPLATE = 1 / 8, 1 / 4
_TURN_WINDOWS = 3  # How far a turn's match reaches: the feature and its template each spread it.
_PHASES = 4  # The template is the mean over so many phases of the beat.
_SILENCE = 1e-9  # Of the greatest power. A stretch far below it matches nothing.
_TINY_POWER, _TINY_MATCH = 1e-99, 1e-12  # Divisors, for a dead channel and for a flat template.
_MEDIAN_SAMPLES = 3  # The fewest whose median drops a single jump.
_BEAT_ERROR = 0.5  # The tone is sought within this share of the config's beat.
_SLOW_ERROR = 0.005  # Of a period; a slow turn has no sharp corner.
_SLOW_SHARE = 0.15  # A sinusoid's beat is under half of its mean for a fifth of the time.


class TurnMatch:
    def __init__(self, read: Samples, length: int, sensor: Sensor) -> None:
        self.length, self._read, self._sensor = length, read, sensor
        period = samples_per_period(sensor)
        head = self._samples(0, min(length, round(2 * period)))
        self._sensor = sensor = _with_reference_offset(sensor, head)
        self.is_symmetric = (
            sensor.real_valued and chirps_per_period(sensor) == 2 and not sensor.frequency_offset
        )
        """Whether the reference looks the same on the way up and down."""
        self._is_sawtooth = chirps_per_period(sensor) == 1
        bottom, top = turning_points(sensor) * sensor.sample_rate
        lag = 0 if self._is_sawtooth else sensor.reference_delay * sensor.sample_rate / 2
        self.bottom = float(bottom + lag)
        """Samples from the start of a period to where its lowest turn shows in the beat."""
        # Frequencies are in cycles a sample, and this is the beat of a mean up-chirp.
        self._beat = sensor.bandwidth * sensor.reference_delay / ((top - bottom) % period or period)
        self._offset = sensor.frequency_offset / sensor.sample_rate
        time = (self.bottom + np.arange(-round(period), round(period) + 1)) / sensor.sample_rate
        phase = beat_phase(sensor, time, sensor.reference_delay, 0.0)
        is_slow = np.mean(np.abs(np.diff(phase)) < self._beat / 2) > _SLOW_SHARE
        self.is_steady = self._is_sawtooth or (self.is_symmetric and not is_slow)
        self._tone = self._find_tone(head)
        # A real tone's mirror image must fall outside the window's band.
        folded = abs((self._tone + 0.5) % 1 - 0.5)
        apart = min(self._beat, folded, 0.5 - folded) if sensor.real_valued else self._beat
        window = max(_CYCLES / max(apart, 1 / period), _MIN_WINDOW)
        self.window = round(min(window, _MAX_WINDOW * period))
        self._half = round(period * (_STEADY_TEMPLATE if self.is_steady else _SWEPT_TEMPLATE))
        self.edge_margin = self.window if self.is_steady else self._half
        """A turn this near an end of the record is matched badly, in samples."""
        self.width = _TURN_WINDOWS * self.window + sensor.reference_delay * sensor.sample_rate
        """How far from a sharp turn its match reaches."""
        self.error = max(MAX_JITTER, self.window / 2, _SLOW_ERROR * period * is_slow)
        """How well any other is found."""
        self._template = self._expected(phase)

    def score(self, first: int, last: int) -> Floats:
        """For each of these samples, 1 for a turn just like the config's, and 0 for none."""
        margin = self._half + self.window
        low, high = max(0, first - margin), min(self.length, last + margin)
        feature = self._feature(self._samples(low, high), self._tone)[self.window : -self.window]
        # Beyond the record, and within a window of its ends, nothing is taken to change.
        ends = low - first + margin, last + margin - high
        feature = np.pad(feature, ends, "median", stat_length=self._half // 2)
        return np.asarray(correlate(feature, self._template, "valid"))

    def _samples(self, start: int, stop: int) -> NDArray[Any]:
        values = np.nan_to_num(self._read(start, stop).astype(np.float64), posinf=0, neginf=0)
        if not self._sensor.real_valued:
            i, q = values.T[::-1] if self._sensor.swap_iq else values.T
            values = i + 1j * q
        return np.asarray(values - values.mean())

    def _feature(self, values: NDArray[Any], tone: float) -> Floats:
        if not self.is_steady:
            return _phase_steps(values, self._offset)
        taper = np.hanning(2 * self.window + 1) / self.window
        baseband = values * np.exp(-2j * np.pi * tone * np.arange(len(values)))
        power = oaconvolve(np.abs(values) ** 2, taper, "same")
        tone_power = np.abs(oaconvolve(baseband, taper, "same")) ** 2
        share = tone_power / (power + _SILENCE * power.max() + _TINY_POWER)
        if self._is_sawtooth:  # A laser is slow to settle after it, so only the fall counts.
            lag = self.window // 2
            share = np.maximum(np.roll(share, lag) - np.roll(share, -lag), 0)
        return np.asarray(share)

    def _find_tone(self, values: NDArray[Any]) -> float:
        """The frequency that halves the power near the config's beat."""
        power, near = np.abs(np.fft.fft(values)) ** 2, self._offset + self._beat
        away = (np.fft.fftfreq(len(values)) - near + 0.5) % 1 - 0.5
        within = _BEAT_ERROR * self._beat
        if self._sensor.real_valued:  # Not so far as the mirror image.
            within = min(within, abs((near + 0.25) % 0.5 - 0.25))
        band = np.flatnonzero(np.abs(away) <= max(within, 1 / len(values)))
        band = band[np.argsort(away[band])]
        total = np.cumsum(power[band])
        return float(near + away[band[np.searchsorted(total, total[-1] / 2)]])

    def _expected(self, phase: Floats) -> Floats:
        """The feature about the middle of a noise-free phase, scaled to match itself by 1."""
        middle, features = len(phase) // 2, []
        # A laser's beat has any phase, and any jump at a flyback.
        for share in np.arange(_PHASES) / _PHASES:
            jump = share * self._is_sawtooth * (np.arange(len(phase)) >= middle)
            values = np.exp(2j * np.pi * (phase + share / 2 + jump))
            values = values.real if self._sensor.real_valued else values
            features.append(self._feature(values, self._find_tone(values)))
        template = np.mean(features, axis=0)[middle - self._half : middle + self._half + 1]
        taper = np.hanning(len(template))  # Cut ends would let the noise of single samples in.
        weights = taper * (template - np.average(template, weights=taper))
        return np.asarray(weights / max(weights @ template, _TINY_MATCH))


def _with_reference_offset(sensor: Sensor, values: NDArray[Any]) -> Sensor:
    """The reference may or may not pass through the frequency shifter."""
    if not sensor.frequency_offset:
        return sensor
    time = np.arange(len(values)) / sensor.sample_rate
    measured = np.sort(_phase_steps(values, 0.0))

    def misfit(guess: Sensor) -> float:
        beat = np.exp(2j * np.pi * beat_phase(guess, time, guess.reference_delay, 0.0))
        expected = np.sort(_phase_steps(beat.real if guess.real_valued else beat, 0.0))
        return float(np.abs(measured - expected).mean())

    return min(sensor, dataclasses.replace(sensor, frequency_offset=0.0), key=misfit)


def _phase_steps(values: NDArray[Any], about: float) -> Floats:
    """The frequency at each sample, in radians and within half a cycle of `about`."""
    if values.dtype.kind != "c":
        values, about = analytic(values[np.newaxis])[0], 0.25  # The middle of a real signal's band.
    steps = np.angle(values[1:] * values[:-1].conj() * np.exp(-2j * np.pi * about))
    # A median leaves out jumps in phase, as between two triggered beams.
    return np.asarray(median_filter(np.append(steps, steps[-1]), _MEDIAN_SAMPLES))
