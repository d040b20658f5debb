"""Find the first surface along each ray, with every body where it is at that ray's time."""

import math
from typing import NamedTuple

import numpy as np

from fmcw_lidar_ros.compiled.jit import inline, lean_kernel
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.simulation.motion import CORNER_SIZE, STATE_SIZE, YAW, YAW_RATE, find_state
from fmcw_lidar_ros.simulation.scene import SHAPES, Part, Scene, Triple

_BOX, _SPHERE = SHAPES.index("box"), SHAPES.index("sphere")
# The columns of a part. _CENTRE and _HALF_SIZE each start three.
_CENTRE, _HALF_SIZE, _COS, _SIN, _SHAPE, _REFLECTIVITY, _PART_SIZE = 0, 3, 6, 7, 8, 9, 10
_DISTANCE, _BRIGHTNESS, _SPEED, _SURFACE = range(4)  # The rows of `Hits`.


class Hits(NamedTuple):
    """An entry for each ray, in metres and m/s."""

    distance: Floats
    """Infinite where the ray meets nothing."""
    brightness: Floats
    """Reflectivity times the cosine of incidence."""
    speed: Floats
    """Of the surface, along the ray."""
    surface: Floats
    """A number for the part that was hit; -1 for the ground or nothing."""


class RayCaster:
    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        parts = [_pack(part) for body in scene.bodies for part in body.parts]
        self._parts = np.array(parts, np.float64).reshape(-1, _PART_SIZE)
        corners = [body.route.corners for body in scene.bodies]
        self._corners = np.vstack([np.empty((0, CORNER_SIZE)), *corners])
        counts = [(len(body.parts), len(body.route.corners)) for body in scene.bodies]
        self._starts = np.cumsum([(0, 0), *counts], axis=0)
        extents = [(max(map(_reach, body.parts)), body.route.top_speed) for body in scene.bodies]
        self._extents = np.array(extents, np.float64).reshape(-1, 2)

    def cast(self, time: Floats, origin: Floats, direction: Floats) -> Hits:
        """`origin` and the unit `direction` are (rays, 3) in the scene's frame; `time` rises."""
        hits = np.tile([[np.inf], [0.0], [0.0], [-1.0]], len(time))
        if self._scene.ground_reflectivity:
            down = (direction[:, 2] < 0) & (origin[:, 2] > 0)
            hits[_DISTANCE, down] = -origin[down, 2] / direction[down, 2]
            hits[_BRIGHTNESS, down] = -self._scene.ground_reflectivity * direction[down, 2]
        rays = np.ascontiguousarray(np.vstack([origin.T, direction.T, time]))
        world = self._parts, self._corners, self._starts, self._extents
        scratch = np.empty(STATE_SIZE), np.empty(len(time), bool)
        _cast(*world, self._scene.repeat, rays, hits, *scratch)
        return Hits(*hits)


def _pack(part: Part) -> tuple[float, ...]:
    (x, y, z), half = part.position, np.divide(part.size, 2)
    turn = math.cos(part.yaw), math.sin(part.yaw)
    return x, y, z + half[2], *half, *turn, SHAPES.index(part.shape), part.reflectivity


def _reach(part: Part) -> float:
    return math.hypot(*part.position[:2]) + math.hypot(*part.size[:2]) / 2


