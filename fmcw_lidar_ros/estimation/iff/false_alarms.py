"""How seldom noise alone reaches a height in a spectrum."""

import math

from fmcw_lidar_ros.compiled.jit import inline


@inline
def rarity(height: float, terms: float) -> float:
    """Minus the log of the chance that a sum of so many unit exponentials reaches `height`.

    It is Chernoff's bound with the factor of the saddle point, good to 0.3 in the tail.
    """
    excess = max(height - terms, 0.0)
    factor = 1 + excess * math.sqrt(2 * math.pi / terms)
    return excess - terms * math.log(1 + excess / terms) + math.log(factor)
