"""What a receiver shows with its aperture covered, and how to take that out of a beam.

A fixed reflection or a steady tone is one waveform times a factor for each beam: a leading singular
vector of the covered beams. What remains is noise, which a filter makes white.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fmcw_lidar_ros.estimation.samples import check_samples, narrow
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.sensor import Sensor, exact_beam_length, kept_samples

Beams = NDArray[Any]
"""(beams, samples) of complex64, or of float32 from a receiver without Q."""

MIN_BEAMS = 16  # Each waveform then adds a sixteenth to the noise: 0.26 dB.
MAX_BEAMS = 256  # More add under 0.02 dB, so they are left out.
MAX_WAVEFORMS = 6  # With real samples a reflection takes two.

# Of the next singular value squared, with a margin that falls as the root of the beams. The leading
# values of white noise lie within half of that.
_ABOVE_NOISE, _ABOVE_NOISE_MARGIN = 1.25, 4.0
# A beam with this many times the waveforms' greatest share has a target at the same range.
TARGET_RATIO = 4.0
_SPECTRUM_AVERAGES = 1000  # Beams times bins, so that the filter is good to 0.15 dB.
_SPUR_DEVIATIONS = 5.0  # A bin this far over its neighbours keeps its own height.
_WHITE = 1.25  # Noise that peaks less than 1 dB over its mean is not filtered.
_MAX_GAIN = 10.0  # Lifting a stop band further would lift rounding errors and aliases.
# Weighting mirrors an echo, so it is kept for those that the phase noise would hide. Under the
# second figure, the echo and its mirror image would be too alike.
_MOST_WEIGHT, _LEAST_WEIGHT = 0.6, 0.12
ROUNDING = 1e-5  # Of an energy in single precision.
LEAST_AREA = 0.01  # Of the I/Q ellipse, where a circle has 0.25.


class Cleaned(NamedTuple):
    beams: Beams
    mirrored: NDArray[np.bool_]
    """Each echo in such a beam has a weaker mirror image about the reflection's beat."""


