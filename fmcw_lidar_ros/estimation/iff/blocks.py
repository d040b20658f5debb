"""The block sums of 16 readings side by side, and how to follow each one's echo through them."""

import math
from typing import NamedTuple

from fmcw_lidar_ros.compiled.jit import inline, routine
from fmcw_lidar_ros.compiled.simd import (
    LANES,
    Planes,
    Singles,
    Vector,
    aligned,
    complex_of,
    conjugate,
    dot,
    imag,
    larger,
    load,
    padded,
    planes,
    power,
    real,
    root,
    smaller,
    splat,
    store,
    times_conjugate,
    transpose,
)
from fmcw_lidar_ros.compiled.vector_math import phasor
from fmcw_lidar_ros.estimation.iff.dechirp import Dechirped
from fmcw_lidar_ros.estimation.iff.model import Model

TINY = 1e-12
# Keeps delay and Doppler shift, or an echo and its mirror image, from taking any values where they
# look alike. It shortens other steps by about as much.
_STEP_RIDGE, _MIRROR_RIDGE = 1e-3, 0.01
_FAR_WEIGHT = 0.5  # Of all the farther blocks together, against the near ones.


class Blocks(NamedTuple):
    """Vector k of each array is block k of every reading. Noise of the beam's power has 1."""

    sums: Planes
    mirror: Planes
    """A real echo of amplitude a gives the sums weight a + mirror conj(a)."""
    weights: Singles
    """The share of the block's samples that count."""
    joined: Singles
    sent: Singles
    echoed: Singles
    """The laser's frequency, now and a delay ago. They are the phase's derivatives by the trigger
    and the delay."""
    gain: Singles
    """What taking out the mirror image adds to the log-likelihood."""
    before: Planes
    after: Planes
    """Sums of the blocks on either side, with weights that fall by `keep` a block."""
    spare: Planes
    smooth_mirror: Planes
    amplitude: Planes
    """The echo's, from the block and those about it."""


def make_blocks(model: Model) -> Blocks:
    size = (padded(model.blocks) + 1) * LANES
    kinds = Blocks.__annotations__
    singles = "weights", "joined", "sent", "echoed", "gain"
    return Blocks(*(aligned(size) if name in singles else planes(size) for name in kinds))


@routine
def to_lanes(model: Model, rows: Dechirped, blocks: Blocks) -> Vector:
    """Lay 16 rows of sums side by side. Returns each one's total weight."""
    stride, used = len(rows.weights) // LANES, splat(TINY)
    for k in range(0, model.blocks, LANES):
        transpose(rows.values, k, stride, blocks.sums, k * LANES, LANES)
        transpose(rows.weights, k, stride, blocks.weights, k * LANES, LANES)
        if model.real:
            transpose(rows.carrier, k, stride, blocks.mirror, k * LANES, LANES)
    share, is_real = 1 / model.block, model.real
    for at in range(0, model.blocks * LANES, LANES):
        weight = load(blocks.weights, at) * share
        store(blocks.sums, at, load(blocks.sums, at) * math.sqrt(share))
        store(blocks.weights, at, weight)
        used += weight
        if is_real:
            store(blocks.mirror, at, load(blocks.mirror, at) * share)
    return used


@routine
def measure(model: Model, blocks: Blocks, used: Vector) -> tuple[Vector, Vector, Vector]:
    """The echo's power in a block, and two measures of the noise there.

    The first is from the steps between neighbours. The second is from the steps of their size, to
    which phase noise adds nothing.
    """
    energy = steps = radial = pairs = weight = last_size = splat(0.0)
    last, squares = complex_of(energy, energy), splat(TINY)
    for at in range(0, model.blocks * LANES, LANES):
        y, earlier, weight = load(blocks.sums, at), weight, load(blocks.weights, at)
        link, size = load(blocks.joined, at), root(power(y))
        growth = size * earlier - last_size * weight
        steps, radial = (
            steps + link * power(y * earlier - last * weight),
            radial + link * growth * growth,
        )
        pairs += link * earlier * weight * (earlier + weight)
        energy, squares, last, last_size = energy + power(y), squares + weight * weight, y, size
    echo = (energy - used) / (squares - used * ((1 + model.real) / model.block))
    return echo, steps / (pairs + TINY), 2.0 * radial / (pairs + TINY)


@routine
def gather(model: Model, values: Planes, blocks: Blocks, keep: Vector) -> None:
    """Fill `before` and `after` from these values."""
    last = (model.blocks - 1) * LANES
    before = after = complex_of(splat(0.0), splat(0.0))
    for at in range(0, last + LANES, LANES):
        before *= keep * load(blocks.joined, at)
        store(blocks.before, at, before)
        store(blocks.after, last - at, after)
        before += load(values, at)
        after = (after + load(values, last - at)) * (keep * load(blocks.joined, last - at))


@inline
def least_weight(model: Model) -> float:
    """A block with more has two samples that count about its middle, where its slopes are taken."""
    return min(0.5 + 2 / model.block, 0.9)


