"""Find the waveforms that most beams hold, and tell those that cannot be a surface."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from fmcw_lidar_ros.estimation.background import Beams, leading_waveforms
from fmcw_lidar_ros.estimation.iff.model import Model
from fmcw_lidar_ros.estimation.phases import phasor, wrap
from fmcw_lidar_ros.estimation.status import Status

# A waveform is in a beam if it stands this far over its neighbours in frequency, as noise does in
# one beam of 20 or fewer. A real echo is a cosine and a sine, and each of those is sometimes small.
_PRESENT, _MOST_BEAMS = 7.0, 0.65
_NEIGHBOURS = np.r_[-12:-2, 3:13]  # Cells.
_PURE = 0.9  # Of a tone's power, in the common waveforms. An echo loses more at its turns.
_PADDING = 16
_SAME_CELLS, _STILL_CELLS, _APART_CELLS = 0.2, 1.5, 3.0
_CLEAR = 1.5  # Times the threshold, which the phase noise of a removed echo may just pass.
_MOST_LEFT = 0.2
_LEAST_OTHERS = 8  # Beams that see something else. False alarms give far fewer.


def common_waveforms(model: Model, quiet: Beams, beams: Beams) -> Beams:
    """The leading waveforms of the `quiet` beams that most of all `beams` hold."""
    waveforms = leading_waveforms(quiet)
    return (
        waveforms[[is_in_most(model, each, beams) for each in waveforms]]
        if len(waveforms)
        else waveforms
    )


def is_in_most(model: Model, waveform: Beams, beams: Beams) -> bool:
    power = np.abs(fft.fft(beams * waveform.conj())) ** 2
    beside = np.rint(_NEIGHBOURS * model.samples / model.chirp).astype(int) % model.samples
    return bool(np.mean(power[:, 0] > _PRESENT * np.median(power[:, beside], axis=1)) > _MOST_BEAMS)


def split_tones(model: Model, waveforms: Beams, quiet: Beams) -> tuple[list[float], Beams, Beams]:
    """The frequencies and waveforms of the tones that both chirps share, and the other waveforms.

    On one ramp every echo is a tone, and so is one without a delay, as from a cover.
    """
    frequencies: list[float] = []
    tones = waveforms[:0]
    while len(waveforms) and model.ramps != 1:
        power = np.sum(np.abs(fft.fft(waveforms, _PADDING * model.samples)) ** 2, axis=0)
        bins = fft.fftfreq(len(power))
        is_apart = np.abs(wrap(np.abs(bins) - abs(wrap(model.offset)))) * model.chirp > _APART_CELLS
        frequency = bins[np.argmax(power * is_apart)]
        tone = _tone(model, frequency)
        _, shares, axes = np.linalg.svd(tone @ waveforms.conj().T)
        # A waveform holds the noise of about one of the beams that it was found in.
        energy = np.sum(np.abs(quiet @ tone.conj().T) ** 2) / len(tone)
        if len(shares) < len(tone) or shares.min() ** 2 < _PURE * energy / (energy + 1):
            break
        turned = (axes @ waveforms).astype(waveforms.dtype)
        frequencies.append(abs(frequency) if model.real else frequency)
        tones, waveforms = np.vstack([tones, turned[: len(shares)]]), turned[len(shares) :]
    return frequencies, tones, waveforms


def _tone(model: Model, frequency: float) -> NDArray[Any]:
    """Orthonormal rows that span it. A real one has two, unless it is at half the sample rate."""
    tone = phasor(frequency * np.arange(model.samples, dtype=np.float64))[np.newaxis]
    rows = np.vstack([tone.real, tone.imag]) if model.real else tone
    _, sizes, axes = np.linalg.svd(rows, full_matrices=False)
    return np.asarray(axes[sizes > sizes[0] / 3])


def is_still(model: Model, results: NDArray[Any]) -> NDArray[np.bool_]:
    """For each `Result`, whether it shows no motion."""
    doppler = np.where(results["status"] == Status.VALID, results["doppler"], 0.0)
    return np.asarray(np.abs(doppler) / model.sample_rate * model.chirp < _STILL_CELLS)


def is_slow(model: Model, waveforms: Beams) -> NDArray[np.bool_]:
    """For each waveform, whether it is a baseline, with hardly a cycle in a chirp."""
    power = np.abs(fft.fft(waveforms)) ** 2
    is_near = np.abs(fft.fftfreq(model.samples)) * model.chirp < _APART_CELLS
    return np.asarray(power @ is_near > _PURE * power.sum(axis=1))


def stays_put(model: Model, results: NDArray[Any]) -> bool:
    """Whether half of these `Result`s have one range, or no range to speak of, as a baseline."""
    cells = np.nan_to_num(results["delay"]) * model.sample_rate * model.rate * model.chirp
    middle = np.quantile(cells, 0.5, method="lower")
    return bool(middle < 1 or np.mean(np.abs(cells - middle) < _SAME_CELLS) > 0.45)


def other_things(model: Model, results: NDArray[Any], delays: NDArray[Any]) -> NDArray[np.intp]:
    """The beams with a point away from these delays, if there are enough and they are not alike.

    An echo that stays put in all of those too is not what the beams are aimed at.
    """
    per_second = model.sample_rate * model.rate * model.chirp  # Cells of range.
    apart = np.abs(results["delay"][:, np.newaxis] - delays).min(axis=1)
    is_left = (apart * per_second <= _APART_CELLS) | results["near_echo"]
    if is_left.mean() > _MOST_LEFT:  # It moves from beam to beam, so it was only partly removed.
        return np.zeros(0, np.intp)
    is_clear = (results["status"] == Status.VALID) & (results["score"] > _CLEAR * model.threshold)
    rows = np.flatnonzero(is_clear & (apart * per_second > _APART_CELLS))
    if len(rows) < _LEAST_OTHERS:
        return rows[:0]
    spread = np.ptp(np.quantile(results["delay"][rows], [0.25, 0.75])) * per_second
    return rows if spread > 1 or np.mean(is_still(model, results[rows])) < 0.5 else rows[:0]
