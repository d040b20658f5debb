"""What became of a beam."""

import enum

import numpy as np


class Status(enum.IntEnum):
    VALID = 0
    EMPTY = 1
    """The beam was usable, and held no echo."""
    UNUSABLE = 2
    """Its samples, or those of its reference, cannot be a receiver's."""
    AMBIGUOUS = 3
    """It holds an echo, but the samples do not say where."""
    SKIPPED = 4
    TOO_NEAR = 5
    TOO_FAR = 6


STATUS_NAMES = np.array([status.name.lower() for status in Status])
