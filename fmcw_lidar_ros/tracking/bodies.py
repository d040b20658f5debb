"""What one scan's points say of the bodies that they lie on."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.jit import inline, lean_kernel
from fmcw_lidar_ros.sensor.sweeps import Floats

SPEED_STD = 0.02  # m/s by which the mean Doppler of a body misses its velocity.
INSIDE = 6.0  # The chi-square of a rectangle's corner, against the covariance of its points.
MARGIN = 0.15  # Metres around a body that count as part of it.
_SPEED_DEVIATIONS = 4  # Within which a point's speed fits a body's.
_FEET, _HEAD = 0.5, 1.0  # Metres below and above its moving points that belong to a body.
_GRID = 256  # A grid of square metres, which repeats after so many, marks where bodies are.
_RIDGE = 1e-6 * np.eye(3)  # The beams on a body may lie in one plane.


class ScanPoints(NamedTuple):
    """A scan's points in the map's axes, in metres and seconds."""

    sensor: Floats
    """(3,): the sensor's position."""
    velocity: Floats
    """Of the sensor."""
    relative: Floats
    """(points, 3) from `sensor`."""
    speed: Floats
    """Each point's own radial speed."""
    std: Floats
    time: Floats
    """After the middle of the scan."""

    def take(self, rows: NDArray[np.intp]) -> "ScanPoints":
        return ScanPoints(
            self.sensor, self.velocity, *(column.take(rows, axis=0) for column in self[2:])
        )


class Bodies(NamedTuple):
    """A row for each body."""

    centre: Floats
    extent: Floats
    """The covariance of its points."""
    time: Floats
    beam: Floats
    """The mean of the unit vectors to its points."""
    speed: Floats
    weight: Floats
    """The precision of `speed`, which is the mean own speed along the mean `beam`."""
    across: Floats
    moment: Floats
    """With `across`, the normal equations of the velocity from how Doppler varies over the body."""
    heights: Floats
    """The least and the greatest, over the sensor."""


def summarise(points: ScanPoints, label: NDArray[np.intp]) -> Bodies:
    """Reduce the points of each body to one row. `label` (points,) numbers the bodies from 0."""
    bodies = label.max() + 1
    places, dopplers = np.zeros((2, bodies, 5, 5))
    heights = np.tile([np.inf, -np.inf], (bodies, 1))
    _add_up(*points[1:], label, places, dopplers, heights)
    (count, place, scatter), (weight, mean, normal) = _central(places), _central(dopplers)
    # Limbs and wheels scatter more than the noise, so that the slope of Doppler then tells less.
    slope = np.linalg.solve(normal[:, :3, :3] + _RIDGE, normal[:, :3, 3:])
    left = normal[:, 3, 3] - (normal[:, 3:, :3] @ slope)[:, 0, 0]
    normal /= np.maximum(1.0, left / np.maximum(count - 3, 1))[:, None, None]
    return Bodies(
        centre=place[:, :3] + points.sensor,
        extent=scatter[:, :3, :3] / count[:, None, None],
        time=place[:, 3],
        beam=mean[:, :3],
        speed=mean[:, 3],
        weight=weight,
        across=normal[:, :3, :3],
        moment=normal[:, :3, 3],
        heights=heights,
    )


def claim(
    scan: ScanPoints, bodies: Bodies, velocity: Floats, owner: NDArray[np.intp]
) -> NDArray[np.intp]:
    """Add to each body the points within it that fit its (bodies, 3) `velocity` but seem still.

    `owner` (points,) holds each point's body or -1, and is changed in place. Points beneath a body
    may be feet or ground, so their owners are returned in an array of their own.
    """
    outline = bodies.extent[:, :2, :2] + MARGIN**2 * np.eye(2)
    inverse = np.linalg.inv(outline).reshape(-1, 4)
    reach = np.sqrt(INSIDE * outline.diagonal(0, 1, 2))
    offset = bodies.speed - (bodies.beam * velocity).sum(axis=1)
    centre, feet = (bodies.centre - scan.sensor)[:, :2], np.full(len(owner), -1)
    reach = np.minimum(reach, _GRID / 2)
    shapes = np.column_stack([centre, reach, inverse, bodies.heights, velocity, offset])
    _claim(*scan[1:], shapes, np.zeros((_GRID, _GRID), bool), owner, feet)
    return feet


def _central(moments: Floats) -> tuple[Floats, Floats, Floats]:
    """The total weight, the mean and the scatter about it, from products of (values, 1)."""
    total, sums = moments[:, -1, -1], moments[:, -1, :-1]
    mean = sums / total[:, None]
    return total, mean, moments[:, :-1, :-1] - mean[:, :, None] * sums[:, None]


@lean_kernel
def _add_up(
    velocity: Floats,
    relative: Floats,
    speed: Floats,
    std: Floats,
    time: Floats,
    label: NDArray[np.intp],
    places: Floats,
    dopplers: Floats,
    heights: Floats,
) -> None:
    for n, body in enumerate(label):
        place = relative[n, 0], relative[n, 1], relative[n, 2], time[n], 1.0
        x, y, z = _beam(velocity, relative, time, n)
        doppler, weight = (x, y, z, speed[n], 1.0), 1 / std[n] ** 2
        for row in range(5):
            for column in range(5):
                places[body, row, column] += place[row] * place[column]
                dopplers[body, row, column] += weight * doppler[row] * doppler[column]
        heights[body, 0] = min(heights[body, 0], place[2])
        heights[body, 1] = max(heights[body, 1], place[2])


@lean_kernel
def _claim(
    velocity: Floats,
    relative: Floats,
    speed: Floats,
    std: Floats,
    time: Floats,
    shapes: Floats,
    is_near: NDArray[np.bool_],
    owner: NDArray[np.intp],
    feet: NDArray[np.intp],
) -> None:
    for body in range(len(shapes)):
        x, y, x_reach, y_reach = shapes[body, :4]
        for row in range(math.floor(x - x_reach), math.floor(x + x_reach) + 1):
            for column in range(math.floor(y - y_reach), math.floor(y + y_reach) + 1):
                is_near[row % _GRID, column % _GRID] = True
    for n in range(len(relative)):
        if (
            owner[n] >= 0
            or not is_near[math.floor(relative[n, 0]) % _GRID, math.floor(relative[n, 1]) % _GRID]
        ):
            continue
        for body in range(len(shapes)):
            x, y, _, _, xx, xy, _, yy, bottom, top, vx, vy, vz, offset = shapes[body]
            dx, dy = relative[n, 0] - x, relative[n, 1] - y
            if xx * dx * dx + 2 * xy * dx * dy + yy * dy * dy > INSIDE:
                continue
            x, y, z = _beam(velocity, relative, time, n)
            miss = speed[n] - offset - vx * x - vy * y - vz * z
            if abs(miss) < _SPEED_DEVIATIONS * std[n] + SPEED_STD:
                if bottom - MARGIN / 3 < relative[n, 2] < top + _HEAD:
                    owner[n] = body
                elif bottom - _FEET < relative[n, 2] < top:
                    feet[n] = body


@inline
def _beam(velocity: Floats, relative: Floats, time: Floats, n: int) -> tuple[float, float, float]:
    """The unit vector to a point from where the sensor was as it measured it."""
    x, y = relative[n, 0] - velocity[0] * time[n], relative[n, 1] - velocity[1] * time[n]
    z = relative[n, 2] - velocity[2] * time[n]
    scale = 1 / math.sqrt(x * x + y * y + z * z + 1e-12)
    return x * scale, y * scale, z * scale