@dataclasses.dataclass(frozen=True, eq=False)
class Background:
    waveforms: Beams
    """Orthonormal, without a mean, and zero where samples are blanked. There may be none."""
    gains: NDArray[np.float32]
    """By bin of a beam's FFT, with a median of 1. Empty if the noise is white."""
    greatest_ratio: float
    """Of a beam's energy in the waveforms to the rest, if no target adds to the first."""

    @classmethod
    def learn(cls, sensor: Sensor, beams: ArrayLike) -> "Background":
        """From beams that are shaped like those to estimate."""
        raw = narrow(check_samples(sensor, beams, "background")[:MAX_BEAMS])[0]
        covered = centred(sensor, raw)
        energy = _energy(covered)
        usable = np.isfinite(energy) & (energy > 0)
        if np.count_nonzero(usable) < MIN_BEAMS:
            raise InputError(
                f"the background has {np.count_nonzero(usable)} usable beams of {len(raw)}, and "
                f"needs {MIN_BEAMS}; record with the laser on and the aperture covered"
            )
        # Each counts alike, so that neither a glitch nor a beam's own scale outweighs the others.
        covered = covered[usable] / np.sqrt(energy[usable, np.newaxis])
        waveforms = leading_waveforms(covered)
        inside = _energy(covered @ waveforms.conj().T)
        ratio = float(np.quantile(inside / np.maximum(1 - inside, ROUNDING), 0.95))
        unfiltered = cls(waveforms, np.zeros(0, np.float32), TARGET_RATIO * ratio)
        noise = unfiltered._without_waveforms(covered).beams
        return dataclasses.replace(unfiltered, gains=_whitening_gains(noise))

    def remove(self, sensor: Sensor, samples: NDArray[Any]) -> Cleaned:
        """From checked samples. A beam that lacks I or Q becomes NaN, since this would hide it."""
        from scipy import fft

        beams, mirrored = self._without_waveforms(centred(sensor, samples))
        count = beams.shape[1]
        if len(self.gains) and sensor.real_valued:
            beams = fft.irfft(fft.rfft(beams) * self.gains[: count // 2 + 1], count)
        elif len(self.gains):
            beams = fft.ifft(fft.fft(beams, overwrite_x=True) * self.gains, overwrite_x=True)
        return Cleaned(beams, mirrored)

    def _without_waveforms(self, beams: Beams) -> Cleaned:
        mirrored = np.zeros(len(beams), bool)
        if not len(self.waveforms):
            return Cleaned(beams, mirrored)
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            factors = beams @ self.waveforms.conj().T
            inside = _energy(factors)
            rest = np.maximum(_energy(beams) - inside, ROUNDING * inside)
            factors[inside > self.greatest_ratio * rest] = 0
            fixed = factors @ self.waveforms
            beams = beams - fixed
            if np.iscomplexobj(beams):
                mirrored = _weight_quadrature(beams, fixed)
        return Cleaned(beams, mirrored)

    def arrays(self) -> dict[str, NDArray[Any]]:
        """All that `from_arrays` needs, to be stored or sent."""
        ratio = np.array([self.greatest_ratio], np.float32)
        return {"waveforms": self.waveforms, "gains": self.gains, "greatest_ratio": ratio}

    @classmethod
    def from_arrays(cls, sensor: Sensor, arrays: Mapping[str, NDArray[Any]]) -> "Background":
        count, kind = len(_kept(sensor)), np.float32 if sensor.real_valued else np.complex64
        shapes: dict[str, list[tuple[int, ...]]] = {
            "waveforms": [(number, count) for number in range(MAX_WAVEFORMS + 1)],
            "gains": [(0,), (count,)],
            "greatest_ratio": [(1,)],
        }
        for name, allowed in shapes.items():
            values = arrays.get(name)
            if values is None:
                raise InputError(f"the background lacks its {name}")
            if values.shape not in allowed or values.dtype != (
                kind if name == "waveforms" else "f4"
            ):
                raise InputError(
                    f"the background's {name} are {values.dtype} of shape {values.shape}, but the "
                    f"sensor has {count} {'real' if sensor.real_valued else 'I/Q'} samples a beam"
                )
            if not np.isfinite(values).all() or (name != "waveforms" and (values < 0).any()):
                raise InputError(f"the background's {name} are damaged")
        return cls(arrays["waveforms"], arrays["gains"], float(arrays["greatest_ratio"][0]))


def _kept(sensor: Sensor) -> NDArray[np.float32]:
    return kept_samples(sensor, math.floor(exact_beam_length(sensor))).astype(np.float32)


def _energy(beams: Beams) -> NDArray[np.float32]:
    parts = np.ascontiguousarray(beams).view(np.float32)
    return np.asarray(np.einsum("bn,bn->b", parts, parts))


def as_beams(samples: NDArray[Any]) -> Beams:
    """A copy of checked samples."""
    beams = np.array(samples, np.float32, order="C")
    return beams if beams.ndim == 2 else beams.view(np.complex64)[..., 0]


def centred(sensor: Sensor, samples: NDArray[Any]) -> Beams:
    """Without the receiver's offset and the blanked samples, and NaN if I and Q lie on a line."""
    kept = _kept(sensor)
    with np.errstate(invalid="ignore", over="ignore"):
        beams = as_beams(samples[:, : len(kept)])
        beams -= beams[:, [kept.argmax()]]  # Leaves a constant beam exactly zero.
        beams -= (beams @ (kept / kept.sum()))[:, np.newaxis]
        if not kept.all():
            beams *= kept
        if not sensor.real_valued:
            flatness = np.abs(np.einsum("bn,bn->b", beams, beams)) / _energy(beams)
            beams[1 - flatness**2 < 4 * LEAST_AREA] = np.nan
    return beams


def leading_waveforms(beams: Beams) -> Beams:
    """The singular vectors that stand clear of the noise."""
    wide = beams.astype(np.result_type(beams, np.float64))
    values, vectors = np.linalg.eigh(wide @ wide.conj().T)
    values, vectors, most = values[::-1], vectors[:, ::-1], min(MAX_WAVEFORMS, len(beams) // 4)
    above = _ABOVE_NOISE + _ABOVE_NOISE_MARGIN / math.sqrt(len(beams))
    count = np.count_nonzero(values[:most] > above * max(values[most], 1e-10 * values[0]))
    waveforms = vectors[:, :count].conj().T @ wide / np.sqrt(values[:count, np.newaxis])
    return np.ascontiguousarray(waveforms, beams.dtype)


def _weight_quadrature(beams: Beams, fixed: Beams) -> NDArray[np.bool_]:
    """A reflection's phase noise lies in quadrature to it. Weight that down in place, if it rules.

    The weight is the ratio of the two deviations, and an echo keeps its amplitude. True where done.
    """
    carrier = fixed / np.maximum(np.abs(fixed), np.finfo(np.float32).tiny)
    turned = beams * carrier.conj()
    # The beam's mean held some of that noise, so take the offset anew from the quiet part.
    turned -= 2 * np.mean(turned.real * carrier, axis=1, keepdims=True) * carrier.conj()
    weight = np.sqrt(_energy(turned.real) / _energy(turned.imag))
    rules = weight < _MOST_WEIGHT
    weight = np.maximum(weight[rules, np.newaxis], _LEAST_WEIGHT)
    weighted = turned.real[rules] + 1j * (weight * turned.imag[rules])
    beams[rules] = weighted * carrier[rules] * (2 / (1 + weight))
    return np.asarray(rules)


def _whitening_gains(noise: Beams) -> NDArray[np.float32]:
    from scipy.ndimage import uniform_filter1d

    power = np.asarray(np.mean(np.abs(np.fft.fft(noise)) ** 2, axis=0), np.float64)
    width = min(_SPECTRUM_AVERAGES // len(noise), len(power) // 16) | 1
    smooth = uniform_filter1d(power, width, mode="wrap")
    spur = power > smooth * (1 + _SPUR_DEVIATIONS / math.sqrt(len(noise)) + 10 / len(noise))
    smooth = np.where(spur, power, smooth)
    # Removing the offset and the waveforms leaves dips, which must not be lifted.
    wide = uniform_filter1d(np.log(smooth + 1e-30), 4 * width + 1, mode="wrap")
    smooth = np.maximum(smooth, np.exp(wide))
    if not smooth.max() > _WHITE * smooth.mean():
        return np.zeros(0, np.float32)
    return np.minimum(np.sqrt(np.median(smooth) / smooth), _MAX_GAIN).astype(np.float32)
