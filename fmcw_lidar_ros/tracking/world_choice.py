"""How likely each group of points is to be the still world, followed from scan to scan.

A group inherits the probability of the one that moved alike in the scan before. The signs of the
world raise it, and where neither tells, the prominent group is preferred. If a known mover fills
the view, the world keeps its probability while it is hidden.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.tracking.motion_groups import Group

_ODDS_PER_SIGN = 30.0  # In each scan. Two signs thus outweigh any history within two scans.
# The probability that goes by prominence to groups that are new, and to all groups. The second
# lets a choice that nothing confirms fade within a minute or two.
_NEW, _LEAK = 0.05, 1e-3
# What first comes out from behind a bus may be a walker. So a hidden world that seems to be back,
# but shows no sign, lingers with this share of its probability from scan to scan.
_LINGERS = 0.9


class Candidate(NamedTuple):
    probability: float
    velocity: Floats
    """Of the sensor, if this is the world."""
    group: Group | None
    """None for a world that is out of sight."""


def weigh(groups: Sequence[Group], before: Sequence[Candidate], reach: float) -> list[Candidate]:
    """The candidates of this scan, likeliest first, as those of the scan `before` are.

    `reach` is the change of radial speed, in m/s, up to which a group counts as the same.
    """
    heirs = _match(groups, before, reach)
    prominence = np.array([group.prominence for group in groups]) ** 2
    candidates = []
    for index, (group, share) in enumerate(zip(groups, prominence / prominence.sum(), strict=True)):
        inherited = before[heirs[index]].probability if index in heirs else _NEW * share
        odds = (inherited + _LEAK * share) * _ODDS_PER_SIGN**group.signs
        candidates.append(Candidate(odds, group.steady[0], group))
    if heirs and 0 not in heirs.values():
        candidates.append(before[0]._replace(group=None))
    elif not any(group.signs for group in groups):
        hidden = (each for each in before if each.group is None)
        candidates += [each._replace(probability=_LINGERS * each.probability) for each in hidden]
    total = sum(each.probability for each in candidates)
    candidates.sort(key=lambda each: -each.probability)
    return [each._replace(probability=each.probability / total) for each in candidates]


def _match(groups: Sequence[Group], before: Sequence[Candidate], reach: float) -> dict[int, int]:
    """Each group's forerunner, by their indices. The closest pairs are made first."""
    pairs = sorted(
        (group.mismatch(candidate.velocity), new, old)
        for new, group in enumerate(groups)
        for old, candidate in enumerate(before)
    )
    heirs: dict[int, int] = {}
    for mismatch, new, old in pairs:
        if mismatch < reach and new not in heirs and old not in heirs.values():
            heirs[new] = old
    return heirs