@lean_kernel
def _cast(
    parts: Floats,
    corners: Floats,
    starts: np.ndarray,
    extents: Floats,
    repeat: float,
    rays: Floats,
    hits: Floats,
    state: Floats,
    near: np.ndarray,
) -> None:
    """For each body, `starts` has its first part and corner, and `extents` its radius and speed."""
    x, y, z, dx, dy, dz, time = rays[0], rays[1], rays[2], rays[3], rays[4], rays[5], rays[6]
    for body in range(len(extents)):
        route = corners[starts[body, 1] : starts[body + 1, 1]]
        find_state(route, time[0], state)
        moves = extents[body, 1] > 0 or state[YAW_RATE] != 0
        radius = extents[body, 0] + extents[body, 1] * (time[-1] - time[0])
        start_x, start_y, cos, sin = state[0], state[1], math.cos(state[YAW]), math.sin(state[YAW])
        behind = repeat * np.floor((x[0] - start_x) / repeat) if repeat else 0.0
        for copy in range(2 if repeat else 1):
            shift = behind + copy * repeat
            # Seen from above, most rays pass far from the body.
            for n in range(len(time)):
                to_x, to_y = start_x + shift - x[n], start_y - y[n]
                ahead, aside = to_x * dx[n] + to_y * dy[n], to_x * dy[n] - to_y * dx[n]
                near[n] = (abs(aside) <= radius) & (ahead >= -radius)
                near[n] &= ahead - radius <= hits[_DISTANCE, n]
            for n in range(len(time)):
                if not near[n]:
                    continue
                if moves:
                    find_state(route, time[n], state)
                    cos, sin = math.cos(state[YAW]), math.sin(state[YAW])
                arm = x[n] - shift - state[0], y[n] - state[1], z[n] - state[2]
                origin, direction = _turn(arm, cos, sin), _turn((dx[n], dy[n], dz[n]), cos, sin)
                for part in range(starts[body, 0], starts[body + 1, 0]):
                    distance, incidence = _intersect(parts, part, origin, direction)
                    if 0 < distance < hits[_DISTANCE, n]:
                        # Along a ray, a turning body's speed is the same at every depth.
                        speed = state[YAW_RATE] * (arm[0] * dy[n] - arm[1] * dx[n])
                        speed += state[3] * dx[n] + state[4] * dy[n] + state[5] * dz[n]
                        hits[_DISTANCE, n], hits[_SPEED, n] = distance, speed
                        hits[_SURFACE, n] = part
                        hits[_BRIGHTNESS, n] = parts[part, _REFLECTIVITY] * incidence


@inline
def _turn(vector: Triple, cos: float, sin: float) -> Triple:
    """Into a frame that is yawed by the given angle."""
    return cos * vector[0] + sin * vector[1], cos * vector[1] - sin * vector[0], vector[2]


@inline
def _intersect(parts: Floats, row: int, origin: Triple, direction: Triple) -> tuple[float, float]:
    """The distance at which a ray enters a part, or -1, and the cosine of incidence."""
    cos, sin, shape = parts[row, _COS], parts[row, _SIN], parts[row, _SHAPE]
    x, y, z = parts[row, _CENTRE], parts[row, _CENTRE + 1], parts[row, _CENTRE + 2]
    arm = origin[0] - x, origin[1] - y, origin[2] - z
    start, along = _turn(arm, cos, sin), _turn(direction, cos, sin)
    # Along its round axes the shape is a unit ball once scaled; along the others, a slab.
    round_axes = 0 if shape == _BOX else 3 if shape == _SPHERE else 2
    enter, leave, incidence = -1.0, math.inf, 0.0
    for axis in range(round_axes, 3):
        half = parts[row, _HALF_SIZE + axis]
        if along[axis] == 0:
            if abs(start[axis]) > half:
                return -1.0, 0.0
            continue
        middle, depth = -start[axis] / along[axis], half / abs(along[axis])
        if middle - depth > enter:
            enter, incidence = middle - depth, abs(along[axis])
        leave = min(leave, middle + depth)
    if round_axes and enter <= leave:
        a, b, c = 0.0, 0.0, -1.0
        for axis in range(round_axes):
            scale = parts[row, _HALF_SIZE + axis] ** -2
            a, b = a + along[axis] ** 2 * scale, b + along[axis] * start[axis] * scale
            c += start[axis] ** 2 * scale
        if b * b < a * c or (a == 0 and c > 0):
            return -1.0, 0.0
        if a > 0:
            root = math.sqrt(b * b - a * c)
            leave = min(leave, (root - b) / a)
            if (-root - b) / a > enter:
                enter, normal = (-root - b) / a, 0.0
                for axis in range(round_axes):
                    half = parts[row, _HALF_SIZE + axis]
                    normal += ((start[axis] + enter * along[axis]) / half**2) ** 2
                incidence = root / math.sqrt(normal)
    return (enter, incidence) if enter <= leave else (-1.0, 0.0)
