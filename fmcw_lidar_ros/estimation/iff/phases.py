"""Unwrap the phase of 16 readings, and average it into the segments that the fit takes.

The steps between segments are the data of equation (5).
"""

import math

from fmcw_lidar_ros.compiled.jit import routine
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Singles,
    Vector,
    absolute,
    imag,
    larger,
    load,
    power,
    real,
    root,
    smaller,
    splat,
    store,
    times_conjugate,
)
from fmcw_lidar_ros.compiled.vector_math import angle
from fmcw_lidar_ros.estimation.iff.blocks import TINY, Blocks, least_weight
from fmcw_lidar_ros.estimation.iff.model import Model

# The step from each block, or each segment, to the next has these rows: the phase, its derivatives,
# and its variance besides the laser's. A segment's step also has a covariance with the next. A
# block has the variance of its own phase, and in the last row that of a slip.
PHASE, BY_DELAY, BY_DOPPLER, BY_TRIGGER, VARIANCE, COVARIANCE = range(0, 6 * LANES, LANES)
ROWS = 6
STEP = ROWS * LANES

_FAINT = 0.25  # Of the echo's amplitude, or of a segment's blocks. With less it has no phase.
_JUMP_DEVIATIONS = 4.5  # A step that is so far off is a jump. Noise has one in 3,000 beams.
# A smoothed amplitude that dips to this share may slip a cycle, which adds this variance to a step.
_MAY_SLIP, _SLIP = 0.33, 0.15
_LOCAL_SNR = 4.0  # From this SNR in a block on, its own amplitude is a better guess than the mean.
_LEFT_OUT = 10.0  # Cycles squared, for a step that has lost most of its blocks.


@routine
def unwrap(
    model: Model,
    blocks: Blocks,
    echo: Vector,
    noise: Vector,
    roughness: Vector,
    delay: Vector,
    steps: Singles,
) -> None:
    """Write the step into each block, in cycles.

    The smoothed amplitude cannot slip a cycle, and each block's own quadrature is added to its
    phase. A step is left out, from the phase and from its derivatives alike, at a break, a fade or
    a jump. A jump at a brief turn is kept, since a late trigger explains it.
    """
    mean, trust = root(echo), echo / (echo + _LOCAL_SNR * noise)
    jump = (_JUMP_DEVIATIONS / (2 * math.pi)) * root(larger(2.0 * roughness - noise, noise))
    brief = (delay < 2 * model.block) * (model.max_trigger > 0) / (0.1 * model.rate * delay + TINY)
    last, last_own, was_clear = load(blocks.amplitude, 0), splat(0.0), splat(0.0)
    last_echoed, last_sent = load(blocks.echoed, 0), load(blocks.sent, 0)
    least = least_weight(model)
    for k in range(model.blocks):
        at, to = k * LANES, k * STEP
        smooth, weight = load(blocks.amplitude, at), load(blocks.weights, at)
        size = root(power(smooth)) + TINY
        amplitude = mean + trust * (size - mean)
        per_cycle = 1.0 / (
            2 * math.pi * size * larger(amplitude, _FAINT * mean) * larger(weight, 0.5)
        )
        own = imag(times_conjugate(load(blocks.sums, at), smooth)) * per_cycle
        turn = times_conjugate(smooth, last)
        step = angle(real(turn), imag(turn)) + own - last_own
        echoed, sent = load(blocks.echoed, at), load(blocks.sent, at)
        slope = (sent - last_sent) - (echoed - last_echoed)
        is_clear = (weight > least) * (amplitude > _FAINT * mean)
        is_level = larger(absolute(step) * amplitude < jump, absolute(slope) * brief > 1.0)
        counts, per_noise = (
            is_clear * was_clear * is_level * load(blocks.joined, at),
            per_cycle * size,
        )
        store(steps, to + PHASE, step * counts)
        store(steps, to + BY_DELAY, (echoed - last_echoed) * counts)
        store(steps, to + BY_DOPPLER, counts)
        store(steps, to + BY_TRIGGER, slope * counts)
        store(steps, to + VARIANCE, 0.5 * noise * weight * per_noise * per_noise)
        store(steps, to + COVARIANCE, counts * (size < _MAY_SLIP * mean) * _SLIP)
        last, last_own, was_clear, last_echoed, last_sent = smooth, own, is_clear, echoed, sent


@routine
def average(model: Model, delay: Vector, steps: Singles, rows: Singles) -> Vector:
    """Write the steps between the mean phases of segments.

    `steps` must end in zeros up to a whole segment. Returns how many of them are informative.
    """
    laser_step = 2 * model.diffusion * smaller(absolute(delay), model.block)
    length, share, freedom = model.segment, 1 / model.segment, splat(0.0)
    phase = by_delay = by_doppler = by_trigger = variance = splat(0.0)
    for segment in range(model.segments):
        next_phase = next_delay = next_doppler = next_trigger = splat(0.0)
        next_variance = covariance = splat(0.0)
        for place in range(length):
            # A step counts towards that between two segments' means by the blocks that follow it.
            at, rise, fall = (segment * length + place) * STEP, place * share, 1 - place * share
            step, echoed = load(steps, at + PHASE), load(steps, at + BY_DELAY)
            counts, slope = load(steps, at + BY_DOPPLER), load(steps, at + BY_TRIGGER)
            phase, next_phase = phase + step * fall, next_phase + step * rise
            by_delay, next_delay = by_delay + echoed * fall, next_delay + echoed * rise
            by_doppler, next_doppler = by_doppler + counts * fall, next_doppler + counts * rise
            by_trigger, next_trigger = (
                by_trigger + slope * fall,
                next_trigger + slope * rise,
            )
            # A block's own noise enters by the step into it and the step out of it.
            following, white = load(steps, at + STEP + BY_DOPPLER), load(steps, at + VARIANCE)
            into = counts * fall - following * (fall - share)
            out = counts * rise - following * (rise + share)
            lost = (1.0 - counts) * laser_step + load(steps, at + COVARIANCE)
            variance += white * into * into + lost * (fall * fall)
            next_variance += white * out * out + lost * (rise * rise)
            covariance += white * into * out
        if segment:
            at, is_thin = (segment - 1) * STEP, by_doppler < _FAINT * length
            store(rows, at + PHASE, phase)
            store(rows, at + BY_DELAY, by_delay)
            store(rows, at + BY_DOPPLER, by_doppler * model.block)
            store(rows, at + BY_TRIGGER, by_trigger)
            store(rows, at + VARIANCE, variance + is_thin * _LEFT_OUT)
            store(rows, at + COVARIANCE, covariance)
            freedom += 1.0 - is_thin
        phase, by_delay, by_doppler = next_phase, next_delay, next_doppler
        by_trigger, variance = next_trigger, next_variance
    return freedom
