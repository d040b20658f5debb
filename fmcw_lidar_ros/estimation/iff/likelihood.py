"""The log-likelihood ratio of an echo over noise, for 16 readings side by side: equation (8).

The echo's phase is unknown and wanders, so it is integrated out by a filter that runs along the
blocks. A steady echo has a von Mises filter, and a fading one a Kalman filter.
"""

import math

from fmcw_lidar_ros.compiled.jit import inline, routine
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Singles,
    Vector,
    choose,
    complex_of,
    dot,
    larger,
    load,
    power,
    root,
    smaller,
    splat,
    store,
)
from fmcw_lidar_ros.compiled.vector_math import logarithm
from fmcw_lidar_ros.estimation.iff.blocks import TINY, Blocks
from fmcw_lidar_ros.estimation.iff.model import Model

JUMP_ODDS = 7.0  # Against a jump of phase at any one block.
_DRIFT = 0.2  # Radians squared over a beam, for what the fit leaves and the model lacks.
_WALK_STEP, _LONGEST_WALK = 3.0, 0.2  # Of those that are tried; radians squared a block.
_TRACKING = 0.3  # Sets where following the laser's noise starts to pay; see `phase_walk`.
# A fading amplitude changes by this share of its power in a block, unless it is too weak to be
# followed that fast. The filter then remembers blocks whose SNR adds up to the second figure.
_FADING, _FADING_SNR = 0.04, 4.0


@inline
def phase_walk(model: Model, delay: Vector, snr: Vector) -> Vector:
    """The variance, in radians squared a block, of the random walk that stands for phase noise.

    Within a delay the phase walks as two lasers do, and over longer times it stays put. A filter
    sees the walk if it is quick enough, that is if the SNR in a delay resolves the variance there.
    """
    per_sample = 4 * math.pi**2 * model.diffusion
    variance = per_sample * delay
    lag = delay / model.block
    seen = _TRACKING * snr * lag * variance * (1.0 + variance * variance)
    step = (4 / 3 * per_sample * model.block) * lag * lag / (1.0 + lag * lag)
    return step * seen / (1.0 + seen) + _DRIFT / model.blocks


@routine
def steady(
    model: Model, blocks: Blocks, echo: Vector, noise: Vector, walk: Vector, evidence: Singles
) -> Vector:
    """For an echo of constant power. `evidence` gets the ratio of the blocks before each.

    The result is less the SNR of all blocks, which is too large for single precision. The phase's
    posterior is exp(Re(state exp(-i phase))), whose integral is the Bessel function I0(|state|).
    """
    snr, per_noise = echo / noise, 1.0 / noise
    gain, result = 2.0 * root(echo) * per_noise, splat(0.0)
    state, so_far = complex_of(result, result), result
    for at in range(0, model.blocks * LANES, LANES):
        seen, weight = load(blocks.sums, at) * gain, load(blocks.weights, at)
        state *= load(blocks.joined, at)
        earlier, later, alone = _size(state), _size(state + seen), _size(seen)
        jumps = alone - JUMP_ODDS - 1.5 > later - earlier
        earlier, later = choose(jumps, 1.5, earlier), choose(jumps, alone, later)
        part = later - earlier - 0.5 * logarithm((0.5 + later) / (0.5 + earlier))
        part += _amos_error(later) - _amos_error(earlier)
        part += load(blocks.gain, at) * per_noise - jumps * JUMP_ODDS - snr * weight
        so_far, result = so_far + part, result + (part - snr * weight)
        store(evidence, at + LANES, so_far)
        state = choose(jumps, seen, state + seen) * (1.0 / (1.0 + walk * later))
    return result


@inline
def largest_deficit(model: Model, evidence: Singles, echo: Vector) -> Vector:
    """The most that a run of blocks lacks of half its due evidence, by Kadane's method."""
    due = 0.5 * larger(load(evidence, model.blocks * LANES) * (1 / model.blocks), echo)
    deficit = most = splat(0.0)
    for at in range(0, model.blocks * LANES, LANES):
        deficit = larger(deficit, 0.0) + (due - (load(evidence, at + LANES) - load(evidence, at)))
        most = larger(deficit, most)
    return most


@routine
def best_walk(
    model: Model, blocks: Blocks, echo: Vector, noise: Vector, walk: Vector, evidence: Singles
) -> Vector:
    """The likelier of `walk` and none. `evidence` is overwritten.

    Real readings that trade range for Doppler shift have the same blocks, so they get the same
    choice of several walks, or the one with the luckier would win.
    """
    most, other = steady(model, blocks, echo, noise, walk, evidence), _DRIFT / model.blocks
    while other < _LONGEST_WALK:
        score = steady(model, blocks, echo, noise, splat(other), evidence)
        walk, most = choose(score > most, splat(other), walk), larger(score, most)
        other *= _WALK_STEP if model.real and model.moving else math.inf
    return walk


@inline
def _size(state: Vector) -> Vector:
    """ln I0(x) is about s - 1.5 - ln((s + 0.5) / 2) / 2, for s = sqrt(x^2 + 2.25) (Amos)."""
    return root(power(state) + 2.25)


@inline
def _amos_error(size: Vector) -> Vector:
    """What that form lacks, within 0.01. It would add up from block to block."""
    share = (size - 1.5) / (size + 0.2)
    return 0.234 * share * share


@routine
def fading(model: Model, blocks: Blocks, echo: Vector, noise: Vector, walk: Vector) -> Vector:
    """For an echo whose complex amplitude is a Gauss-Markov process."""
    snr, scale, per_noise = echo / noise, 1.0 / root(noise), 1.0 / noise
    change = smaller(_FADING, snr * (1 / _FADING_SNR**2)) + walk / (1.0 + walk)
    memory, result = root(larger(1.0 - change, 0.0)), splat(0.0)
    mean, variance = complex_of(result, result), snr
    for at in range(0, model.blocks * LANES, LANES):
        y, weight = load(blocks.sums, at) * scale, load(blocks.weights, at)
        keep = memory * load(blocks.joined, at)
        mean, variance = mean * keep, snr + keep * keep * (variance - snr)
        spread, error = 1.0 + weight * variance, y - mean * weight
        variance /= spread
        result += dot(y + error, mean) + variance * power(error) - logarithm(spread)
        result += load(blocks.gain, at) * per_noise
        mean += error * variance
    return result


@routine
def coherence(model: Model, blocks: Blocks, keep: Vector) -> tuple[Vector, Vector, Vector]:
    """The power of the echo's steady part, how far its weaker chirp stands over noise of 1, and
    the mean size of a block.

    Each block is projected on the phase of those about it, so that its own noise does not count.
    """
    along = sizes = used = rising = rising_spread = both = both_spread = splat(0.0)
    for at in range(0, model.blocks * LANES, LANES):
        y, weight, before = load(blocks.sums, at), load(blocks.weights, at), load(blocks.before, at)
        others = before + load(blocks.after, at)
        along, used = along + dot(y, others) / root(power(others) + TINY), used + weight
        sizes += root(power(y))
        is_rising = load(blocks.echoed, at) > load(blocks.echoed, max(at - LANES, 0))
        product = dot(y, before)
        both, rising = both + product, rising + is_rising * product
        both_spread, rising_spread = both_spread + weight, rising_spread + is_rising * weight
    per_block = 0.5 * keep * keep / (1.0 - keep * keep)
    up = rising / root(per_block * rising_spread + TINY)
    down = (both - rising) / root(per_block * (both_spread - rising_spread) + TINY)
    amplitude = larger(along / (used + TINY), 0.0)
    return amplitude * amplitude, smaller(up, down), sizes / (used + TINY)
