"""How far speckle may have moved a beat, from how it moves the echo's power.

Speckle changes phase and log amplitude alike, and a slow change of phase looks like a beat. A laser
whose power follows its sweep is even about each turn, so only the odd part of the power counts.
"""

import math

from fmcw_lidar_ros.compiled.jit import routine
from fmcw_lidar_ros.compiled.simd import LANES, Vector, load, power, splat
from fmcw_lidar_ros.estimation.iff.blocks import Blocks
from fmcw_lidar_ros.estimation.iff.model import Model

_HARMONICS = 3  # Of a period. Quicker changes average out within a chirp.
_SLOPE = 2.4  # A line fitted to half a cycle of a cosine rises by this many amplitudes.
_EVIDENCE = 15.0  # Noise gives the three harmonics this many variances in one beam of 500.
_WHOLE_PERIOD = 0.95  # In less, speckle cannot be told from a swing of the laser's power.


@routine
def speckle_variance(
    model: Model, blocks: Blocks, echo: Vector, noise: Vector, used: Vector
) -> Vector:
    """That of each chirp's beat."""
    first = second = third = splat(0.0)
    if model.ramps == 1 or model.samples < _WHOLE_PERIOD * model.period:
        return first
    step = 2 * math.pi * model.block / model.period
    start = step / 2 - 2 * math.pi * model.first_turn / model.period
    turn, onward = (
        complex(math.cos(start), math.sin(start)),
        complex(math.cos(step), math.sin(step)),
    )
    for at in range(0, model.blocks * LANES, LANES):
        weight = load(blocks.weights, at)
        excess, sin = power(load(blocks.sums, at)) - weight * (noise + weight * echo), turn.imag
        first, second = first + excess * sin, second + excess * (2 * sin * turn.real)
        third, turn = third + excess * (sin * (3 - 4 * sin * sin)), turn * onward
    squares = (first * first + second * second + third * third) / (echo * echo * used * used)
    chance = (noise / echo) * (1.0 + 0.5 * noise / echo) / used
    excess = (squares > _EVIDENCE * chance) * (squares - _HARMONICS * chance)
    return excess * (_SLOPE / math.pi / model.period) ** 2
