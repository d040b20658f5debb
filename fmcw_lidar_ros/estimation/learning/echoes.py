"""Echoes with their readings, and what each reading leaves of its echo's phase."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import convolve1d

from fmcw_lidar_ros.estimation.background import Beams
from fmcw_lidar_ros.estimation.iff.model import Model, power_of_two
from fmcw_lidar_ros.estimation.phases import phase_steps, phasor
from fmcw_lidar_ros.sensor.sensor import Sensor, kept_samples, sweep_of
from fmcw_lidar_ros.sensor.sweeps import Floats

# At least, unless the echoes are weak; and under twice as many. Echoes at many delays resolve the
# sweep between the segments' edges, but those at one delay need the second figure.
_SEGMENTS, _FINE_SEGMENTS = 48, 192
_BLOCKS_PER_SEGMENT = 16  # At most. Short blocks follow a beat that is far off.
_BLOCK_SNR = 8.0  # The phase of such a block slips once in a few thousand.
_SHORTEST_REAL_BLOCK = 4
_MIRROR_WINDOW = np.array([1.0, 2.0, 3.0, 2.0, 1.0])  # Blocks in which an echo's image is fitted.
_MIRROR_RIDGE = 1.01
_PUREST = (1 - 1e-6, 0.98)  # A real echo has a ripple of its own, which hides noise under -20 dB.
_BEATING = 2e-3  # The variance of the power from a second echo that is 30 dB weaker.
_WILD = 3.0  # Times a beam's median size.
_LEFT_OUT = 10.0  # Cycles squared, for a step that says nothing.


class Echoes(NamedTuple):
    """One in each beam. Times count in samples, and frequencies in cycles a sample."""

    beams: Beams
    delay: Floats
    doppler: Floats
    """With the sensor's frequency offset."""
    trigger: Floats
    """How late the beam starts."""
    snr: Floats
    late: Floats
    """The part of `trigger` that the clock explains."""


class Steps(NamedTuple):
    """From the mean phase of each segment to that of the next, as (beams, steps) in cycles."""

    phase: Floats
    additive: Floats
    """For each beam, the variance that additive noise gives a segment's phase."""
    unknown: Floats
    """A variance that leaves out the steps with a gap."""
    length: int
    """Samples in a segment."""


def tamed(beams: Beams) -> Beams:
    """Without their common offset, with wild samples clipped, and at a mean power of 1."""
    means = beams.mean(axis=1)
    offset = np.median(means.real) + (1j * np.median(means.imag) if np.iscomplexobj(beams) else 0)
    centred = beams - beams.dtype.type(offset)
    size = np.abs(centred)
    limit = _WILD * np.median(size[:, ::4], axis=1, keepdims=True) * (1 + np.isrealobj(beams))
    centred *= size <= limit
    power = np.mean(np.abs(centred) ** 2, axis=1, keepdims=True)
    return np.asarray(centred / np.sqrt(np.maximum(power, np.finfo(np.float32).tiny)))


def may_be_several(model: Model, echoes: Echoes) -> bool:
    """Whether all beams see one thing, whose power beats alike in each.

    Several still echoes do that. They turn the phase as they beat, which would pass for a bend.
    """
    if np.ptp(np.quantile(echoes.delay, [0.25, 0.75])) * model.rate * model.chirp > 1:
        return False
    length = power_of_two(echoes.beams.shape[1] / _SEGMENTS)
    power = np.abs(echoes.beams[:, : echoes.beams.shape[1] // length * length]) ** 2
    shared = power.reshape(len(power), -1, length).mean(axis=2)
    excess = shared.mean(axis=0).var() - 2 * shared.var(axis=0).mean() / len(power)
    return bool(excess > _BEATING)


def carriers(sensor: Sensor, model: Model, echoes: Echoes) -> NDArray[np.complex64]:
    """The phasor of each reading, and 0 at the samples that do not count."""
    sample, sweep = np.arange(echoes.beams.shape[1]), sweep_of(sensor)
    time = (sample + echoes.trigger[:, np.newaxis]) / sensor.sample_rate + sensor.trigger_delay
    delay = echoes.delay[:, np.newaxis]
    cycles = sweep.phase(time) - sweep.phase(time - delay / sensor.sample_rate)
    counts = np.broadcast_to(kept_samples(sensor, len(sample)) > 0, cycles.shape).copy()
    if model.ramps == 1:  # As in the estimator, an echo counts only within one ramp.
        since = (sample - model.first_turn) % model.period
        counts &= (since >= np.maximum(delay, 1)) & (since < model.rise)
    seam = np.rint(echoes.late[:, np.newaxis]) % model.samples
    counts &= (sample != seam) | (seam == 0)
    return np.asarray(phasor(cycles + echoes.doppler[:, np.newaxis] * sample) * counts)


def residual_steps(echoes: Echoes, carrier: NDArray[np.complex64], is_fine: bool) -> Steps:
    """What the readings leave of the phase, unwrapped in blocks as short as the SNR allows."""
    is_real, (beams, count) = np.isrealobj(echoes.beams), carrier.shape
    # A reading that is far off understates the SNR, but the ripple of the power does not.
    ripple = np.var(np.abs(echoes.beams) ** 2, axis=1)
    share = np.sqrt(np.clip((1 + is_real - ripple) / (1 + is_real / 2), 0, _PUREST[is_real]))
    snr = np.maximum(echoes.snr, (share > 0.5) * share / (1 - share)) / (1 + is_real) + 1e-9
    length = power_of_two(count / (_FINE_SEGMENTS if is_fine else _SEGMENTS))
    needed = 2 ** math.ceil(math.log2(_BLOCK_SNR / np.median(snr)))
    block = max(needed, length // _BLOCKS_PER_SEGMENT, _SHORTEST_REAL_BLOCK * is_real, 1)
    block = min(block, power_of_two(count / 2))
    length = max(length, block)
    segments = count // length

    def sums(values: NDArray[Any], size: int) -> NDArray[Any]:
        return np.asarray(values[:, : segments * length].reshape(beams, -1, size).sum(axis=2))

    seen, weight = sums(echoes.beams * carrier.conj(), block), sums(np.abs(carrier), block)
    if is_real:
        seen = _without_mirror(seen, sums(carrier.conj() ** 2, block), weight)
    phase = np.cumsum(np.pad(phase_steps(seen), ((0, 0), (1, 0))), axis=1, dtype=np.float64)
    steps = np.diff(phase.reshape(beams, segments, -1).mean(axis=2))
    has_gap = sums(carrier == 0, length) > 0
    is_unknown = has_gap[:, 1:] | has_gap[:, :-1]
    return Steps(
        steps, 1 / (8 * np.pi**2 * length * snr), np.where(is_unknown, _LEFT_OUT, 0.0), length
    )


def _without_mirror(seen: NDArray[Any], mirror: NDArray[Any], weight: NDArray[Any]) -> NDArray[Any]:
    """A real echo of amplitude a gives the sums weight a + mirror conj(a)."""
    s, m, w = (convolve1d(each, _MIRROR_WINDOW, axis=1) for each in (seen, mirror, weight))
    w = _MIRROR_RIDGE * w + 1e-9
    return np.asarray(seen - mirror * ((w * s - m * s.conj()) / (w * w - np.abs(m) ** 2)).conj())
