"""What one scan's points say of the bodies that they lie on."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.compiled.jit import lean_kernel
from fmcw_lidar_ros.sensor.sweeps import Floats

SPEED_STD = 0.02  # m/s by which the mean Doppler of a body misses its velocity.
INSIDE, SKIN = 6.0, 0.15  # The chi-square of a rectangle's corner, and metres around a body.
_FEET, _HEAD = 0.5, 1.0  # Metres below and above its moving points that belong to a body.
_RIDGE = 1e-6 * np.eye(3)  # The beams on a body may lie in one plane.


class Sighting(NamedTuple):
    """A scan's points in the map's axes."""

    sensor: Floats
    arms: Floats
    """(points, 3) from `sensor`."""
    beams: Floats
    """(points, 3) unit vectors."""
    speed: Floats
    """Each point's own radial speed."""
    std: Floats
    time: Floats

    def take(self, rows: NDArray[np.intp]) -> "Sighting":
        return Sighting(self.sensor, *(column.take(rows, axis=0) for column in self[1:]))


class Bodies(NamedTuple):
    """A row for each body."""

    centre: Floats
    extent: Floats
    """The covariance of its points."""
    time: Floats
    beam: Floats
    speed: Floats
    weight: Floats
    """The precision of `speed`, which is the mean own speed along the mean `beam`."""
    across: Floats
    moment: Floats
    """With `across`, the normal equations of the velocity from how Doppler varies over the body."""
    heights: Floats
    """The least and the greatest, over the sensor."""


def summarise(points: Sighting, label: NDArray[np.intp]) -> Bodies:
    """`label` numbers the bodies from 0 up, without a gap."""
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
    scan: Sighting, bodies: Bodies, velocity: Floats, owner: NDArray[np.intp]
) -> NDArray[np.intp]:
    """Give `owner` the points within a body that fit its motion, though they seem still.

    Those beneath its moving points may be feet or ground, so their owners are returned apart.
    """
    inverse = np.linalg.inv(bodies.extent[:, :2, :2] + SKIN**2 * np.eye(2)).reshape(-1, 4)
    offset = bodies.speed - (bodies.beam * velocity).sum(axis=1)
    centre, feet = (bodies.centre - scan.sensor)[:, :2], np.full(len(owner), -1)
    shapes = np.column_stack([centre, inverse, bodies.heights, velocity, offset])
    _claim(scan.arms, scan.beams, scan.speed, scan.std, shapes, owner, feet)
    return feet


def _central(moments: Floats) -> tuple[Floats, Floats, Floats]:
    """The total weight, the mean and the scatter about it, from products of (values, 1)."""
    total, sums = moments[:, -1, -1], moments[:, -1, :-1]
    mean = sums / total[:, None]
    return total, mean, moments[:, :-1, :-1] - mean[:, :, None] * sums[:, None]


@lean_kernel
def _add_up(
    arms: Floats,
    beams: Floats,
    speed: Floats,
    std: Floats,
    time: Floats,
    label: NDArray[np.intp],
    places: Floats,
    dopplers: Floats,
    heights: Floats,
) -> None:
    for n, body in enumerate(label):
        place = arms[n, 0], arms[n, 1], arms[n, 2], time[n], 1.0
        doppler, weight = (beams[n, 0], beams[n, 1], beams[n, 2], speed[n], 1.0), 1 / std[n] ** 2
        for row in range(5):
            for column in range(5):
                places[body, row, column] += place[row] * place[column]
                dopplers[body, row, column] += weight * doppler[row] * doppler[column]
        heights[body, 0] = min(heights[body, 0], place[2])
        heights[body, 1] = max(heights[body, 1], place[2])


@lean_kernel
def _claim(
    arms: Floats,
    beams: Floats,
    speed: Floats,
    std: Floats,
    shapes: Floats,
    owner: NDArray[np.intp],
    feet: NDArray[np.intp],
) -> None:
    for body in range(len(shapes)):
        x, y, xx, xy, _, yy, bottom, top, vx, vy, vz, offset = shapes[body]
        for n in range(len(arms)):
            dx, dy = arms[n, 0] - x, arms[n, 1] - y
            if xx * dx * dx + 2 * xy * dx * dy + yy * dy * dy > INSIDE or owner[n] >= 0:
                continue
            radial = offset + vx * beams[n, 0] + vy * beams[n, 1] + vz * beams[n, 2]
            if abs(speed[n] - radial) < 4 * std[n] + SPEED_STD:
                if bottom - SKIN / 3 < arms[n, 2] < top + _HEAD:
                    owner[n] = body
                elif bottom - _FEET < arms[n, 2] < top:
                    feet[n] = body
