"""How far a scan saw in each direction. A later point in front of that has moved there."""

import itertools
import math

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.jit import inline, lean_kernel
from fmcw_lidar_ros.sensor.sweeps import Floats

NEARER, FARTHER = -1, 1
GOLDEN_RATIO = 0.618034  # Its multiples, modulo 1, spread evenly and in step with no scan pattern.
_CELLS_PER_BEAM = 2  # A point is compared with the cells up to one beam to each side.
_STEPS = range(-_CELLS_PER_BEAM, _CELLS_PER_BEAM + 1)
_AROUND = tuple(sorted(itertools.product(_STEPS, _STEPS), key=lambda step: math.hypot(*step)))
_MARGIN, _MARGIN_SHARE = 0.2, 0.01  # Metres, and of the range: well beyond noise and drift.
_SPACINGS = 0.002, 0.1  # Radians: the least and the greatest that an image resolves.
_PROBES = 64  # Points whose neighbours tell the spacing.


def beam_spacing(direction: Floats) -> Floats:
    """The usual step between beams, in azimuth and in the sine of elevation, from (points, 3)."""
    azimuth, height = np.arctan2(direction[:, 1], direction[:, 0]), direction[:, 2]
    gaps = np.full((_PROBES, 2), _SPACINGS[1])
    _find_gaps(azimuth, np.ascontiguousarray(height), gaps)
    return np.asarray(np.quantile(gaps, 0.75, axis=0).clip(*_SPACINGS))


class RangeImage:
    """Of (points, 3) in metres in the sensor's frame, whose `beam_spacing` is `spacing`."""

    def __init__(self, points: Floats, spacing: Floats) -> None:
        self._cell = spacing / _CELLS_PER_BEAM
        distance = np.sqrt(np.einsum("ij,ij->i", points, points))
        height = points[:, 2] / distance
        self._low = float(height.min(initial=0.0))
        rows = int((height.max(initial=0.0) - self._low) / self._cell[1]) + 1
        self._ranges = np.zeros((math.ceil(math.tau / self._cell[0]), rows), np.float32)
        _draw(self._ranges, self._cell, self._low, np.ascontiguousarray(points))

    def compare(self, points: Floats) -> NDArray[np.int8]:
        """For (points, 3) in its frame: NEARER or FARTHER than all the echoes around, or else 0."""
        verdicts = np.zeros(len(points), np.int8)
        _compare(self._ranges, self._cell, self._low, np.ascontiguousarray(points), verdicts)
        return verdicts


@lean_kernel
def _find_gaps(azimuth: Floats, height: Floats, gaps: Floats) -> None:
    for probe in range(len(gaps)):
        own = int((probe * GOLDEN_RATIO) % 1 * len(azimuth))
        for n in range(len(azimuth)):
            aside, above = abs(azimuth[n] - azimuth[own]), abs(height[n] - height[own])
            if max(aside, above) > 1e-4:  # Or it is another echo of the same beam.
                axis = int(above > aside)
                gaps[probe, axis] = min(gaps[probe, axis], max(aside, above))


@inline
def _azimuth(x: float, y: float) -> float:
    """atan2 to 1 mrad, several times faster. An image is drawn and read with the same error."""
    t = min(abs(x), abs(y)) / (max(abs(x), abs(y)) + 1e-12)
    angle = t * (0.995354 + t * t * (0.078723 * t * t - 0.288679))
    angle = math.pi / 2 - angle if abs(y) > abs(x) else angle
    return math.copysign(math.pi - angle if x < 0 else angle, y)


@inline
def _locate(points: Floats, n: int, cell: Floats, low: float) -> tuple[int, int, float]:
    x, y, z = points[n, 0], points[n, 1], points[n, 2]
    distance = math.sqrt(x * x + y * y + z * z) + 1e-9
    column = int((_azimuth(x, y) + math.pi) / cell[0])
    return column, math.floor((z / distance - low) / cell[1]), distance


@lean_kernel
def _draw(ranges: Floats, cell: Floats, low: float, points: Floats) -> None:
    for n in range(len(points)):
        column, row, distance = _locate(points, n, cell, low)
        column, row = min(column, len(ranges) - 1), min(max(row, 0), ranges.shape[1] - 1)
        if not 0 < ranges[column, row] < distance:
            ranges[column, row] = distance


@lean_kernel
def _compare(
    ranges: Floats, cell: Floats, low: float, points: Floats, verdicts: NDArray[np.int8]
) -> None:
    columns, rows = ranges.shape
    for n in range(len(points)):
        column, row, distance = _locate(points, n, cell, low)
        margin, verdict, sides = _MARGIN + _MARGIN_SHARE * distance, 0, 0
        for aside, up in _AROUND:
            at = column + aside - columns * (column + aside >= columns)
            echo = float(ranges[at, row + up]) if 0 <= row + up < rows else 0.0
            if echo > 0:
                change = int(distance > echo + margin) - int(distance < echo - margin)
                if change == 0 or change == -verdict:
                    sides = 0
                    break
                verdict = change
                sides |= int(aside > 0) | int(aside < 0) << 1 | int(up > 0) << 2 | int(up < 0) << 3
        # Without echoes on all four sides, a wall, floor or ceiling may slant through the point.
        verdicts[n] = verdict if sides == 0b1111 else 0
