"""How long a chirp is and where it starts, from the beat alone.

On a chirp an echo is one tone, and at a turn or a flyback it is not. So the concentration of a
short spectrum dips once a chirp, whatever the sweep's shape, the receiver and the echo's range.
The beat's symmetry places a turn more exactly, and an echo's own waveform best of all.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft
from scipy.ndimage import uniform_filter1d

from fmcw_lidar_ros.estimation.fringes.analytic import analytic
from fmcw_lidar_ros.estimation.phases import phasor, wrap
from fmcw_lidar_ros.sensor.sensor import Sensor, beat_phase
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.survey.spectra import (
    HOPS,
    SHORTEST,
    TINY,
    Records,
    centred,
    concentration,
    levelled,
    power_of,
    short_spectra,
    widths,
)

_MIN_CHIRPS = 5  # In a record, for its own repeats to show.
_MIN_WINDOWS = 3  # In a chirp.
_MAX_WINDOWS = 128  # What repeats more slowly is the scene, as from one scan line to the next.
_MIN_DEVIATIONS = 6.0  # Of the noise, for dips to count.
_FIRST_PEAK = 0.5  # The chirp is the first lag whose peak has this share of the highest.
_SECOND_PEAK = 0.3  # Of the first, at twice its lag.
_MIN_EXPLAINED = 0.7  # Of the dips. Half as long a chirp explains half of them.
_MAX_IN_A_RECORD = 8  # Chirps, if it is triggered.
_HARMONICS = 6  # Of the dips' rate, which are summed to refine it.
# That search trades time for precision: its spectrum's zero padding, and the chirps that it tries.
_PADDING, _TRIALS = 16, 8001
_LAG_ERROR = 0.01  # Of the chirp. Trials reach so far from the lag, and at least one hop.
_PEAK_WIDTH = 0.25  # Of a peak's lag, to each side. A slow beat ripples it into several lobes.
_SMOOTHING_BINS = 3  # The fewest that are centred, so that one noisy bin is not the dip.
_NOISE_FLOOR = 1e-12  # A variance, for dips that repeat exactly.
# A window is an eighth of a chirp, so that turns show in it, but no longer than gives 21 dB.
_AXIS_WINDOWS, _AXIS_WIDTH = 8, 128
# A line fills three bins of Hann's window. The highest three of noise hold so many bins.
_RIDGE_WIDTH, _RIDGE_BINS, _NOISE_RIDGE = 64, 3, 9.0
# Turns are matched over so many samples to each side, in steps of 1/8, and up to so many.
_TURN_WINDOW, _FRACTIONS, _MOST_TURNS = 128, 8, 4
_MIRRORED = 0.85  # The correlation about a turn, and the most about any other place, over that.
_POWER_SMOOTHING = 256  # Parts of a record, over each of which the power is averaged.
_MIN_SWING, _SAME_POWER = 0.05, 0.95  # Its deviation over its mean, and its correlation.


class Dips(NamedTuple):
    """The concentration at one width of window."""

    width: int
    values: Floats

    @property
    def places(self) -> Floats:
        """The middle of each window, in samples."""
        return np.arange(self.values.shape[1]) * (self.width / HOPS) + (self.width - 1) / 2

    def folded(self, chirp: float) -> tuple[Floats, float]:
        """The mean profile over a chirp, and how far it stands out of the noise."""
        bins = max(round(chirp * HOPS / self.width), 1)
        place = np.minimum((self.places % chirp / chirp * bins).astype(int), bins - 1)
        counts = np.bincount(place, minlength=bins)
        profile = np.bincount(place, self.values.mean(axis=0), bins) / np.maximum(counts, 1)
        noise = np.var(self.values - profile[place]) + _NOISE_FLOOR
        seen = np.maximum(counts * len(self.values) - 1, 0)
        # Windows overlap, so only about every second is independent.
        return profile, float((seen @ profile**2 / noise - bins) / np.sqrt(2 * HOPS * bins / 2))


def find_dips(records: Records) -> list[Dips]:
    beats = levelled(records)
    return [Dips(w, centred(concentration(beats, w))) for w in widths(records.shape[1])]


def power_period(reference: Records) -> float | None:
    """In samples, if the laser's power follows its sweep. That shows even in two periods."""
    envelope = np.abs(analytic(levelled(reference[:1])))[0].astype(np.float64)
    count = len(envelope)
    power = centred(uniform_filter1d(envelope, max(count // _POWER_SMOOTHING, 1)))
    lags, energy = np.arange(count // 2), np.cumsum(power**2)
    products = fft.irfft(power_of(fft.rfft(power, 2 * count)))[lags]
    likeness = 2 * products / (energy[-1 - lags] + energy[-1] - energy[lags] + TINY)
    is_repeat = (likeness > _SAME_POWER) & (np.minimum.accumulate(likeness) < 0)
    if power.std() < _MIN_SWING * envelope.mean() or not is_repeat.any():
        return None
    first = int(is_repeat.argmax())
    return float(first + likeness[first : 3 * first // 2].argmax())


def beats_of(records: Records, offset: float = 0.0) -> Floats:
    """The frequency at each step, less `offset`, in cycles a sample."""
    values = analytic(records)
    return wrap(np.angle(values[:, 1:] * values[:, :-1].conj()) / math.tau - offset)


def beat_minimum(records: Records, chirp: float, offset: float) -> tuple[float, float]:
    """Where in a chirp a smooth sweep turns, and the share by which its beat swings."""
    whole = int((records.shape[1] + 1) / chirp) * int(chirp) or None
    speed = np.abs(beats_of(records, offset)).mean(axis=0)[:whole]
    swing = speed @ phasor(np.arange(len(speed)) / chirp) / (speed.sum() + TINY)
    return float(np.angle(-swing)) / math.tau * chirp, float(abs(swing))


def is_mirrored(period: Records) -> bool:
    """Whether a period's samples run backwards from a turn near their middle, as in a still scene.

    One tone does so about each of its crests, which shows no turn.
    """
    size = 2 * len(period)
    values = centred(levelled(period[np.newaxis]))[0] * np.hanning(len(period))
    sums = np.abs(fft.ifft(fft.fft(values, size) * fft.fft(values.conj(), size)))
    is_peak = (sums > np.roll(sums, 1)) & (sums >= np.roll(sums, -1))
    peaks = np.sort(sums[is_peak]) / (power_of(values).sum() + TINY)
    return len(peaks) > 1 and bool(peaks[-1] > _MIRRORED > peaks[-2] / peaks[-1])


def repeating_chirp(dips: list[Dips]) -> float | None:
    """In samples, if the records hold many."""
    strength, chirp, best = max((_first_repeat(each) for each in dips), key=lambda found: found[0])
    if strength < _MIN_DEVIATIONS:
        return None
    # The harmonics' lines tell the period far better than a lag does.
    size = fft.next_fast_len(_PADDING * best.values.shape[1])
    power = power_of(fft.rfft(best.values, size)).sum(axis=0)
    hop = best.width / HOPS
    trials = chirp + np.linspace(-1, 1, _TRIALS) * max(hop, _LAG_ERROR * chirp)
    lines = np.outer(size * hop / trials, np.arange(1, _HARMONICS + 1))
    return float(trials[np.interp(lines, np.arange(len(power)), power, right=0).sum(1).argmax()])


def _first_repeat(dips: Dips) -> tuple[float, float, Dips]:
    count, least = dips.values.shape[1], _MIN_WINDOWS * HOPS
    most = min(count // _MIN_CHIRPS, _MAX_WINDOWS * HOPS)
    if most <= least:
        return 0.0, 0.0, dips
    power = power_of(fft.rfft(dips.values, 2 * count)).sum(axis=0)
    autocorr = fft.irfft(power)[: 2 * most + 3] / (count - np.arange(2 * most + 3))
    autocorr /= autocorr[0] or 1.0
    # Echoes differ in strength, which lifts all short lags. A peak counts from the trough before.
    height = (autocorr - np.minimum.accumulate(autocorr))[: most + 1]
    lags = np.arange(least, most + 1)
    lags = lags[(autocorr[lags] >= autocorr[lags - 1]) & (autocorr[lags] >= autocorr[lags + 1])]
    if not len(lags):
        return 0.0, 0.0, dips
    lag = int(lags[(height[lags] >= _FIRST_PEAK * height[lags].max()).argmax()])
    lobes = lags[np.abs(lags - lag) <= _PEAK_WIDTH * lag]
    lag = int(lobes[autocorr[lobes].argmax()])
    for part in range(_MAX_IN_A_RECORD, 1, -1):  # This window may be too long for the true chirp.
        near = height[max(round(lag / part) - 1, 0) : round(lag / part) + 2]
        if lag / part < least and near.max() >= _FIRST_PEAK * height[lag]:
            return 0.0, 0.0, dips
    flank = int(_PEAK_WIDTH * lag)
    clear = autocorr[lag] - autocorr[flank : lag - flank].mean()
    # A broad laser's phase noise repeats too, after the echo's delay, but only once.
    again = autocorr[2 * lag - 2 : 2 * lag + 3].max() - autocorr[lag : 2 * lag].min()
    if again < _SECOND_PEAK * clear:
        return 0.0, 0.0, dips
    return float(clear * np.sqrt(dips.values.size / HOPS) / 2), lag * dips.width / HOPS, dips


def chirps_in_record(dips: list[Dips], length: int) -> int | None:
    """For triggered records of a few whole chirps. None if no turn shows."""
    strength, best = max(((d.folded(length)[1], d) for d in dips), key=lambda found: found[0])
    if len(best.values) < 2 or strength < _MIN_DEVIATIONS:
        return None
    profile = best.values.mean(axis=0)
    noise = np.var(best.values - profile) / (len(best.values) - 1)
    for count in range(_MAX_IN_A_RECORD, 1, -1):
        chirp = length / count
        if chirp >= _MIN_WINDOWS * best.width:
            folded = best.folded(chirp)[0]
            fitted = np.interp(best.places, _middles(folded, chirp), folded, period=chirp)
            left = np.var(profile - fitted) - noise * (1 - 1 / count)
            if left < (1 - _MIN_EXPLAINED) * (np.var(profile) - noise):
                return count
    return 1


def significance(dips: list[Dips], chirp: float) -> float:
    """How far the dips stand out if a chirp is this long."""
    return max(each.folded(chirp)[1] for each in dips)


def first_turn(dips: list[Dips], chirp: float) -> float | None:
    """Where in a chirp the dip lies, in samples. An echo shows a turn half its delay late."""
    folds = [(*each.folded(chirp), each) for each in dips if _MIN_WINDOWS * each.width <= chirp]
    profile, strength, _ = max(folds, key=lambda fold: fold[1], default=(np.zeros(1), 0.0, None))
    if strength < _MIN_DEVIATIONS:
        return None
    smooth = uniform_filter1d(profile, _SMOOTHING_BINS, mode="wrap")
    return float(_middles(profile, chirp)[smooth.argmin()])


def _middles(profile: Floats, chirp: float) -> Floats:
    return (np.arange(len(profile)) + 0.5) * chirp / len(profile)


def mirror_axis(records: Records, chirp: float) -> tuple[float, float]:
    """The middle of a chirp in records of one period or more, and their mean beat.

    About that sample the beat of a symmetric sweep mirrors itself, whatever the sweep's shape, the
    echoes and their speeds. So it is where the spectrogram, convolved with itself in time, peaks.
    """
    period = min(round(2 * chirp), records.shape[1])
    width = int(np.clip(chirp / _AXIS_WINDOWS, SHORTEST, _AXIS_WIDTH)) // HOPS * HOPS
    size = np.abs(short_spectra(records[:, :period], width))
    count = round(2 * chirp * HOPS / width)
    turned = fft.rfft(size - size.mean(axis=1, keepdims=True), count, axis=1)
    likeness = fft.irfft((turned * turned).sum(axis=(0, 2)), _PADDING * count)
    middle = likeness.argmax() / _PADDING / 2 * width / HOPS + (width - 1) / 2
    return float(middle), float(np.median(np.abs(fft.fftfreq(width)[size.argmax(axis=2)]).mean(1)))


def ridge_share(records: Records) -> Floats:
    """The share of each record's power in its strongest beat, however that changes with time."""
    power = power_of(short_spectra(records, min(records.shape[1], _RIDGE_WIDTH), 1))
    lines = _RIDGE_BINS * uniform_filter1d(power, _RIDGE_BINS, mode="wrap").max(axis=2)
    share = lines.sum(axis=1) / (power.sum(axis=(1, 2)) + TINY)
    by_chance = min(_NOISE_RIDGE / power.shape[2], 0.9)
    return np.asarray((share - by_chance) / (1 - by_chance))


def turn_offset(sensor: Sensor, records: Records, results: NDArray[Any]) -> float:
    """By how many samples the beams start later than `sensor` says, given each one's `Result`.

    Each echo's own waveform at the turns is slid along its beam. That matches again after each
    cycle of the beat, but at one offset in all beams.
    """
    rate, chirp = sensor.sample_rate, sensor.chirp_duration * sensor.sample_rate
    half = int(min(_TURN_WINDOW, chirp / 4))
    reach, power = half // 4, 0.0
    values = centred(records)
    fractions = np.arange(_FRACTIONS)[:, np.newaxis] / _FRACTIONS
    for row in np.flatnonzero(results["score"] > 0):
        delay, doppler = results["delay"][row], results["doppler"][row]
        first = round((delay / 2 - sensor.trigger_delay) * rate % chirp)
        beam = np.pad(values[row].conj() if sensor.swap_iq else values[row], half + reach)
        for turn in np.arange(first, records.shape[1], chirp).astype(int)[:_MOST_TURNS]:
            time = (turn + np.arange(-half, half + 1) + fractions) / rate + sensor.trigger_delay
            carrier = phasor(-beat_phase(sensor, time, delay, doppler))
            windows = sliding_window_view(beam[turn : turn + 2 * (half + reach) + 1], 2 * half + 1)
            power = power + power_of(windows[::-1] @ carrier.T) / power_of(beam).mean()
    return float(np.argmax(power) / _FRACTIONS - reach) if np.ndim(power) else 0.0
