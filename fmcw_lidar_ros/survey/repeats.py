"""How long a chirp is, from what repeats in the beat of an unknown sweep.

On a chirp an echo is one tone, and at a turn or a flyback it is not. So the concentration of a
short spectrum dips once a chirp, whatever the sweep's shape, the receiver and the echo's range.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from fmcw_lidar_ros.estimation.fringes.analytic import analytic
from fmcw_lidar_ros.formats.captures.cutting.beat import (
    HOPS,
    TINY,
    centred,
    power_of,
    power_shares,
    window_middles,
)
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.survey.spectra import Records, levelled, widths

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
_NOISE_FLOOR = 1e-12  # A variance, for dips that repeat exactly.
_MIRRORED = 0.85  # The correlation about a turn, and the most about any other place, over that.
_POWER_SMOOTHING = 256  # Parts of a record, over each of which the power is averaged.
_MIN_SWING, _SAME_POWER = 0.05, 0.95  # Its deviation over its mean, and its correlation.


class Dips(NamedTuple):
    """How much of each window's power lies in few bins, less the mean: (records, windows)."""

    width: int
    values: Floats

    @property
    def places(self) -> Floats:
        """The middle of each window, in samples."""
        return window_middles(self.values.shape[1], self.width)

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
    beats, dips = levelled(records), []
    for width in widths(records.shape[1]):
        shares = power_shares(beats, width)
        concentration = np.sqrt(np.einsum("rwb,rwb->rw", shares, shares), dtype=np.float64)
        dips.append(Dips(width, centred(concentration)))
    return dips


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
            middles = (np.arange(len(folded)) + 0.5) * chirp / len(folded)
            fitted = np.interp(best.places, middles, folded, period=chirp)
            left = np.var(profile - fitted) - noise * (1 - 1 / count)
            if left < (1 - _MIN_EXPLAINED) * (np.var(profile) - noise):
                return count
    return 1


def significance(dips: list[Dips], chirp: float) -> float:
    """How far the dips stand out if a chirp is this long."""
    return max(each.folded(chirp)[1] for each in dips)
