"""The spectrum that beams share, and the part of it that is noise."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.ndimage import median_filter, uniform_filter1d

from fmcw_lidar_ros.estimation.background import Beams
from fmcw_lidar_ros.sensor.sweeps import Floats

# For 64 beams, chance moves a bin by a quarter and a band by a tenth.
_BIN_CHANGE, _BAND_CHANGE, _BAND = 3.0, 1.5, 17
_PASSING_PEAK = 30.0  # Over the shared spectrum. Noise gets there in one look of a thousand.
_ECHO_CELLS = 13  # A median over so many leaves out an echo, with its sidelobes.
_COLOURED = 1.4  # Noise that peaks less over its mean costs an echo under 1.5 dB.
_LEAST_SHARE = 0.3  # Of the beams' power. A floor with less is the skirt of their echoes.
_MOST_LIFT = 10.0  # In power. Lifting a stop band further would lift aliases and rounding errors.
# Times the floor through Hann's window. A filter would then lift the step at the beam's ends.
_LEAKING = 3.0
_STEADY = 0.65  # Noise has a ripple of 1, one echo of 0, and two of at most 0.5.


def spectra_of(beams: Beams, is_tapered: bool = True) -> NDArray[np.float32]:
    """Power spectra, each with a mean of 1."""
    window = np.hanning(beams.shape[1]).astype(np.float32) if is_tapered else 1
    power = np.abs(fft.fft(beams * window)) ** 2
    return np.asarray(power / np.maximum(power.mean(axis=1, keepdims=True), 1e-30))


def shared_spectrum(spectra: NDArray[np.float32], share: float = 0.75) -> Floats:
    """What at least this share of the beams has in each bin. White noise gives 1."""
    place = round((1 - share) * (len(spectra) + 1)) - 1
    return np.asarray(np.partition(spectra.T.copy(), place)[:, place] / -math.log(share), float)


def has_changed(shared: Floats, before: Floats) -> bool:
    """Whether anything that rises above the mean power has come or gone."""
    bands = (uniform_filter1d(each, _BAND, mode="wrap") for each in (shared, before))
    return _ratio(shared, before) > _BIN_CHANGE or _ratio(*bands) > _BAND_CHANGE


def _ratio(one: Floats, other: Floats) -> float:
    return float(np.exp(np.abs(np.log(np.maximum(one, 1) / np.maximum(other, 1))).max()))


def has_passing_echo(beams: Beams, fixed: Beams) -> bool:
    """Whether, without the `fixed` waveforms, some beam has a peak that the others lack."""
    spectra = spectra_of(beams - beams @ fixed.conj().T @ fixed)
    floor = shared_spectrum(spectra)
    return bool((spectra > _PASSING_PEAK * np.maximum(floor, np.median(spectra))).any())


def whitening_gains(beams: Beams, noise: Beams, cell: float) -> NDArray[np.float32] | None:
    """Those that level the floor of `noise`, or None if it is white or may be an echo.

    `noise` is `beams` without their fixed echoes, and a `cell` is so many bins. Echoes move from
    beam to beam or are narrow, so two medians leave them out.
    """
    floor = shared_spectrum(spectra_of(noise, is_tapered=False), 0.5)  # As the filter sees it.
    if np.median(floor) > _LEAKING * np.median(shared_spectrum(spectra_of(noise), 0.5)):
        return None
    floor = median_filter(floor, 2 * round(_ECHO_CELLS * cell / 2) + 1, mode="wrap")
    floor = np.exp(uniform_filter1d(np.log(floor + 1e-30), 2 * round(cell) + 1, mode="wrap"))
    share = floor.mean() * np.median(np.var(noise, axis=1) / np.var(beams, axis=1))
    if (
        np.quantile(floor, 1 - 4 * cell / len(floor)) < _COLOURED * floor.mean()
        or share < _LEAST_SHARE
    ):
        return None
    gains = np.sqrt(np.minimum(np.median(floor) / floor, _MOST_LIFT))
    # An echo with a broad line has such a spectrum too, but a steady size.
    is_positive = (fft.fftfreq(len(gains)) > 0) | np.iscomplexobj(beams)
    power = np.abs(fft.ifft(fft.fft(beams) * np.maximum(1 - gains**2, 0) * is_positive)) ** 2
    ripple = np.median(power.var(axis=1) / power.mean(axis=1) ** 2)
    return np.asarray(gains, np.float32) if ripple > _STEADY else None
