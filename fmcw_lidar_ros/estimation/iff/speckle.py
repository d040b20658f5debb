"""How far speckle may have moved a beat, from how it moves the echo's power.

Speckle changes phase and log amplitude alike, and a slow change of phase looks like a beat. A laser
whose power follows its sweep is even about each turn, so only the odd part of the power counts.
"""

import math

import numpy as np

from fmcw_lidar_ros.compiled.jit import stage
from fmcw_lidar_ros.compiled.simd import LANES, Row, lane_index, load, splat, total
from fmcw_lidar_ros.compiled.vector_math import cos_sin

HARMONICS = 3  # Of a period. Quicker changes average out within a chirp.
SLOPE = 2.4  # A line fitted to half a cycle of a cosine rises by this many amplitudes.
EVIDENCE = 15.0  # Noise gives the three harmonics this many variances in one beam of 500.


@stage
def speckle_shift(
    powers: Row, used: Row, count: int, period: float, turn: float, snr: float
) -> float:
    """The deviation of the beat, in cycles a period.

    `period` and `turn` count in blocks. `snr` is that of one block, and `used` weights each.
    """
    weights = energy = first = second = third = splat(0.0)
    plain_first = plain_second = plain_third = splat(0.0)
    for at in range(0, count, LANES):
        cos, sin = cos_sin((lane_index() + (at - turn)) * (1 / period))
        weight = load(used, at)
        power, twice, thrice = (
            load(powers, at) * weight,
            sin * cos * 2.0,
            sin * (3.0 - sin * sin * 4.0),
        )
        weights, energy = weights + weight, energy + power
        first, second, third = first + power * sin, second + power * twice, third + power * thrice
        plain_first, plain_second = plain_first + weight * sin, plain_second + weight * twice
        plain_third += weight * thrice
    by_energy, by_weight = 1.0 / total(energy), 1.0 / total(weights)
    squares = np.float64(total(first * by_energy - plain_first * by_weight)) ** 2
    squares += total(second * by_energy - plain_second * by_weight) ** 2
    squares += total(third * by_energy - plain_third * by_weight) ** 2
    noise = (1 / snr + 0.5 / snr**2) / count
    if not squares > EVIDENCE * noise:
        return 0.0
    return SLOPE / np.pi * math.sqrt(squares - HARMONICS * noise)