@routine
def pull_in(model: Model, blocks: Blocks, memory: Vector) -> tuple[Vector, Vector]:
    """The change of delay and Doppler shift that levels the phase from each span to the next.

    Spans are `memory` blocks long, and need no unwrapping.
    """
    gather(model, blocks.sums, blocks, memory / (1.0 + memory))
    tt = tf = ff = t = f = splat(0.0)
    least = least_weight(model)
    for at in range(LANES, model.blocks * LANES, LANES):
        later = load(blocks.sums, at) + load(blocks.after, at)
        both = (load(blocks.weights, at) > least) * (load(blocks.weights, at - LANES) > least)
        turn = times_conjugate(later, load(blocks.before, at)) * both
        # Their ratio is twice the tangent of half the angle, which is close to the angle.
        sine, weight = imag(turn), 0.5 * (root(power(turn)) + real(turn))
        slope = load(blocks.echoed, at) - load(blocks.echoed, at - LANES)
        tt, tf, ff = tt + weight * slope * slope, tf + weight * slope, ff + weight
        t, f = t + sine * slope, f + sine
    free = model.moving / (ff + TINY)
    delay = (t - tf * f * free) / (tt * (1 + _STEP_RIDGE) - tf * tf * free + TINY)
    per_radian = 1 / (2 * math.pi) / (1.0 + 2.0 * memory)
    return delay * per_radian, (f - tf * delay) * free * per_radian / model.block


@routine
def rotate(model: Model, blocks: Blocks, delay: Vector, doppler: Vector, trigger: Vector) -> Vector:
    """Turn the sums to what a reading that is changed by so much would have given.

    The Doppler shift turns them about `pivot_of`. Returns their total.
    """
    total = complex_of(splat(0.0), splat(0.0))
    per_block, middle = doppler * (model.block / LANES), model.blocks * LANES // 2
    for at in range(0, model.blocks * LANES, LANES):
        cycles = load(blocks.echoed, at) * (trigger - delay) - load(blocks.sent, at) * trigger
        turn = phasor(cycles - per_block * (at - middle))
        turned = load(blocks.sums, at) * turn
        store(blocks.sums, at, turned)
        total += turned
    return total


@inline
def pivot_of(model: Model) -> float:
    return (model.blocks * model.block + model.block - 1) / 2


@routine
def follow(model: Model, blocks: Blocks, keep: Vector) -> None:
    """Fill `amplitude`. `before` and `after` are left as those of the sums."""
    end, spare = model.blocks * LANES, blocks.spare
    for at in range(0, end, LANES):
        store(spare, at, load(blocks.weights, at))
    gather(model, spare, blocks, keep)
    for at in range(0, end, LANES):
        store(spare, at, 1.0 / (real(_around(blocks, spare, at)) + TINY))
    gather(model, blocks.sums, blocks, keep)
    for at in range(0, end, LANES):
        store(blocks.amplitude, at, _around(blocks, blocks.sums, at) * real(load(spare, at)))


@routine
def remove_mirror(model: Model, blocks: Blocks, memory: Vector, longest: Vector) -> None:
    """Take a real echo's mirror image out of the sums, by local least squares.

    A beat near zero or half the sample rate parts from its image only over many blocks, so those
    up to `longest` away have a little weight too.
    """
    end = model.blocks * LANES
    for at in range(0, end, LANES):
        store(blocks.amplitude, at, load(blocks.weights, at))
    _smooth_twice(model, blocks, blocks.amplitude, blocks.spare, memory, longest)
    _smooth_twice(model, blocks, blocks.mirror, blocks.smooth_mirror, memory, longest)
    _smooth_twice(model, blocks, blocks.sums, blocks.amplitude, memory, longest)
    for at in range(0, end, LANES):
        weight = real(load(blocks.spare, at))
        own = unmirrored(load(blocks.amplitude, at), load(blocks.smooth_mirror, at), weight)
        image = load(blocks.mirror, at) * conjugate(own)
        store(blocks.sums, at, load(blocks.sums, at) - image)
        store(blocks.gain, at, dot(image, own))


@routine
def _smooth_twice(
    model: Model, blocks: Blocks, values: Planes, result: Planes, memory: Vector, longest: Vector
) -> None:
    gather(model, values, blocks, memory / (1.0 + memory))
    for at in range(0, model.blocks * LANES, LANES):
        store(result, at, _around(blocks, values, at))
    gather(model, values, blocks, longest / (1.0 + longest))
    share = _FAR_WEIGHT * (1.0 + 2.0 * memory) / (1.0 + 2.0 * longest)
    for at in range(0, model.blocks * LANES, LANES):
        store(result, at, load(result, at) + _around(blocks, values, at) * share)


@inline
def unmirrored(sums: Vector, mirror: Vector, weight: Vector) -> Vector:
    """The amplitude a that solves sums = weight a + mirror conj(a)."""
    overlap = smaller(power(mirror), weight * weight)
    weight += _MIRROR_RIDGE * overlap / (weight + TINY)
    return (sums * weight - times_conjugate(mirror, sums)) * (
        1.0 / larger(weight * weight - overlap, TINY)
    )


@inline
def _around(blocks: Blocks, values: Planes, at: int) -> Vector:
    return load(blocks.before, at) + load(values, at) + load(blocks.after, at)
