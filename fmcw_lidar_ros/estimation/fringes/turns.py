"""Where a real reference, which shows only the size of its beat, changes direction.

`phase` is the unwrapped analytic phase after each step.
"""

import numpy as np

from fmcw_lidar_ros.compiled.jit import routine
from fmcw_lidar_ros.compiled.simd import Singles
from fmcw_lidar_ros.estimation.fringes import constants as c
from fmcw_lidar_ros.estimation.fringes.rows import Indices
from fmcw_lidar_ros.sensor.sweeps import Floats


@routine
def find_turns(nominal: Indices, typical: float, phase: Floats, turns: Indices) -> None:
    """The step of each turn: where the beat is slowest, if it clearly stands still there."""
    last = len(phase) - 1
    standstill = c.STANDSTILL * min(phase[last] / last, typical)
    for turn in range(len(nominal)):
        place, reach, width = nominal[turn, 0], nominal[turn, 1], nominal[turn, 2]
        least_beat, best = standstill, place
        for step in range(max(place - reach, 0), min(place + reach, last) + 1):
            start, stop = min(max(step - width, 0), last - 1), min(step + width, last)
            beat = (phase[stop] - phase[start]) / max(stop - start, 1)
            if beat < least_beat:
                least_beat, best = beat, step
        # Within half a fringe the phase is too distorted to improve on the nominal place.
        turns[turn] = min(max(best if 2 * abs(best - place) > width else place, 0), last + 1)


@routine
def list_breaks(fixed: Indices, turns: Indices, breaks: Indices) -> None:
    """Merge the turns into the fixed breaks, which end with the last step."""
    taken = 0
    for at in range(len(breaks)):
        last_fixed = at - taken == len(fixed) - 1
        if taken < len(turns) and (last_fixed or turns[taken] < fixed[at - taken]):
            breaks[at] = min(turns[taken], fixed[-1])
            taken += 1
        else:
            breaks[at] = fixed[at - taken]


@routine
def clear_of_breaks(breaks: Indices, phase: Floats, readable: Singles) -> None:
    """Mask out the steps within the guard of any break. In noise the phase may also fall."""
    behind, ahead = -np.inf, np.inf
    for index in range(len(breaks) - 1):
        start, stop = breaks[index], breaks[index + 1]
        behind = max(behind, phase[start])
        for at in range(np.uintp(start), np.uintp(stop)):
            readable[at] = phase[at] - behind >= c.GUARD_FRINGES
    readable[breaks[-1]] = 0
    for index in range(len(breaks) - 1, 0, -1):
        start, stop = breaks[index - 1], breaks[index]
        ahead = min(ahead, phase[stop])
        for at in range(np.uintp(start), np.uintp(stop)):
            readable[at] *= np.float32(ahead - phase[at] >= c.GUARD_FRINGES)


@routine
def give_directions(
    turns: Indices, sign: float, offset: float, steps: Singles, phase: Singles
) -> None:
    """Reverse the beat after every turn, and take the frequency offset out of its steps."""
    start = 0
    for turn in range(len(turns) + 1):
        stop = turns[turn] if turn < len(turns) else len(steps)
        for at in range(np.uintp(start), np.uintp(stop)):
            steps[at] = np.float32(sign) * steps[at] - np.float32(offset)
            phase[at] *= np.float32(sign)
        start, sign = stop, -sign
