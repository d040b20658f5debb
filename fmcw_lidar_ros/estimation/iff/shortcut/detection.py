"""Decide whether a track holds an echo, at a stated false-alarm rate."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv

from fmcw_lidar_ros.compiled.jit import inline
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Singles,
    aligned,
    highest,
    lane_index,
    load,
    splat,
    store,
    total,
)
from fmcw_lidar_ros.compiled.vector_math import cos_sin
from fmcw_lidar_ros.estimation.iff.false_alarms import noise_share
from fmcw_lidar_ros.estimation.iff.shortcut.dechirp import block_count
from fmcw_lidar_ros.estimation.iff.shortcut.geometry import Geometry, sent_phase
from fmcw_lidar_ros.estimation.iff.shortcut.tracks import BINS, Tracks
from fmcw_lidar_ros.estimation.iff.shortcut.workspace import Workspace
from fmcw_lidar_ros.sensor.sensor import Sensor

# Points of the fine grid to a span's resolution.
_OVERSAMPLING = 3


class Alias(NamedTuple):
    """The offset from an echo to the one that is most like it."""

    delay: float
    doppler: float
    gap: float
    """The share of the beam in which the two differ."""


class Detector(NamedTuple):
    tones: Singles
    """For each block of a span, the cosines and sines of a vector of Doppler offsets."""
    delay_step: float
    doppler_step: float
    reach: int
    """Delay steps that cover one step between tracks."""
    track_floor: float
    """Noise alone lifts a few tracks above this sum."""
    threshold: float
    block_threshold: float
    """The shares of a beam's energy, in spans and in blocks, that noise exceeds rarely enough."""
    alias: Alias


def make_detector(
    sensor: Sensor, geometry: Geometry, tracks: Tracks, false_alarm_rate: float
) -> Detector:
    doppler_step = 1 / (_OVERSAMPLING * geometry.span)
    delay_step = min(doppler_step / geometry.rate, tracks.step)
    offsets = (np.arange(LANES) - LANES // 2) * doppler_step * (not geometry.distance_only)
    turn = 2 * np.pi * np.outer(np.arange(0, geometry.span, geometry.block), offsets)
    cells = (tracks.far - tracks.near) * (1 if geometry.distance_only else BINS)
    return Detector(
        aligned(2 * turn.size, np.concatenate([np.cos(turn), np.sin(turn)], axis=1)),
        delay_step,
        doppler_step,
        math.ceil(tracks.step / delay_step),
        float(gammainccinv(tracks.cells.shape[1], min(0.5, 8 / cells))),
        # Nearly all of the budget goes to weak echoes: strong ones pass any threshold.
        _threshold(geometry, geometry.span, geometry.far - geometry.near, 0.99 * false_alarm_rate),
        _threshold(
            geometry, geometry.block, geometry.last - geometry.first, 0.01 * false_alarm_rate
        ),
        _nearest_alias(sensor, geometry),
    )


def _nearest_alias(sensor: Sensor, geometry: Geometry) -> Alias:
    sample = np.arange(min(geometry.samples, math.ceil(geometry.period) + 1), dtype=np.float64)
    sent = np.diff(sent_phase(sensor, sample))
    # Straight ramps alias when their beats move by half a turn, or by a whole one.
    delays = np.arange(9, min(36 * geometry.sharp_rate / geometry.rate, 256)) / (
        32 * geometry.sharp_rate
    )
    shifts = (np.diff(sent_phase(sensor, sample - delay)) - sent for delay in delays)
    match = np.array([np.exp(2j * np.pi * shift).mean() for shift in shifts])
    likeness = match.real if geometry.distance_only else np.abs(match)
    is_peak = likeness >= np.maximum(np.append(1.0, likeness[:-1]), np.append(likeness[1:], 0.0))
    likeness *= is_peak & (delays < 0.98 * min(geometry.last - geometry.first, geometry.period / 2))
    best = likeness.argmax()
    doppler = 0.0 if geometry.distance_only else float(np.angle(match[best])) / (2 * np.pi)
    # Beats that agree from sample to sample may still drift apart within a span.
    left = sent_phase(sensor, sample - delays[best]) - sent_phase(sensor, sample) - doppler * sample
    spans = np.add.reduceat(np.exp(2j * np.pi * left), np.arange(0, len(sample), geometry.span))
    coherence = np.abs(spans).sum() / len(sample)
    return Alias(float(delays[best]), doppler, float(1 - min(likeness[best], coherence)))


def _threshold(geometry: Geometry, length: int, delays: float, false_alarm_rate: float) -> float:
    samples, beats, moving = geometry.samples, delays * geometry.rate, not geometry.distance_only
    return noise_share(samples, samples / length, length, beats, moving, false_alarm_rate)


@inline
def best_offset(
    geometry: Geometry, detector: Detector, work: Workspace, reach: int
) -> tuple[float, ...]:
    """Search around the dechirped guess. Return the most energy in spans, and the offsets to it."""
    blocks, per_span = block_count(geometry), geometry.span // geometry.block
    best, best_delay, best_lane = -1.0, 0.0, 0.0
    for index in range(-reach, reach + 1):
        delay = index * detector.delay_step
        for at in range(0, blocks + per_span, LANES):
            cos, sin = cos_sin(load(work.slope, at) * delay)
            x, y = load(work.sum_real, at), load(work.sum_imag, at)
            store(work.spare, at, x * cos + y * sin)
            store(work.other, at, y * cos - x * sin)
        energy = splat(0.0)
        for start in range(0, blocks, per_span):
            a = b = c = d = splat(0.0)
            for n in range(per_span):
                x, y = work.spare[np.uint64(start + n)], work.other[np.uint64(start + n)]
                cos, sin = (
                    load(detector.tones, 2 * LANES * n),
                    load(detector.tones, 2 * LANES * n + LANES),
                )
                a, b, c, d = a + cos * x, b + sin * y, c + cos * y, d + sin * x
            energy += (a + b) * (a + b) + (c - d) * (c - d)
        top = highest(energy)
        if top > best:
            best, best_delay, best_lane = top, delay, highest((1 - (energy < top)) * lane_index())
    doppler = 0.0 if geometry.distance_only else (best_lane - LANES // 2) * detector.doppler_step
    return best / geometry.span, best_delay, doppler


@inline
def noise_colour(geometry: Geometry, work: Workspace, energy: float) -> float:
    """How far the noise's spectrum may peak above its mean, from its lag-one correlation."""
    real = imag = splat(0.0)
    for at in range(0, geometry.samples, LANES):
        x, y = load(work.real, at), load(work.imag, at)
        next_x, next_y = load(work.real, at + 1), load(work.imag, at + 1)
        real, imag = real + next_x * x + next_y * y, imag + next_y * x - next_x * y
    correlation = math.hypot(total(real), total(imag)) / energy
    beyond_chance = max(correlation - 2 / math.sqrt(geometry.samples), 0.0)
    return (1 + beyond_chance) / (1 - beyond_chance)
