"""Clean a beam: read it, and take out the receiver's offset, a background and wild samples.

What is left is x of equation (1), at a mean power of 1.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.jit import inline, routine
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Complex,
    Planes,
    Singles,
    absolute,
    complex_of,
    highest,
    imag,
    lane,
    lane_index,
    larger,
    load,
    load_pairs,
    load_samples,
    power,
    prefetch,
    real,
    splat,
    store,
    times_conjugate,
    total,
)
from fmcw_lidar_ros.compiled.vector_math import logarithm
from fmcw_lidar_ros.estimation.background import LEAST_AREA, ROUNDING
from fmcw_lidar_ros.estimation.iff.model import Model
from fmcw_lidar_ros.estimation.iff.source import Counts, Receiver, Source
from fmcw_lidar_ros.estimation.iff.state import Beam

# Noise has a ripple of 1 in I/Q and of 2 if real, which a few samples of 20 times its power raise
# by half.
_WILD_RIPPLE = 1.5
# A sample is wild at this multiple of the geometric mean power, which is 17 times the noise power
# in I/Q; and at the square of 10 times if it is real. Noise gets there once in ten million samples.
_WILD_IQ, _WILD_REAL = 30.0, 100.0
_WILD_ROUNDS = 3  # Wild samples also move the offset, so they show better once that is mended.
_SKIRTS = 5.0  # Once some are wild, so is what rises to this share of the limit: a burst's edges.
# About its mean, an arc has less. A circle through one wild sample and all others has far more.
_ARC_KURTOSIS = 5.0
_AFTER_BURST = 0.9  # Of the amplitude. Samples that held less were the peaks of strong echoes.
_MOST_WILD = 0.5


@routine
def read(model: Model, source: Source, beam: Beam, samples: Planes) -> None:
    """Copy a beam into its slot, and note its peak."""
    row, is_swapped = source.rows[beam.row], source.is_swapped
    if len(source.singles):
        beam.peak = _copy(model, source.singles[row], is_swapped, samples, beam.start)
    else:
        beam.peak = _copy(model, source.counts[row], is_swapped, samples, beam.start)
    store(samples, beam.start + model.samples, 0.0)


@inline
def _copy(model: Model, values: NDArray[Any], is_swapped: bool, samples: Planes, to: int) -> float:
    is_real, last, peak = model.real, model.samples - LANES, splat(0.0)
    for step in range(0, last + LANES, LANES):
        at = min(step, last)
        x = complex_of(load_samples(values, at), 0.0) if is_real else load_pairs(values, 2 * at)
        store(samples, to + at, complex_of(imag(x), real(x)) if is_swapped else x)
        peak = larger(larger(absolute(real(x)), absolute(imag(x))), peak)
    return float(highest(peak))


@routine
def clean(
    model: Model, receiver: Receiver, beam: Beam, samples: Planes, kept: Singles, ahead: Counts
) -> bool:
    """Leave the beam without an offset and at a mean power of 1. False if it is unusable."""
    start, count = beam.start, len(receiver.kept)
    if beam.blanked != 0:  # Or the slot has these from its last beam.
        for at in range(0, count, LANES):
            store(kept, start + at, load(receiver.kept, at))
    beam.scale, beam.blanked, beam.wild = 1.0, 0.0, 0.0
    area = normalize(model, beam, samples, kept, ahead)
    if receiver.rank and area > LEAST_AREA:
        _project_out(receiver, beam, samples)
        area = normalize(model, beam, samples, kept, ahead)
    whole = beam.scale
    for attempt in range(_WILD_ROUNDS):
        was_burst = beam.scale < _AFTER_BURST * whole
        if not beam.ripple > _WILD_RIPPLE * (1 + model.real) or (attempt and not was_burst):
            break
        limit = (_WILD_REAL if model.real else _WILD_IQ) / (_SKIRTS if attempt else 1)
        left = _blank_wild(beam, samples, kept, count, limit)
        beam.blanked = 1 - left / receiver.usable
        beam.wild = beam.wild if attempt else beam.blanked
        area = normalize(model, beam, samples, kept, ahead)
    return area > LEAST_AREA and beam.blanked < _MOST_WILD


@routine
def normalize(model: Model, beam: Beam, samples: Planes, kept: Singles, ahead: Counts) -> float:
    """Centre and scale the kept samples. Returns the area of their I/Q ellipse; 0.25 for a circle.

    A slow beat has a mean of its own. So the offset of a steady beam is the centre of its circle,
    by Kasa's fit: the regression of the power on I and Q. Meanwhile the next beam, `ahead`, is
    brought into the cache.
    """
    start, end = beam.start, beam.start + model.samples
    pivot = start
    while kept[pivot] == 0 and pivot < end:
        pivot += 1
    first = _broadcast(samples[0, pivot], samples[1, pivot])  # A constant beam is then exactly 0.
    unit, step, fetched = 1 / beam.peak, LANES * len(ahead) // model.samples, 0
    used = second = fourth = splat(0.0)
    summed = by_real = third = _broadcast(0.0, 0.0)
    for at in range(start, end, LANES):
        prefetch(ahead, fetched)
        keep, fetched = load(kept, at), fetched + step
        x = (load(samples, at) - first) * (keep * unit)
        p = power(x)
        used, summed, by_real = used + keep, summed + x, by_real + x * real(x)
        second, third, fourth = second + p, third + x * p, fourth + p * p
    share = 1 / np.float64(total(used))
    mean, p = _mean(summed, share), total(second) * share
    row, skew = _mean(by_real, share) - mean * mean.real, _mean(third, share) - mean * p
    level, variance = p - _dot(mean, mean), total(fourth) * share - p * p
    xx, xy, yy = row.real, row.imag, level - row.real
    area = 0.25 * (level > 0) if model.real else (xx * yy - xy * xy) / level**2
    centre = complex(yy * skew.real - xy * skew.imag, xx * skew.imag - xy * skew.real)
    centre *= 0.5 / (xx * yy - xy * xy)
    # The variance of the power about a point c is variance - 4 c.skew + 4 c.covariance.c.
    along = complex(xx * mean.real + xy * mean.imag, xy * mean.real + yy * mean.imag)
    kurtosis = 1 + (variance - 4 * _dot(mean, skew - along)) / level**2
    about_centre = level + _dot(centre - mean, centre - mean)
    is_circle = variance - 2 * _dot(centre, skew) < 0.5 * about_centre**2
    if not model.real and area > LEAST_AREA and is_circle and kurtosis < _ARC_KURTOSIS:
        mean, level = centre, about_centre
    offset, gain, ripple = first + mean * beam.peak, unit / math.sqrt(level), splat(0.0)
    for at in range(start, end, LANES):
        keep = load(kept, at)
        x = (load(samples, at) - offset) * (keep * gain)
        store(samples, at, x)
        excess = power(x) - keep
        ripple += excess * excess
    beam.scale, beam.peak, beam.ripple = beam.scale / gain, 1.0, total(ripple) * share
    return area if beam.ripple >= 0 else 0.0


@inline
def _mean(sums: Complex, share: float) -> complex:
    return complex(total(real(sums)) * share, total(imag(sums)) * share)


@inline
def _dot(a: complex, b: complex) -> float:
    return a.real * b.real + a.imag * b.imag


@inline
def _broadcast(x: float, y: float) -> Complex:
    return complex_of(splat(x), splat(y))


@routine
def _blank_wild(beam: Beam, samples: Planes, kept: Singles, count: int, limit: float) -> float:
    """Leave out the samples far over the beam's geometric mean power. Returns how many are left."""
    used = logs = left = splat(0.0)
    for at in range(beam.start, beam.start + count, LANES):
        keep = load(kept, at)
        used, logs = used + keep, logs + keep * logarithm(power(load(samples, at)) + 1e-30)
    level = limit * math.exp(total(logs) / total(used))
    for at in range(beam.start, beam.start + count, LANES):
        keep = load(kept, at) * (power(load(samples, at)) < level)
        store(kept, at, keep)
        left += keep
    return float(total(left))


@routine
def _project_out(receiver: Receiver, beam: Beam, samples: Planes) -> None:
    """Take out the background's orthonormal waveforms, as `Background.remove` does."""
    waveforms, count, start = receiver.waveforms, len(receiver.kept), beam.start
    inside, energy = 0.0, receiver.usable
    factor_x = factor_y = splat(0.0)
    for number in range(receiver.rank):
        product = _broadcast(0.0, 0.0)
        for at in range(0, count, LANES):
            waveform = load(waveforms, number * count + at)
            product += times_conjugate(load(samples, start + at), waveform)
        x, y = total(real(product)), total(imag(product))
        here = absolute(lane_index() - number) < 0.5
        factor_x, factor_y, inside = (
            factor_x + here * x,
            factor_y + here * y,
            inside + x * x + y * y,
        )
    if inside > receiver.greatest_ratio * max(energy - inside, ROUNDING * inside):
        return
    for number in range(receiver.rank):
        factor = _broadcast(lane(factor_x, number), lane(factor_y, number))
        for at in range(0, count, LANES):
            waveform = load(waveforms, number * count + at)
            store(samples, start + at, load(samples, start + at) - waveform * factor)
