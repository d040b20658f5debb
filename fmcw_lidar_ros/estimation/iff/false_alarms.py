"""How seldom noise alone reaches a height in a spectrum."""

import math

from fmcw_lidar_ros.compiled.jit import inline
from fmcw_lidar_ros.compiled.vector_math import log


@inline
def rarity(height: float, terms: float) -> float:
    """Minus the log of the chance that a sum of so many unit exponentials reaches `height`.

    It is Chernoff's bound with the factor of the saddle point, good to 0.3 in the tail.
    """
    excess = max(height - terms, 0.0)
    factor = 1 + excess * math.sqrt(2 * math.pi / terms)
    return excess - terms * log(1 + excess / terms) + log(factor)
