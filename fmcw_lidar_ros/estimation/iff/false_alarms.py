"""How much of a beam's energy noise alone puts into the best match of a search."""

import math

import numpy as np
from scipy.special import betaincinv


def noise_share(
    freedom: float, sums: float, length: float, beats: float, moving: bool, rate: float
) -> float:
    """The share of its energy that white noise puts into coherent sums, at that rate.

    The beam has `freedom` complex degrees of freedom, and `sums` sums of `length` samples. The
    delays that are searched move the beat over `beats` times the sample rate.

    At one delay and Doppler shift the share has a beta distribution. The number of its peaks above
    a level follows from the Euler characteristic of a chi-squared field.
    """
    sharpness = 2 * np.pi * length / math.sqrt(12)
    across_delay, across_doppler = beats * sharpness, sharpness if moving else 0.0
    level = sums + 1
    for _ in range(8):
        per_width = (level - sums) / math.sqrt(np.pi * level)
        peaks = (1 + across_delay * per_width) * (1 + across_doppler * per_width)
        chance = min(rate / peaks, 0.2)  # The formula holds only well above the mean.
        level = freedom * (1 - float(betaincinv(freedom - sums, sums, chance)))
    return level / freedom
