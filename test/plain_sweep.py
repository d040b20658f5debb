"""`measure_sweep` in plain NumPy. The compiled kernels are held to it."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from fmcw_lidar_ros.estimation.fringes import constants as c
from fmcw_lidar_ros.estimation.fringes.analytic import _BASELINE_SHARE, _MIRRORED_FRINGES
from fmcw_lidar_ros.estimation.fringes.levels import _LEAST_CLIPPED_SHARE, _PILE_UP
from fmcw_lidar_ros.estimation.fringes.nominal import TURN_REACH, NominalFringes, nominal_fringes
from fmcw_lidar_ros.estimation.measured_sweep import Fault, MeasuredSweep
from fmcw_lidar_ros.estimation.phases import wrap
from fmcw_lidar_ros.sensor.sensor import Sensor, exact_beam_length
from fmcw_lidar_ros.sensor.sweeps import Floats

Singles = NDArray[np.float32]
Mask = NDArray[np.bool_]
_TURN = np.float32(2 * np.pi)


def plain_sweep(sensor, reference):
    count = math.floor(exact_beam_length(sensor))
    values = normalized(np.atleast_3d(reference)[:, :count].transpose(0, 2, 1))
    best, misfit = _measure(sensor, nominal_fringes(sensor, False), values)
    if sensor.frequency_offset:
        other, other_misfit = _measure(sensor, nominal_fringes(sensor, True), values)
        for ours, theirs in zip(best, other, strict=True):
            ours[other_misfit < misfit] = theirs[other_misfit < misfit]
    best.faults[(best.faults == Fault.NONE) & is_clipped(values)] = Fault.CLIPPED
    return best


def _measure(
    sensor: Sensor, nominal: NominalFringes, values: NDArray[np.float32]
) -> tuple[MeasuredSweep, Floats]:
    """The sweep, and how far its beat is from the nominal one."""
    reading = (read_real if sensor.real_valued else read_iq)(nominal, values)
    beams, starts, stops = _long_runs(reading.trusted, nominal.block // 2)
    stretch = _number_runs(reading.trusted.shape, beams, starts, stops)
    faults, misfit = _diagnose(nominal, reading, stretch > 0)
    stretch[(faults == Fault.MISSING) | (faults == Fault.ALIASED)] = 0
    phase = _join(nominal, reading, stretch > 0, beams, starts)
    delay = sensor.reference_delay * sensor.sample_rate
    return MeasuredSweep(*_advance(phase, stretch, delay), faults), misfit


def _long_runs(trusted: Mask, least: int) -> tuple[NDArray[np.intp], ...]:
    """The beam, first step and end of each run of trusted steps. A short one may be chance."""
    edges = np.flatnonzero(np.diff(trusted, axis=1, prepend=False, append=False))
    beams, places = np.divmod(edges, trusted.shape[1] + 1)
    long = places[1::2] - places[::2] >= least
    return beams[::2][long], places[::2][long], places[1::2][long]


def _number_runs(
    shape: tuple[int, ...],
    beams: NDArray[np.intp],
    starts: NDArray[np.intp],
    stops: NDArray[np.intp],
) -> NDArray[np.int16]:
    numbers = np.zeros(2 * len(beams) + 1, dtype=np.int16)
    numbers[1::2] = np.arange(len(beams)) - np.searchsorted(beams, beams) + 1
    edges = (beams * shape[1] + np.stack([starts, stops])).T.ravel()
    return np.repeat(numbers, np.diff(edges, prepend=0, append=math.prod(shape))).reshape(shape)


def _diagnose(
    nominal: NominalFringes, reading: Reading, trusted: Mask
) -> tuple[NDArray[np.uint8], Floats]:
    measured = block_sums(nominal, reading.steps * reading.steady)
    expected = block_sums(nominal, nominal.steps.astype(np.float32) * reading.steady)
    span, nominal_span = np.abs(measured).sum(axis=1), np.abs(expected).sum(axis=1)
    wrong = (span > c.SPAN_FACTOR * nominal_span) | (c.SPAN_FACTOR * span < nominal_span)
    wrong |= (measured * expected).sum(axis=1) < 0
    least = c.LEAST_SHARE * np.count_nonzero(~nominal.flyback)
    steady = np.count_nonzero(reading.steady, axis=1)
    faults = np.select(
        [reading.aliased, steady < least, wrong, np.count_nonzero(trusted, axis=1) < least],
        [Fault.ALIASED, Fault.MISSING, Fault.WRONG_SPAN, Fault.MISSING],
    )
    misfit = np.square(measured - expected).sum(axis=1) / np.maximum(steady, 1)
    return faults.astype(np.uint8), np.where(steady < least, np.inf, misfit)


def _join(
    nominal: NominalFringes,
    reading: Reading,
    trusted: Mask,
    beams: NDArray[np.intp],
    starts: NDArray[np.intp],
) -> Floats:
    """Unwrap the phase. Across a gap only the whole cycles are a guess."""
    steps = np.zeros((len(trusted), trusted.shape[1] + 1))
    steps[:, 1:] = np.where(trusted | reading.turning, reading.steps, nominal.steps)
    guess = np.cumsum(steps, axis=1)[beams, starts] + nominal.offset * starts
    error = reading.phase[beams, starts] - guess
    later = np.flatnonzero(beams[1:] == beams[:-1]) + 1
    steps[beams[later], starts[later]] += wrap(error[later] - error[later - 1])
    return np.cumsum(steps, axis=1, out=steps)


def _advance(
    phase: Floats, stretch: NDArray[np.int16], delay: float
) -> tuple[Floats, NDArray[np.int16]]:
    """The frequency and stretch at each sample: the reference shows them half its delay late."""
    whole, part = int(delay / 2), delay / 2 % 1
    known = stretch.shape[1] - whole
    frequency, shifted = np.empty_like(phase), np.zeros(phase.shape, np.int16)
    frequency[:, :known] = (1 - part) * phase[:, whole:-1] + part * phase[:, whole + 1 :]
    slope = (phase[:, -1:] - phase[:, -whole - 2 : -whole - 1]) / (whole + 1)
    frequency[:, known:] = phase[:, -1:] + slope * (np.arange(whole + 1) + part)
    frequency -= frequency.mean(axis=1, keepdims=True)
    frequency /= delay
    shifted[:, :known] = stretch[:, whole:]
    return frequency, shifted


class Reading(NamedTuple):
    """In cycles, without any frequency offset. Step n leads from sample n to sample n + 1."""

    phase: Singles
    """Where each step starts, but for whole cycles and with the offset."""
    steps: Singles
    steady: Mask
    """The step lies among fringes, not in noise."""
    trusted: Mask
    turning: Mask
    """The step is not trusted, but its run adds up to the right sum within a fringe."""
    aliased: Mask
    """One for each beam."""


def read_iq(nominal: NominalFringes, values: Singles) -> Reading:
    phase, power = _polar(*centred_pair(values))
    steps = np.diff(phase) - np.float32(nominal.offset)
    expected = nominal.steps.astype(np.float32)
    # A late or early turn would put a fast beat more than half a cycle from the nominal one.
    vote = ndimage.uniform_filter1d(np.sin(_TURN * steps), c.VOTING_STEPS)
    backing = np.sin(_TURN * expected) * (np.abs(expected) < c.FASTEST_VOTE)
    expected = np.where(vote * backing < -c.CLEAR_VOTE, -expected, expected)
    error = wrap(steps - expected)
    steady, faded = _judge_power(nominal, power, np.broadcast_to(~nominal.flyback, steps.shape))
    trusted = steady & ~faded & (np.abs(error) < c.JUMP)
    nowhere = np.zeros_like(trusted)
    return Reading(phase[:, :-1], expected + error, steady, trusted, nowhere, nowhere[:, 0])


def read_real(nominal: NominalFringes, values: Singles) -> Reading:
    phase, power = _polar(*hilbert_pair(values[:, 0], nominal.typical))
    steps = np.diff(phase)
    angle = _TURN * steps
    beat = np.arctan2(block_sums(nominal, np.sin(angle)), block_sums(nominal, np.cos(angle)))
    expected = _spread(nominal, np.abs(beat) / _TURN)
    error = wrap(steps - expected)
    steps = expected + error

    unwrapped = np.cumsum(steps, axis=1, dtype=np.float64)
    turns = find_turns(nominal, unwrapped)
    guarded = near_breaks(nominal, turns, unwrapped)
    steady, faded = _judge_power(nominal, power, ~guarded)
    sign = directions(nominal, turns)
    trusted = steady & ~faded & (np.abs(error) < c.JUMP) & ~_stalled(nominal, steps, steady)
    return Reading(
        phase=sign * phase[:, :-1],
        steps=sign * steps - np.float32(nominal.offset),
        steady=steady,
        trusted=trusted,
        turning=guarded & ~nominal.flyback,
        aliased=_reaches_nyquist(nominal, unwrapped, error, guarded),
    )


def block_sums(nominal: NominalFringes, values: NDArray[Any]) -> Singles:
    return np.add.reduceat(values, nominal.blocks, axis=-1, dtype=np.float32)


def _spread(nominal: NominalFringes, per_block: NDArray[Any]) -> NDArray[Any]:
    return np.repeat(per_block, np.diff(nominal.blocks, append=len(nominal.steps)), axis=1)


def _polar(in_phase: Singles, quadrature: Singles) -> tuple[Singles, Singles]:
    phase = np.asarray(np.arctan2(quadrature, in_phase) / _TURN, np.float32)
    return phase, np.square(in_phase) + np.square(quadrature)


def _judge_power(nominal: NominalFringes, power: Singles, readable: Mask) -> tuple[Mask, Mask]:
    """The steps whose block has the even power of fringes, and those that touch a dip in it."""
    counted = power[:, :-1] * readable
    count, total = np.maximum(block_sums(nominal, readable), 1), block_sums(nominal, counted)
    even = block_sums(nominal, np.square(counted)) * count < (1 + c.MOST_FLICKER) * np.square(total)
    faded = np.minimum(power[:, :-1], power[:, 1:]) < _spread(nominal, c.FADE * total / count)
    return _spread(nominal, even) & readable, faded


def _stalled(nominal: NominalFringes, steps: Singles, steady: Mask) -> Mask:
    measured = block_sums(nominal, steps * steady)
    expected = block_sums(nominal, np.abs(nominal.beat) * steady)
    scale = measured.sum(axis=1, keepdims=True) / np.maximum(expected.sum(axis=1, keepdims=True), 1)
    return _spread(nominal, measured < c.STALL * scale * expected)


def _reaches_nyquist(
    nominal: NominalFringes, unwrapped: Singles, error: Singles, guarded: Mask
) -> Mask:
    half = max(int(c.NYQUIST_SHARE * nominal.chirp), c.LEAST_NYQUIST_STEPS) // 2
    fast = unwrapped[:, 2 * half :] - unwrapped[:, : -2 * half] > c.NYQUIST_BEAT * 2 * half
    if not fast.any():
        return fast[:, 0]
    # Noise is that fast now and then, but then its block's steps are scattered.
    regular = block_sums(nominal, np.cos(_TURN * error) - c.REGULAR) > 0
    clear = ndimage.minimum_filter1d(_spread(nominal, regular) & ~guarded, 2 * half + 1)
    return np.asarray((fast & clear[:, half:-half]).any(axis=1))


def normalized(reference: NDArray[Any]) -> NDArray[np.float32]:
    """(beams, channels, samples) about zero and within one of it; zeros for a broken beam."""
    values = np.ascontiguousarray(reference, np.result_type(reference, np.float32))
    with np.errstate(all="ignore"):
        high, low = values.max(axis=2, keepdims=True) / 2, values.min(axis=2, keepdims=True) / 2
        scale = (high - low).max(axis=1, keepdims=True)
        values = ((values - (high + low)) / scale).astype(np.float32, copy=False)
    values[~(np.isfinite(scale) & (scale > 0)).ravel()] = 0
    return values


def is_clipped(values: NDArray[np.float32]) -> NDArray[np.bool_]:
    """Whether the samples of each beam pile up at their highest or lowest value."""
    clipped = np.zeros(len(values), dtype=bool)
    least = max(_LEAST_CLIPPED_SHARE * values.shape[2], _PILE_UP)
    for sign, extreme in ((-1, values.max(axis=2)), (1, values.min(axis=2))):
        piled = np.count_nonzero(values == extreme[..., np.newaxis], axis=2) > least
        for beam, channel in zip(*np.nonzero(piled), strict=True):
            counts = np.unique(sign * values[beam, channel], return_counts=True)[1]
            clipped[beam] |= len(counts) > 2 and counts[0] > _PILE_UP * counts[1:4].mean()
    return clipped


def hilbert_pair(
    values: NDArray[np.float32], beat: float
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Real (beams, samples) without their baseline, and their Hilbert transform."""
    count = values.shape[1]
    before = min(int(_MIRRORED_FRINGES / beat), count // 2)
    size = fft.next_fast_len(count + 2 * before, real=True)
    spectrum = fft.rfft(np.pad(values, ((0, 0), (before, size - count - before)), mode="reflect"))
    frequency = np.arange(spectrum.shape[1], dtype=np.float32) / np.float32(size)
    spectrum *= -np.expm1(-np.square(frequency / np.float32(_BASELINE_SHARE * beat)))
    inside = slice(before, before + count)
    in_phase = fft.irfft(spectrum, size)[:, inside]
    spectrum *= np.complex64(-1j)
    return in_phase, fft.irfft(spectrum, size)[:, inside]


def centred_pair(values: NDArray[np.float32]) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """I and Q about the centre of their circle, which is not their mean if fringes are few."""
    values = values - values.mean(axis=2, keepdims=True)
    power = np.square(values).sum(axis=1)
    moments = np.einsum("bis,bjs->bij", values, values)
    values -= np.linalg.pinv(moments) @ np.einsum("bis,bs->bi", values, power)[..., np.newaxis] / 2
    return values[:, 0], values[:, 1]


def find_turns(nominal: NominalFringes, phase: NDArray[np.float32]) -> NDArray[np.intp]:
    """The step of each turn in each beam, given the unwrapped analytic phase after each step."""
    turns, last = nominal.turns, phase.shape[1] - 1
    if not len(turns):
        return np.zeros((len(phase), 0), dtype=np.intp)
    apart = np.diff(turns, prepend=-np.inf, append=np.inf)
    reach = np.minimum(np.minimum(apart[:-1], apart[1:]) / 3, TURN_REACH * nominal.chirp)
    shifts = np.arange(-int(reach.max()), int(reach.max()) + 1)
    places, width = turns[:, np.newaxis] + shifts, nominal.turn_widths[:, np.newaxis]
    allowed = (np.abs(shifts) <= reach[:, np.newaxis]) & (places >= 0) & (places <= last)
    start, stop = np.clip(places - width, 0, last - 1), np.clip(places + width, 1, last)
    beat = (phase[:, stop] - phase[:, start]) / np.maximum(stop - start, 1).astype(np.float32)
    beat[:, ~allowed] = np.inf
    shift = shifts[beat.argmin(axis=2)]
    typical = np.minimum(phase[:, -1:] / last, nominal.typical)
    # Within half a fringe the phase is too distorted to improve on the nominal place.
    clear = (beat.min(axis=2) < c.STANDSTILL * typical) & (2 * np.abs(shift) > width.T)
    return np.asarray(turns + np.where(clear, shift, 0))


def directions(nominal: NominalFringes, turns: NDArray[np.intp]) -> NDArray[np.float32]:
    """The sign of the beat at every step."""
    count = len(nominal.steps)
    lengths = np.diff(np.clip(turns, 0, count), axis=1, prepend=0, append=count)
    first = 1 if nominal.starts_rising else -1
    signs = np.resize(np.array([first, -first], np.float32), lengths.shape[1])
    return np.repeat(np.tile(signs, len(turns)), np.ravel(lengths).astype(int)).reshape(-1, count)


def near_breaks(
    nominal: NominalFringes, turns: NDArray[np.intp], phase: NDArray[np.float32]
) -> NDArray[np.bool_]:
    """The steps within the guard of a turn, a flyback or an end of the beam."""
    breaks = np.tile(nominal.flyback, (len(phase), 1))
    breaks[:, [0, -1]] = True
    np.put_along_axis(breaks, np.clip(turns, 0, phase.shape[1] - 1), True, axis=1)
    behind = np.maximum.accumulate(np.where(breaks, phase, -np.inf), axis=1)
    ahead = np.minimum.accumulate(np.where(breaks, phase, np.inf)[:, ::-1], axis=1)[:, ::-1]
    return np.asarray(np.minimum(phase - behind, ahead - phase) < c.GUARD_FRINGES)
