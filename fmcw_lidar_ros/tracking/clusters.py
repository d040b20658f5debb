"""Join moving points into clusters, by where they are on the ground and by their radial speed."""

import math

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.jit import inline, lean_kernel
from fmcw_lidar_ros.sensor.sweeps import Floats

_CELL, _SPEED_CELL = 0.2, 0.25  # m and m/s. One point stands for all in its cell.
_GAP = 0.6  # Metres between two bodies, at least.
_GAP_BEAMS = 2.2  # One beam on a body may give no echo.
# Seconds that vehicles keep between them. Beams that graze a lorry's side land metres apart.
_HEADWAY = 0.4
_SPEED_GAP = 0.5  # m/s between neighbouring points of one body, as from its limbs.
_SIDEWAYS = 15.0  # m/s across the beam, which changes the radial speed from beam to beam.


def find_clusters(relative: Floats, speed: Floats, spacing: float) -> NDArray[np.intp]:
    """A label from 0 up for each point.

    `relative` are (points, 3) from the sensor, with z up. `speed` is each point's own radial speed,
    and `spacing` the radians between beams in azimuth.
    """
    x, y = np.floor(relative[:, :2] / _CELL).astype(np.int64).T
    keys = (x << 40) + (y << 20) + np.floor(speed / _SPEED_CELL).astype(np.int64)
    _, first, cell = np.unique(keys, return_index=True, return_inverse=True)
    distance = np.hypot(relative[first, 0], relative[first, 1])
    order = np.argsort(distance)
    azimuth, roots = np.arctan2(relative[first, 1], relative[first, 0]), np.arange(len(first))
    _link(distance[order], azimuth[order], speed[first][order], spacing, roots)
    return np.asarray(np.unique(roots, return_inverse=True)[1][np.argsort(order)][cell])


@lean_kernel
def _link(
    distance: Floats, azimuth: Floats, speed: Floats, spacing: float, roots: NDArray[np.intp]
) -> None:
    """Union-find over cells in order of distance."""
    for near in range(len(distance)):
        widest = max(_GAP / distance[near], _GAP_BEAMS * spacing)
        deepest = distance[near] * (1 + widest) + _HEADWAY * abs(speed[near])
        for far in range(near + 1, len(distance)):
            if distance[far] > deepest:
                break
            angle = abs(azimuth[far] - azimuth[near])
            angle = min(angle, math.tau - angle)
            if angle < widest and abs(speed[far] - speed[near]) < _SPEED_GAP + _SIDEWAYS * angle:
                roots[_root(roots, far)] = _root(roots, near)
    for cell in range(len(roots)):
        roots[cell] = _root(roots, cell)


@inline
def _root(roots: NDArray[np.intp], cell: int) -> int:
    while roots[cell] != cell:
        roots[cell] = roots[roots[cell]]
        cell = roots[cell]
    return cell
