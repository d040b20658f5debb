"""Clean: undo what the receiver added. See docs/algorithm.md, "Clean"."""

import numpy as np

from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.plain.beam import Beam


def clean(beam: Beam) -> bool:
    """Leave out wild samples, and remove the receiver's offset. False if nothing is left."""
    remove_offset(beam)
    for _ in range(c.WILD_ROUNDS):
        power = np.abs(beam.residual) ** 2
        beam.kept = beam.kept * (power <= c.WILD_POWER * power.sum() / beam.kept.sum())
        beam.residual = beam.residual * beam.kept
        remove_offset(beam)
    return bool(beam.residual.any())


def remove_offset(beam: Beam) -> bool:
    """A slow beat has a mean too, so this follows each subtraction. True if beyond noise."""
    mean = beam.residual.sum() / beam.kept.sum()
    beam.residual = beam.residual - beam.kept * mean
    return bool(abs(mean * beam.kept.sum()) ** 2 > np.sum(np.abs(beam.residual) ** 2))
