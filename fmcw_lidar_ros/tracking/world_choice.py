"""How likely each group of points is to be the still world, followed from scan to scan.

A group inherits the probability of the one that moved alike in the scan before. Two cues raise it:
the group holds the ground, or it is larger than any vehicle. Without history or cues, the most
prominent group is preferred. While a known mover hides the world, the world keeps its probability.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.tracking.motion_groups import Group

_ODDS_PER_CUE = 30.0  # In each scan. Two cues thus outweigh any history within two scans.
# The probability that goes by prominence to groups that are new, and to all groups. The second
# lets a choice that nothing confirms fade within a minute or two.
_NEW, _LEAK = 0.05, 1e-3
# What first comes out from behind a bus may be a walker. So a hidden world that seems to be back,
# but shows no cue, keeps this share of its probability from scan to scan.
_HIDDEN_DECAY = 0.9


class Candidate(NamedTuple):
    """One hypothesis of which points are the still world."""

    probability: float
    velocity: Floats
    """Of the sensor, if this is the world."""
    group: Group | None
    """None for a world that is out of sight."""


def weigh(groups: Sequence[Group], before: Sequence[Candidate], gate: float) -> list[Candidate]:
    """The candidates of this scan, likeliest first, as those of the scan `before` are.

    `gate` is the change of radial speed, in m/s, up to which a group counts as the same.
    """
    predecessors = _match(groups, before, gate)
    prominence = np.array([group.prominence for group in groups]) ** 2
    candidates = []
    for index, (group, share) in enumerate(zip(groups, prominence / prominence.sum(), strict=True)):
        inherited = (
            before[predecessors[index]].probability if index in predecessors else _NEW * share
        )
        odds = (inherited + _LEAK * share) * _ODDS_PER_CUE**group.cues
        candidates.append(Candidate(odds, group.steady[0], group))
    if predecessors and 0 not in predecessors.values():
        candidates.append(before[0]._replace(group=None))
    elif not any(group.cues for group in groups):
        hidden = (each for each in before if each.group is None)
        candidates += [
            each._replace(probability=_HIDDEN_DECAY * each.probability) for each in hidden
        ]
    total = sum(each.probability for each in candidates)
    candidates.sort(key=lambda each: -each.probability)
    return [each._replace(probability=each.probability / total) for each in candidates]


def _match(groups: Sequence[Group], before: Sequence[Candidate], gate: float) -> dict[int, int]:
    """Each group's predecessor, by their indices. The closest pairs are made first."""
    pairs = sorted(
        (group.mismatch(candidate.velocity), new, old)
        for new, group in enumerate(groups)
        for old, candidate in enumerate(before)
    )
    predecessors: dict[int, int] = {}
    for mismatch, new, old in pairs:
        if mismatch < gate and new not in predecessors and old not in predecessors.values():
            predecessors[new] = old
    return predecessors
