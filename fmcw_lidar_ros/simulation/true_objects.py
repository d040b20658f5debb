"""The moving bodies that a scan's beams meet, as the tracker would list them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.simulation.motion import POSITION, VELOCITY, YAW
from fmcw_lidar_ros.simulation.scene import Body, Scene
from fmcw_lidar_ros.tracking.objects import OBJECT

_LAPS = 1000  # A body that recurs along x has another id each time, for so many times.


def find_objects(scene: Scene, time: float, part: Floats, place: Floats) -> NDArray[Any]:
    """Whole boxes at `time` in the scene's frame, from each echo's `part` and `place`."""
    ends = np.cumsum([len(body.parts) for body in scene.bodies])
    owner = np.where(part < 0, -1, np.searchsorted(ends, part, "right"))
    rows = []
    for index in np.unique(owner[owner >= 0]):
        body = scene.bodies[index]
        if not body.route.top_speed:
            continue
        (state,) = body.route.states(np.array([time]))
        if not state[VELOCITY].any():
            continue
        (x, y, z), size = _bounds(body)
        level = complex(x, y) * np.exp(1j * state[YAW])
        centre = state[POSITION] + [level.real, level.imag, z]
        ahead = place[owner == index, 0] - centre[0]
        laps = np.round(ahead / scene.repeat) if scene.repeat else np.zeros(len(ahead))
        for lap, count in zip(*np.unique(laps, return_counts=True), strict=True):
            name = 1 + index + len(scene.bodies) * int(lap % _LAPS)
            where = centre[0] + lap * scene.repeat, *centre[1:]
            rows.append((name, count, *where, *state[VELOCITY], *size, state[YAW], np.zeros(36)))
    return np.array(rows, OBJECT)


def _bounds(body: Body) -> tuple[Floats, Floats]:
    """The middle and the size of a box around all its parts, in its own frame."""
    corners = []
    for part in body.parts:
        (length, width, height), cos, sin = part.size, abs(np.cos(part.yaw)), abs(np.sin(part.yaw))
        x, y = (cos * length + sin * width) / 2, (sin * length + cos * width) / 2
        corners += [np.add(part.position, (-x, -y, 0)), np.add(part.position, (x, y, height))]
    low, high = np.min(corners, axis=0), np.max(corners, axis=0)
    return (low + high) / 2, high - low
